"""Requests about datasets, views and backfills."""

from typing import Annotated, Any

from msgspec import Meta

from subjectd.protocol.base import (
    CandidateId,
    Count,
    FieldName,
    Name,
    Part,
    Request,
    Sha256,
    Write,
    limit_subjects,
)
from subjectd.protocol.subjects import KeyValue

MAX_VALUE_LENGTH = 65536


class DatasetRegister(Write, tag="dataset.register"):
    dataset: dict[str, Any]  # A `formats.dataset.Dataset`.


class ViewRegister(Write, tag="view.register"):
    view: dict[str, Any]  # A `formats.dataset.View`.


class DatasetList(Request, tag="dataset.list"):
    pass


class DatasetTombstones(Request, tag="dataset.tombstones"):
    name: Name


class DatasetCompact(Write, tag="dataset.compact"):
    name: Name


class DatasetTidy(Write, tag="dataset.tidy"):
    name: Name


class SourceKey(Part):
    candidate_id: CandidateId
    key_value: KeyValue
    fields: dict[FieldName, Annotated[str, Meta(max_length=MAX_VALUE_LENGTH)]] = {}


class BackfillBatch(Write, tag="backfill.batch"):
    dataset: Name
    keys: list[SourceKey]

    def __post_init__(self) -> None:
        limit_subjects(self.keys)


class BackfillCheck(Request, tag="backfill.check"):
    dataset: Name
    keys: list[tuple[CandidateId, KeyValue]]

    def __post_init__(self) -> None:
        limit_subjects(self.keys)


class BackfillFinish(Write, tag="backfill.finish"):
    dataset: Name
    source_sha256: Sha256
    rows: Count
    keys: Count
    created: Count
    linked: Count
    erased: Count
    unusable: Count
    missing: Count
