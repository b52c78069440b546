"""Settings for places, the server and a subject's life cycle."""

from typing import Annotated, Literal

from msgspec import Meta, field

from subjectd.config.section import Section
from subjectd.protocol.base import Code

Seconds = Annotated[float, Meta(gt=0)]
Years = Annotated[int, Meta(ge=1, le=100)]
ValueType = Literal["code", "count", "hash", "bool", "time"]


class Places(Section, frozen=True):
    socket: str = "/run/lakehouse/subjectd.sock"
    data_dir: str = "/var/lib/lakehouse/data"
    state_dir: str = "/var/lib/subjectd/state"
    keyring_dir: str = "/var/lib/subjectd/keyring"
    key_dir: str = "/etc/lakehouse"
    dataset_dirs: list[str] = field(default_factory=list)


class Server(Section, frozen=True):
    # Besides these, the daemon's own user may connect.
    allowed_users: list[str | int] = field(default_factory=lambda: ["root", "lakehouse"])
    max_connections: Annotated[int, Meta(ge=1, le=1024)] = 1024
    hello_seconds: Seconds = 5.0
    frame_seconds: Seconds = 10.0
    backlog_mib: Annotated[int, Meta(ge=1, le=1024)] = 384
    log_level: Literal["debug", "info", "warning", "error"] = "info"


class Retention(Section, frozen=True):
    default_policy: Code = "4_year_default"
    policies: dict[Code, Years] = field(
        default_factory=lambda: {"4_year_default": 4, "3_year_day_labor": 3, "5_year_equal_pay": 5}
    )
    biometric_years: Annotated[int, Meta(ge=1, le=3)] = 3
    minimum_days: Annotated[int, Meta(ge=0, le=36500)] = 365
    sweep_at: Annotated[str, Meta(pattern=r"\A([01]\d|2[0-3]):[0-5]\d\Z")] = "03:00"

    def __post_init__(self) -> None:
        if self.default_policy not in self.policies:
            raise ValueError(f"default_policy {self.default_policy} is not one of the policies")


class Identity(Section, frozen=True):
    """A field is in a class if its name holds one of these words."""

    biometric_words: list[str] = field(
        default_factory=lambda: [
            *("biometric", "biometrics", "face", "facial", "faceprint", "fingerprint", "fingerprints"),
            *("voiceprint", "voice", "iris", "retina", "palm", "hand_geometry", "photo"),
        ]
    )
    health_words: list[str] = field(
        default_factory=lambda: [
            *("health", "medical", "diagnosis", "medication", "medications", "disability", "vaccination"),
            *("drug_test", "genetic", "pregnancy"),
        ]
    )


class EventType(Section, frozen=True):
    required: dict[Code, ValueType] = field(default_factory=dict)
    optional: dict[Code, ValueType] = field(default_factory=dict)


class Ledger(Section, frozen=True):
    event_types: dict[Code, EventType] = field(default_factory=dict)
