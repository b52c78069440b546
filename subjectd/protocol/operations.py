"""Requests about keys, backups, metrics and exports."""

from typing import Annotated

from msgspec import Meta

from subjectd.protocol.base import CandidateId, Code, Count, Request, Sha256, Time, Write, limit_subjects


class KeyReload(Request, tag="key.reload"):
    """Read the key folder again. No key ever crosses the socket."""


class BackupRecord(Write, tag="backup.record"):
    name: Code
    sha256: Sha256
    subjects: Count
    rows: Count
    problems: Count


class MetricsRead(Request, tag="metrics"):
    pass


class ExportRows(Request, tag="export.rows"):
    """One page. `after` is the `next` of the page before: a subject, and how many of its rows are done."""

    export_id: Code
    candidate_ids: Annotated[list[CandidateId], Meta(min_length=1)] | None = None
    start: Time | None = None
    end: Time | None = None
    after: tuple[CandidateId, Count] | None = None

    def __post_init__(self) -> None:
        limit_subjects(self.candidate_ids or ())
