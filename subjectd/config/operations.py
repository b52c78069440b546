"""Settings for running an installation over years."""

from typing import Annotated

from msgspec import Meta

from subjectd.config.section import Section

Place = Annotated[str, Meta(min_length=1)]


class Backup(Section, frozen=True):
    # Three destinations, so that no single one allows a forgery or undoes an erasure.
    data_dir: Place | None = None
    key_dir: Place | None = None
    keyring_dir: Place | None = None
    # Copies of the keyring and the data expire after this many days, which is when an erasure becomes final.
    keep_days: Annotated[int, Meta(ge=1, le=3650)] = 30


class Metrics(Section, frozen=True):
    textfile: Place | None = None
    every_seconds: Annotated[float, Meta(ge=0.1, le=3600)] = 15.0


class Verifier(Section, frozen=True):
    enabled: bool = True
    start_after_seconds: Annotated[float, Meta(ge=0, le=86400)] = 600.0
    # From the end of one pass to the start of the next.
    every_hours: Annotated[float, Meta(ge=0, le=8760)] = 24.0
    # The share of one core's time that a pass may take.
    duty: Annotated[float, Meta(ge=0.001, le=1)] = 0.05
