"""One pass over a table before anything is written: its keys, the rows without a usable one, and signs of PII."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from subjectd.datasets import pii
from subjectd.datasets.keys import is_ruined, key_texts, made_id
from subjectd.datasets.table import Table
from subjectd.datasets.values import texts
from subjectd.formats.dataset import hashed_link
from subjectd.protocol.base import ID_PATTERN
from subjectd.protocol.errors import Invalid

NO_KEY, RUINED, NOT_AN_ID, NOT_A_PERSON = "no_key", "ruined", "not_an_id", "not_a_person"

_ID = re.compile(ID_PATTERN)
# Taken as a key, each of these would make one subject of many people, or of none.
_PLACEHOLDER = re.compile(r"(grand |sub)?totals?:?|n/a|\\N|[-?]+|#[A-Z/0]+[!?]?", re.IGNORECASE)
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Naming:
    """How a key becomes a link value and an id. With the index key both are keyed hashes."""

    prefix: str | None = ""  # None where no subjects are made, so that keys need not be ids.
    index_key: bytes | None = None

    def __post_init__(self) -> None:
        if self.prefix and not _ID.fullmatch(self.prefix + "0" * (32 if self.index_key else 1)):
            raise Invalid(
                "--id-prefix must start with a letter or digit, hold only letters, digits, '.', '_' and '-', "
                "and leave room for the key in an id of 128 characters"
            )

    def link(self, key: str) -> str:
        return hashed_link(self.index_key, key) if self.index_key else key

    def links(self, keys: pa.Array) -> list[str | None]:
        return [self.link(key) if key else None for key in key_texts(keys).to_pylist()]

    def candidate_id(self, link: str) -> str:
        return (self.prefix or "") + (made_id(self.index_key, link) if self.index_key else link)

    def fault(self, key: str | None) -> str | None:
        if not key:
            return NO_KEY
        if is_ruined(key):
            return RUINED
        if _PLACEHOLDER.fullmatch(key):
            return NOT_A_PERSON
        return None if self.index_key or self.prefix is None or _ID.fullmatch(self.prefix + key) else NOT_AN_ID


@dataclass
class Survey:
    rows: int = 0
    # Each distinct link value, in the order of first appearance, with its values of the identity columns.
    links: dict[str, tuple[str | None, ...]] = field(default_factory=dict)
    unusable: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # Row numbers, by fault.
    pii: dict[str, str] = field(default_factory=dict)  # What each suspect column seems to hold.
    personal_key: str | None = None  # The kind of PII that most keys are.


def survey(table: Table, naming: Naming, identity_columns: Sequence[str] = ()) -> Survey:
    found = Survey(pii={name: kind for name in table.types if (kind := pii.by_name(name))})
    for part in table.parts:
        for batch, numbers in part.batches():
            keys = key_texts(batch[table.key_column]).to_pylist()
            if not found.links:
                found.personal_key = pii.by_values(keys[:_SAMPLE_ROWS], share=0.5)
            _sniff(batch.slice(0, _SAMPLE_ROWS if found.rows < 50 * _SAMPLE_ROWS else 10), found.pii)
            found.rows += len(batch)
            columns = [texts(batch[n]) if n in batch.schema.names else [None] * len(batch) for n in identity_columns]
            identities = zip(*columns, strict=True) if columns else [()] * len(batch)
            for number, key, values in zip(numbers, keys, identities, strict=True):
                if fault := naming.fault(key):
                    found.unusable[fault].append(number)
                elif (earlier := found.links.setdefault(link := naming.link(key), values)) != values:
                    found.links[link] = _merged(earlier, values, identity_columns, number)
    return found


def rows_by_link(table: Table, naming: Naming) -> Counter[str | None]:
    batches = (batch for part in table.parts for batch, _ in part.batches())
    return Counter(link for batch in batches for link in naming.links(batch[table.key_column]))


def _sniff(sample: pa.RecordBatch, suspects: dict[str, str]) -> None:
    for name, column in zip(sample.schema.names, sample.columns, strict=True):
        if name not in suspects and not pa.types.is_primitive(column.type) and (kind := pii.by_values(texts(column))):
            suspects[name] = kind


def _merged(
    earlier: tuple[str | None, ...], later: tuple[str | None, ...], names: Sequence[str], number: int
) -> tuple[str | None, ...]:
    """The identity store keeps one value of a field, and the copy keeps none, so a second value would be lost."""
    for name, one, other in zip(names, earlier, later, strict=True):
        if one and other and one != other:
            raise Invalid(
                f"row {number} and an earlier row have the same key but different values in {name!r}: "
                "make them agree, or leave the column out of --identity-columns"
            )
    return tuple(one or other for one, other in zip(earlier, later, strict=True))
