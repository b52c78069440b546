"""Settings for running an installation over years."""

from typing import Annotated

from msgspec import Meta

from subjectd.config.section import Section


class Backup(Section, frozen=True):
    # Copies of the keyring expire after this many days, which is when an erasure becomes final.
    keep_days: Annotated[int, Meta(ge=1, le=3650)] = 30


class Metrics(Section, frozen=True):
    pass


class Verifier(Section, frozen=True):
    pass
