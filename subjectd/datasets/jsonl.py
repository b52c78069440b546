"""JSON Lines. Values keep their JSON types; pyarrow's reader would retype text as times and round long numbers."""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa

from subjectd.datasets.encoding import lines
from subjectd.datasets.keys import float_key
from subjectd.datasets.names import PADDING, find_column, fold, matching, missing_column
from subjectd.datasets.table import ReadOptions, Spool, Table, batched, json_column
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Invalid

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def read_jsonl(path: Path, encoding: str, options: ReadOptions) -> Table:
    key = options.key_column.strip(PADDING)
    spool, records = Spool(), _records(path, encoding, key)
    names: dict[str, str] = {}
    for sized in batched(records, lambda line: line[2]):
        batch = [(number, record) for number, record, _ in sized]
        here = dict.fromkeys(name for _, record in batch for name in record)
        names |= {name: name for name in here}
        try:
            columns = {name: _column([record.get(name) for _, record in batch]) for name in here if name != key}
            columns[key] = pa.array([_key(record.get(key)) for _, record in batch], pa.string())
        except UnicodeEncodeError:
            raise Invalid(f"lines {batch[0][0]} to {batch[-1][0]} hold half of a \\u surrogate pair") from None
        spool.add(columns, [number for number, _ in batch])
    if key not in names:
        raise missing_column(key, list(names))
    for typed in options.named:
        if matching(typed, list(names)) and (name := find_column(typed, list(names))) != key:
            names[name] = typed
    return Table("jsonl", key, [spool.part(names)])


def _records(path: Path, encoding: str, key: str) -> Iterator[tuple[int, Json, int]]:
    """Each line's number, object and length, with the key under the name `key` however that line spells it."""

    @cache
    def renamed(names: tuple[str, ...]) -> list[str]:
        spellings = matching(key, names) if fold(key) else []
        return [key if name in spellings else name.strip(PADDING) for name in names]

    decode = json.JSONDecoder(object_pairs_hook=_unique).decode
    for number, line in enumerate(lines(path, encoding), 1):
        if not (line := line.strip(PADDING)):
            continue
        try:
            record = decode(line)
            if not isinstance(record, dict):
                raise ValueError
            yield number, _unique(list(zip(renamed(tuple(record)), record.values(), strict=True))), len(line)
        except (ValueError, RecursionError):
            raise Invalid(
                f"line {number} of {path.name} is not one JSON object with distinct field names; "
                "JSON Lines has one object on each line (`jq -c '.[]'` makes it from an array)"
            ) from None


def _unique(pairs: list[tuple[str, Any]]) -> Json:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("a field is named twice")
    return record


def _key(value: Any) -> str | None:
    if type(value) is float:
        return float_key(value)
    return str(value).strip(PADDING) if type(value) in (str, int) else None


def _column(values: list[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) == 1 and (kind := _TYPES.get(kinds.pop())):
        try:
            return pa.array(values, kind)
        except OverflowError:
            pass
    return json_column(values)
