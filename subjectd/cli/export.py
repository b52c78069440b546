"""The export command. The daemon verifies and sends the rows, and the file is written here."""

import os
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, Run, window_options, with_run
from subjectd.protocol.errors import Invalid

_OF_ACCESSOR = ("kind", "daemon", "purpose", "trace_id")
_OF_ROW = ("result", "group", "key_id", "manifest_sha256", "prev_chain_hash", "row_hmac")


@click.command()
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--out", required=True, type=FILE, help="Where to write the Parquet file.")
@window_options
@with_run
def export(run: Run, ids: tuple[str, ...], out: Path, start: str | None, end: str | None) -> None:
    """Write verified audit rows as Parquet, of all subjects or the named ones (legal token).

    A subject that fails verification is left out and named, and the exit code is then 1.
    """
    import pyarrow.parquet as pq

    from subjectd.protocol.ids import uuid7
    from subjectd.store import files

    if not os.access(out.absolute().parent, os.W_OK) or (out.exists() and not out.is_file()):
        raise Invalid(f"cannot write {out}: it must be a plain file, in a folder that exists and is writable")
    export_id, count, left_out = uuid7(), 0, dict[str, Any]()
    pages = run.pages("legal", "export.rows", export_id=export_id, candidate_ids=ids or None, start=start, end=end)
    with files.replacing(out) as draft, draft.open("wb") as file, pq.ParquetWriter(file, _table([]).schema) as writer:
        for page in pages:
            if page["rows"]:
                writer.write_table(_table(page["rows"]))
            count += len(page["rows"])
            left_out |= page["left_out"]
        notes = {"export_id": export_id, "from": start or "", "to": end or "", "left_out": ",".join(left_out)}
        writer.add_key_value_metadata({f"subjectd.{name}": text for name, text in notes.items()})
    for subject, problem in left_out.items():
        output.warn(f"{subject} FAILED verification and is left out: {problem['detail']}")
    run.show(
        {"file": str(out), "export_id": export_id, "rows": count, "left_out": left_out},
        f"Wrote {count} rows to {out}. The ledger has this export as {export_id}.",
    )
    sys.exit(1 if left_out else 0)


def _table(numbered: list[list[Any]]) -> Any:
    import msgspec
    import pyarrow as pa

    rows = [msgspec.json.decode(line) for _, line in numbered]
    accessors = [row.get("accessor") or {} for row in rows]

    def texts(objects: list[Any], name: str) -> Any:
        return pa.array([None if it.get(name) is None else str(it[name]) for it in objects], pa.string())

    def moments(name: str) -> Any:
        return pa.array([_moment(row.get(name)) for row in rows], pa.timestamp("us", "UTC"))

    return pa.table(
        {
            "candidate_id": texts(rows, "candidate_id"),
            "row_number": pa.array([number for number, _ in numbered], pa.int64()),
            "ts": moments("ts"),
            "occurred_at": moments("occurred_at"),
            **{name: texts(accessors, name) for name in _OF_ACCESSOR},
            "fields_accessed": pa.array([row.get("fields_accessed") for row in rows], pa.list_(pa.string())),
            **{name: texts(rows, name) for name in _OF_ROW},
            "line": pa.array([line for _, line in numbered], pa.string()),
        }
    )


def _moment(text: object) -> datetime | None:
    """Another runtime's time may be in no known form. The column `line` still has it."""
    from subjectd.formats import times

    try:
        return times.parse(text) if isinstance(text, str) else None
    except ValueError:
        return None
