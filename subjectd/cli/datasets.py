"""Commands about datasets and their safe views."""

import re
from typing import Any

import click

from subjectd.cli import output
from subjectd.cli.backfill import Request, table_options
from subjectd.cli.context import OPERATOR, Run, with_run
from subjectd.protocol.errors import Invalid, NotFound

_REDACTION = re.compile(r"(?P<column>.+)=\s*(?:(?P<kind>null|hash|mask)|mask:(?P<prefix>\d+):(?P<suffix>\d+))")


def _named(run: Run, kind: str, name: str) -> dict[str, Any]:
    for record in run.read(OPERATOR, "dataset.list")[f"{kind}s"]:
        if record["name"] == name:
            return dict(record)
    raise NotFound(f"there is no {kind} {name}; `subjectd {kind} list` shows them")


@click.group()
def dataset() -> None:
    """Register, inspect and compact datasets."""


@dataset.command("register")
@table_options
@with_run
def register_dataset(run: Run, **options: Any) -> None:
    """Register a table without making subjects. It takes the same files as `backfill`."""
    from subjectd.cli.backfill_run import carry_out

    carry_out(run, Request(**options))


def _overview(record: dict[str, Any]) -> dict[str, Any]:
    return {
        "name": record["name"],
        "key_column": record["key_column"],
        "hashed_keys": record["hashed_keys"],
        "id_prefix": record["id_prefix"],
        "rows": sum(file["rows"] for file in record["files"]),
        "source": record["source"]["path"] if record["source"] else "read in place",
    }


@dataset.command("list")
@with_run
def list_datasets(run: Run) -> None:
    """List the datasets."""
    records = run.read(OPERATOR, "dataset.list")["datasets"]
    columns = ("name", "key_column", "id_prefix", "rows", "source")
    empty = "There is no dataset yet; `subjectd backfill` makes one."
    run.show({"datasets": records}, lambda: output.table(map(_overview, records), columns, empty))


@dataset.command("show")
@click.argument("name")
@with_run
def show_dataset(run: Run, name: str) -> None:
    """Show a dataset's columns and files."""
    record = _named(run, "dataset", name)

    def for_people() -> None:
        output.pairs({**_overview(record), "identity_columns": record["identity_columns"]})
        for rows, columns in (("columns", ("name", "type", "is_pii")), ("files", ("path", "rows", "sha256"))):
            output.say("")
            output.table(record[rows], columns)

    run.show(record, for_people)


@dataset.command()
@click.argument("name")
@with_run
def compact(run: Run, name: str) -> None:
    """Rewrite a dataset's files without the rows of erased subjects."""
    result = run.write(OPERATOR, "dataset.compact", name=name)
    result |= run.write(OPERATOR, "dataset.tidy", name=name)
    lines = [f"Rows removed from {name}: {result['rows_removed']:,}."]
    if result["keys_kept_for_holds"]:
        lines.append(f"Keys whose rows were kept, because of a legal hold: {result['keys_kept_for_holds']:,}.")
    if source := _named(run, "dataset", name)["source"]:
        lines.append(f"The original, {source['path']}, was not changed.")
    run.show(result, "\n".join(lines))


@click.group()
def view() -> None:
    """Register and inspect safe views: the columns that reports show."""


@view.command("register")
@click.argument("name")
@click.option("--dataset", "base", required=True, metavar="NAME", help="The dataset that it shows.")
@click.option("--columns", required=True, metavar="A,B", help="The columns that it shows, and no others.")
@click.option(
    "--redact",
    "redactions",
    multiple=True,
    metavar="COL=HOW",
    help="HOW is null, hash, mask, or mask:P:S to keep the first P and last S characters. May be repeated.",
)
@with_run
def register_view(run: Run, name: str, base: str, columns: str, redactions: tuple[str, ...]) -> None:
    """Make a view, or replace the one of this name. Reports use DATASET_safe where it exists."""
    from subjectd.datasets.names import column_list, find_column

    known = [column["name"] for column in _named(run, "dataset", base)["columns"]]
    shown = list(dict.fromkeys(find_column(column, known) for column in column_list(columns)))
    rules = {}
    for text in redactions:
        if not (match := _REDACTION.fullmatch(text.strip())):
            raise Invalid(f"--redact takes COL=null, COL=hash, COL=mask or COL=mask:PREFIX:SUFFIX, not {text!r}")
        kept = {"keep_prefix": int(match["prefix"] or 0), "keep_suffix": int(match["suffix"] or 0)}
        rules[find_column(match["column"], known)] = {"kind": match["kind"] or "mask", **kept}
    record = {"name": name, "base_dataset": base, "columns": shown, "column_redactions": rules}
    run.write("admin", "view.register", view=record)
    run.show(record, f"The view {name} shows these columns of {base}: {', '.join(shown) or 'none'}.")


@view.command("list")
@with_run
def list_views(run: Run) -> None:
    """List the views."""
    views = run.read(OPERATOR, "dataset.list")["views"]
    columns = ("name", "base_dataset", "columns")
    run.show({"views": views}, lambda: output.table(views, columns, "There is no view yet."))


@view.command("show")
@click.argument("name")
@with_run
def show_view(run: Run, name: str) -> None:
    """Show a view's columns and their redactions."""
    record = _named(run, "view", name)

    def for_people() -> None:
        output.say(f"{name} is a view of {record['base_dataset']}.\n")
        rules = record["column_redactions"]
        rows = ({"column": column, "redaction": _spelt(rules.get(column))} for column in record["columns"])
        output.table(rows, ("column", "redaction"), "It shows no column.")

    run.show(record, for_people)


def _spelt(rule: dict[str, Any] | None) -> str | None:
    if rule and rule["kind"] == "mask":
        return f"mask:{rule['keep_prefix']}:{rule['keep_suffix']}"
    return rule["kind"] if rule else None
