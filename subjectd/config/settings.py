"""The configuration file as a whole."""

import difflib
import os
import re
import tomllib
from pathlib import Path

import msgspec
from msgspec import field

from subjectd.config.core import Identity, Ledger, Places, Retention, Server
from subjectd.config.evidence import Notices, Seals
from subjectd.config.impact import Impact
from subjectd.config.operations import Backup, Metrics, Verifier
from subjectd.config.paths import Paths
from subjectd.config.section import Section
from subjectd.config.text import Redacting, Routing, Screening
from subjectd.protocol.base import Code, in_plain_words
from subjectd.protocol.errors import Invalid
from subjectd.protocol.text import read_text

INSTALLED = Path("/etc/lakehouse/subjectd.toml")


class Settings(Section, frozen=True):
    instance: Code = "main"
    paths: Places = field(default_factory=Places)
    server: Server = field(default_factory=Server)
    retention: Retention = field(default_factory=Retention)
    identity: Identity = field(default_factory=Identity)
    routing: Routing = field(default_factory=Routing)
    screening: Screening = field(default_factory=Screening)
    redaction: Redacting = field(default_factory=Redacting)
    impact: Impact = field(default_factory=Impact)
    ledger: Ledger = field(default_factory=Ledger)
    backup: Backup = field(default_factory=Backup)
    metrics: Metrics = field(default_factory=Metrics)
    verifier: Verifier = field(default_factory=Verifier)
    seals: Seals = field(default_factory=Seals)
    notices: Notices = field(default_factory=Notices)


class Config(msgspec.Struct, frozen=True):
    file: Path
    settings: Settings
    paths: Paths

    def resolve(self, path: str) -> Path:
        """A path from the settings, counted from the configuration's own folder."""
        return self.file.parent / path


def load(file: str | Path | None = None) -> Config:
    """Read `file`, else the one that SUBJECTD_CONFIG names, else the installed one."""
    named = file or os.environ.get("SUBJECTD_CONFIG")
    if not named and not os.path.lexists(INSTALLED):
        raise Invalid(f"there is no {INSTALLED}; pass --config, set SUBJECTD_CONFIG, or run `subjectd init DIR`")
    path = Path(named or INSTALLED).absolute()
    try:
        settings = msgspec.convert(tomllib.loads(read_text(path, "configuration")), Settings)
    except tomllib.TOMLDecodeError as error:
        raise Invalid(f"{path} is not valid TOML: {error}") from None
    except msgspec.ValidationError as error:
        raise Invalid(f"{path}: {_explain(str(error))}") from None
    places, base = settings.paths, path.parent
    folders = (places.socket, places.data_dir, places.state_dir, places.keyring_dir, places.key_dir)
    socket, data, state, keyring, keys = (base / folder for folder in folders)
    return Config(
        path, settings, Paths(socket, data, state, keyring, keys, tuple(base / d for d in places.dataset_dirs))
    )


def _explain(message: str) -> str:
    unknown = re.match(r"Object contains unknown field `(.*?)`(?: - at `\$\.(.*)`)?$", message)
    if unknown is None:
        return in_plain_words(message)
    name, table = unknown.groups()
    section = getattr(Settings(), table, None) if table else Settings
    nearest = difflib.get_close_matches(name, getattr(section, "__struct_fields__", ()), n=1)
    hint = f"; did you mean `{nearest[0]}`?" if nearest else ""
    return f"unknown setting `{name}`" + (f" in [{table}]" if table else "") + hint
