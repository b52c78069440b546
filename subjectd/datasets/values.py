"""One JSON spelling for each value that a table can hold. None loses anything, and canonical JSON takes them all."""

import base64
import json
import math
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import pyarrow as pa

from subjectd.formats.canon import MAX_SAFE_INTEGER, canon
from subjectd.formats.dataset import Redaction, keyed_hash

_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_DAYS_IN_400_YEARS = 146097


def spell_all(column: pa.Array) -> list[Any]:
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        try:
            return list(column.to_pylist())
        except UnicodeDecodeError:
            pass
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return list(map(_plain, column.to_pylist()))
    return list(map(_spell, column))


def _spell(scalar: pa.Scalar) -> Any:
    kind = scalar.type
    if not scalar.is_valid:
        return None
    if isinstance(kind, pa.JsonType):
        return _json(scalar.value.as_py())
    if isinstance(kind, pa.UuidType):
        return str(scalar.as_py())
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_dictionary(kind):
        return _spell(scalar.value)
    if pa.types.is_struct(kind):
        return {field.name: _spell(scalar[place]) for place, field in enumerate(kind)}
    if pa.types.is_map(kind):
        # Not an object: a map's keys may repeat, and need not be text.
        return [{"key": _spell(entry[0]), "value": _spell(entry[1])} for entry in scalar.values]
    if pa.types.is_nested(kind):
        return spell_all(scalar.values)
    if pa.types.is_temporal(kind):
        return _temporal(scalar.value, kind)
    try:
        return _plain(scalar.as_py())
    except UnicodeDecodeError:
        return _plain(scalar.as_buffer().to_pybytes())


def _json(text: str) -> Any:
    try:
        value = _plain(json.loads(text))
        canon(value)
    except (ValueError, RecursionError):
        return text
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, int):
        return value if abs(value) <= MAX_SAFE_INTEGER else str(value)
    if isinstance(value, float):
        # Canonical JSON has no NaN or infinity, and drops the sign of zero.
        is_spellable = math.isfinite(value) and repr(value) != "-0.0"
        return value if is_spellable else json.dumps(value)
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return {"base64": base64.b64encode(value).decode()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value


def _temporal(ticks: int, kind: pa.DataType) -> str:
    """Spelt from the stored integer, because datetime has neither nanoseconds nor years past 9999."""
    if pa.types.is_date(kind):
        return _day(ticks if pa.types.is_date32(kind) else ticks // 86_400_000)
    digits = _DIGITS[kind.unit]
    seconds, rest = divmod(abs(ticks) if pa.types.is_duration(kind) else ticks, 10**digits)
    fraction = f".{rest:0{digits}}" if rest else ""
    if pa.types.is_duration(kind):
        return f"{'-' if ticks < 0 else ''}PT{seconds}{fraction}S"
    days, seconds = (0, seconds) if pa.types.is_time(kind) else divmod(seconds, 86400)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"
    return clock if pa.types.is_time(kind) else f"{_day(days)}T{clock}{'Z' if kind.tz else ''}"


def _day(days: int) -> str:
    cycles, days = divmod(days, _DAYS_IN_400_YEARS)
    day = date(1970, 1, 1) + timedelta(days)
    year = day.year + 400 * cycles
    return (f"{year:04}" if 0 <= year <= 9999 else f"{year:+07}") + f"-{day:%m-%d}"


def as_text(value: Any) -> str:
    """A spelt value as text: itself, or its JSON."""
    return value if isinstance(value, str) else canon(value).decode()


def texts(column: pa.Array) -> list[str | None]:
    """A column as trimmed text, with None for null and blank."""
    return [None if value is None else as_text(value).strip() or None for value in spell_all(column)]


def redact(value: Any, rule: Redaction, index_key: bytes) -> str | None:
    if value is None or rule.kind == "null":
        return None
    text = as_text(value)
    if rule.kind == "hash":
        return keyed_hash(index_key, text)
    hidden = len(text) - rule.keep_prefix - rule.keep_suffix
    if hidden <= 0:  # The kept ends would show all of a short value.
        return "*" * len(text)
    return text[: rule.keep_prefix] + "*" * hidden + text[rule.keep_prefix + hidden :]
