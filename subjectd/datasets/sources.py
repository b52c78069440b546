"""Opening an operator's file or folder as a table. The content decides the format, not the name."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from subjectd.datasets import encoding
from subjectd.datasets.delimited import read_delimited
from subjectd.datasets.jsonl import read_jsonl
from subjectd.datasets.keys import can_be_key
from subjectd.datasets.names import PADDING, find_column
from subjectd.datasets.parquet import open_parquet, sha256_of, whole_rows
from subjectd.datasets.table import Numbered, Part, ReadOptions, Table
from subjectd.protocol.errors import Invalid

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password: save it as xlsx without a password",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"%PDF": "a PDF: export the table as CSV or xlsx",
    b"PARE": "encrypted Parquet: decrypt it first",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def open_table(path: Path, options: ReadOptions) -> Table:
    if not options.key_column.strip(PADDING):
        raise Invalid("--key-column needs a column's name")
    try:
        kind = "parquet" if path.is_dir() else _format(path)
        if options.sheet is not None and kind != "xlsx":
            raise Invalid(f"--sheet is for xlsx workbooks, and {path.name} is not one")
        if kind == "parquet":
            return _read_parquet(path, options)
        if kind == "xlsx":
            from subjectd.datasets.workbook import read_workbook

            return read_workbook(path, options)
        return _read_text(path, options)
    except OSError as error:
        raise Invalid(f"cannot read {error.filename or path}: {error.strerror}") from None


def source_hash(path: Path) -> str:
    """A file's SHA-256. For a folder, the SHA-256 of what `sha256sum` prints for its parts, in order."""
    if not path.is_dir():
        return sha256_of(path)
    listing = "".join(f"{sha256_of(file)}  {file.relative_to(path)}\n" for file in _part_files(path))
    return hashlib.sha256(os.fsencode(listing)).hexdigest()


def _format(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise Invalid(f"{path} is a pipe or a device, which cannot be read twice: save the table as a file")
    with path.open("rb") as stream:
        magic = stream.read(8)
    # Text may begin with the same letters, but does not go on with a control character.
    is_binary = not magic.decode("latin-1").replace("\t", "").replace("\r", "").replace("\n", "").isprintable()
    if magic.startswith(b"PAR1") and (is_binary or path.suffix == ".parquet"):
        return "parquet"
    if magic.startswith(b"PK\x03\x04"):
        return "xlsx"
    for start, what in _UNSUPPORTED.items():
        if magic.startswith(start) and (is_binary or start == b"%PDF"):
            raise Invalid(f"{path.name} is {what}")
    if path.suffix.lower() == ".parquet":
        raise Invalid(f"{path.name} is not a Parquet file; if it is text, give it the ending .csv or .jsonl")
    return "text"


def _read_text(path: Path, options: ReadOptions) -> Table:
    codec = encoding.detect(path, options.encoding)
    first = next((line for line in encoding.lines(path, codec) if line.strip(PADDING)), "")
    if not first:
        raise Invalid(f"{path.name} is empty")
    is_json = first.lstrip(PADDING).startswith("{") or path.suffix.lower() in (".jsonl", ".ndjson", ".json")
    table = (read_jsonl if is_json and not options.delimiter else read_delimited)(path, codec, options)
    table.detected["encoding"] = codec
    if codec == "windows-1252" and not options.encoding:
        table.notes.append("The file is not UTF-8 and was read as Windows-1252. If that is wrong, give --encoding.")
    return table


def _part_files(folder: Path) -> list[Path]:
    """Every file below the folder, except the markers and checksums that Spark and Hadoop leave."""

    def fail(error: OSError) -> None:
        raise error

    files = []
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = [name for name in folders if "=" in name or not name.startswith(("_", "."))]
        files += [Path(parent, name) for name in names if not name.startswith(("_", "."))]
    return sorted(file for file in files if file.suffix.lower() == ".parquet" or _starts_as_parquet(file))


def _starts_as_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _read_parquet(path: Path, options: ReadOptions) -> Table:
    if (path / "_delta_log").exists():
        raise Invalid(f"{path.name} is a Delta table, whose parts include deleted rows: export it as plain Parquet")
    files = _part_files(path) if path.is_dir() else [path]
    if not files:
        raise Invalid(f"the folder {path} holds no Parquet files; give a table in another format as a single file")
    parts = [_parquet_part(file, _partition(file, path)) for file in files]
    key = find_column(options.key_column, parts[0].schema.names)
    for number, (file, part) in enumerate(zip(files, parts, strict=True), 1):
        which = f"part {number} ({file.name})" if path.is_dir() else file.name
        if key not in part.schema.names:
            raise Invalid(f"{which} has no column {key!r}: move it out of the folder")
        if len(set(part.schema.names)) < len(part.schema):
            raise Invalid(f"{which} has two columns of the same name: rename one")
        if not can_be_key(kind := part.schema.field(key).type):
            raise Invalid(f"the column {key!r} holds {kind}; a key column must hold text or numbers")
    table = Table("parquet", key, parts, {"parts": len(parts)})
    if path.is_dir() and (others := sum(1 for file in path.rglob("[!_.]*") if file.is_file()) - len(files)) > 0:
        table.notes.append(f"Left out {others:,} files in the folder that are hidden or not Parquet.")
    return table


def _partition(file: Path, root: Path) -> dict[str, str | None]:
    """The columns that stand in folder names such as `state=IL`."""
    pairs = (name.split("=", 1) for name in file.relative_to(root).parts[:-1] if "=" in name)
    return {unquote(name): None if value == _HIVE_NULL else unquote(value) for name, value in pairs}


def _parquet_part(path: Path, partition: dict[str, str | None]) -> Part:
    damaged = Invalid(f"{path.name} is damaged or cut short, and cannot be read as Parquet: export it again")
    try:
        schema = open_parquet(path).schema_arrow
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise (error if getattr(error, "errno", None) else damaged) from None
    added = {name: value for name, value in partition.items() if name not in schema.names}
    for name in added:
        schema = schema.append(pa.field(name, pa.string()))

    def batches() -> Iterator[Numbered]:
        start = 1
        try:
            for batch in whole_rows(open_parquet(path)):
                constants = [pa.repeat(pa.scalar(value, pa.string()), len(batch)) for value in added.values()]
                yield (
                    pa.RecordBatch.from_arrays(batch.columns + constants, schema=schema),
                    range(start, start + len(batch)),
                )
                start += len(batch)
        except (pa.ArrowException, OSError):
            raise damaged from None

    return Part(schema, batches, None if added else path)
