"""The background verifier's steps. They run in a worker process."""

import time
from collections.abc import Sequence

from subjectd.config.paths import Paths
from subjectd.evidence import installation
from subjectd.evidence.installation import Finding, Verdict
from subjectd.formats.rows import MacKey
from subjectd.store.reader import kept_reader

_STEP_SECONDS = 0.25
_BATCH = 100


def step(paths: Paths, macs: Sequence[MacKey], after: str) -> tuple[Verdict, str | None]:
    """Check the subjects that follow `after`, for a moment. Returns the last one, or None after the last of all."""
    reader, verdict, deadline = kept_reader(paths), Verdict(), time.monotonic() + _STEP_SECONDS
    while True:
        with reader.snapshot() as (_, heads):
            subjects = heads.ids(after, _BATCH)
        verdict.add(installation.verify_subjects(paths, macs, subjects, reader))
        if len(subjects) < _BATCH:
            return verdict, None
        after = subjects[-1]
        if time.monotonic() > deadline:
            return verdict, after


def last_step(paths: Paths) -> Verdict:
    """Check the ledger, and look for subjects' files that the daemon never wrote."""
    strays = installation.subjects_on_disk(paths) - kept_reader(paths).subjects()
    verdict = installation.verify_ledger(paths)
    if strays:
        # A file's name that is no known id could be anything, so only the count is logged.
        detail = f"the catalog has files of {len(strays)} subjects that the daemon never wrote"
        verdict.problems.append(Finding("catalog", None, None, "unknown_subject", detail))
    return verdict
