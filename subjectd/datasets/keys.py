"""The one text that stands for a key. Import, lookup and compaction must agree on it, or rows are lost."""

import hmac
import re
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subjectd.datasets.names import PADDING
from subjectd.formats.dataset import Dataset

# In a copy with hashed keys this column holds each row's link value, so that a lookup hashes nothing.
HASH_COLUMN = "_subjectd_key"
# A spreadsheet keeps 15 digits of a number.
SPREADSHEET_LIMIT = 10**15

_RUINED = re.compile(r"[+-]?\d(?:[.,]\d+E[+-]?|E\+)\d+", re.IGNORECASE)
# Three zeros could be a group of thousands.
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]00?")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def link_column(dataset: Dataset) -> str:
    return HASH_COLUMN if dataset.hashed_keys else dataset.key_column


def can_be_key(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return can_be_key(kind.value_type)
    return not (pa.types.is_nested(kind) or pa.types.is_temporal(kind) or pa.types.is_boolean(kind))


def key_texts(column: pa.Array) -> pa.Array:
    """Each key as trimmed text; null where there is none, or where its bytes are not UTF-8."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_integer(column.type):
        return column.cast(pa.string())
    if pa.types.is_floating(column.type):
        limit = {16: 2**11, 32: 2**24, 64: SPREADSHEET_LIMIT}[column.type.bit_width]
        numbers = column.cast(pa.float64())
        exact = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), float(limit)))
        if pc.all(exact).as_py():
            return numbers.cast(pa.int64()).cast(pa.string())
        return pa.array([None if n is None else float_key(n, limit) for n in numbers.to_pylist()], pa.string())
    if pa.types.is_decimal(column.type) or isinstance(column.type, pa.BaseExtensionType):
        return pa.array(map(_other_key, column.to_pylist()), pa.string())
    raw = column.cast(pa.binary())
    try:
        texts = raw.cast(pa.string())
    except pa.ArrowInvalid:
        texts = pa.array(map(_other_key, raw.to_pylist()), pa.string())
    return pc.utf8_trim(texts, PADDING)


def float_key(number: float, limit: int = SPREADSHEET_LIMIT) -> str | None:
    """42.0 is 42. A number too long to be exact gets the exponent by which `is_ruined` knows it."""
    if number - number != 0:
        return None
    if abs(number) >= limit:
        return f"{number:.15E}"
    return str(int(number)) if number.is_integer() else repr(number)


def _other_key(value: Any) -> str | None:
    if isinstance(value, Decimal):
        return str(int(value)) if value == int(value) else format(value, "f")
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return None
    return None if value is None else str(value)


def cell_key(text: str) -> str:
    """Undo what spreadsheets do to a key in an untyped cell: 42.0 for 42, and ="00042" to keep zeros."""
    text = text.strip(PADDING)
    if match := _WHOLE.fullmatch(text):
        return match[1] if len(match[1]) <= 15 else f"{float(match[1]):.15E}"
    match = _TEXT_FORMULA.fullmatch(text)
    return match[1].strip(PADDING) if match else text


def is_ruined(key: str) -> bool:
    return _RUINED.fullmatch(key) is not None


def made_id(index_key: bytes, link: str) -> str:
    """The same key always gives the same id. No key holds a NUL, so this is never another key's link."""
    return hmac.digest(index_key, b"subjectd id\0" + link.encode(), "sha256")[:16].hex()
