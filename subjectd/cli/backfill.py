"""The backfill command, and the options that it shares with `dataset register`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from subjectd.cli.context import FILE, F, Run, with_run


@dataclass(frozen=True)
class Request:
    """What the operator asked for."""

    source: Path
    dataset: str
    key_column: str
    safe_columns: str | None
    make_ids: bool
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    skip_ruined_keys: bool
    replace: bool
    dry_run: bool
    id_prefix: str | None = None  # None where no subjects are made.
    identity_columns: str | None = None
    stripped_copy: Path | None = None


def table_options(function: F) -> F:
    options = [
        click.argument("source", metavar="FILE", type=click.Path(readable=False, path_type=Path)),
        click.option("--dataset", required=True, metavar="NAME", help="The name to register the table under."),
        click.option("--key-column", required=True, metavar="COL", help="The column that says whose row it is."),
        click.option(
            "--safe-columns", metavar="A,B", help="The columns that reports may show. They make the view NAME_safe."
        ),
        click.option(
            "--make-ids",
            is_flag=True,
            help="For keys that are personal (e-mail addresses) or cannot be ids: use keyed hashes in their place.",
        ),
        click.option("--sheet", metavar="NAME", help="The workbook's sheet, where several have the key column."),
        click.option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1250. Default: detected."),
        click.option("--delimiter", metavar="CHAR", help="A character, or `tab`. Default: detected."),
        click.option(
            "--skip-ruined-keys", is_flag=True, help="Go on although keys such as 5.54563E+15 have lost their digits."
        ),
        click.option("--replace", is_flag=True, help="Go on although FILE lacks rows that the dataset has now."),
        click.option("--dry-run", is_flag=True, help="Show what was detected and would be done. Prints no PII."),
    ]
    for option in reversed(options):
        function = option(function)
    return function


@click.command(short_help="Register a table, and make a subject of each person in it.")
@table_options
@click.option("--id-prefix", default="", metavar="TEXT", help="Each subject's id is TEXT followed by the key.")
@click.option(
    "--identity-columns",
    metavar="COL[=FIELD],...",
    help="Move these columns into the encrypted identity store. The daemon's copy of the table is without them.",
)
@click.option(
    "--stripped-copy", type=FILE, help="Also write the table without the identity columns, as .parquet or .csv."
)
@with_run
def backfill(run: Run, **options: Any) -> None:
    """Register a table as a dataset, and give each distinct key a subject.

    FILE is Parquet (a file or a folder of parts), CSV, TSV, JSON Lines or xlsx. It is checked whole before anything
    is written, and it is never changed. Run the same command again to resume, or to take in a newer export.

    \b
      subjectd backfill workers.xlsx --dataset workers --key-column worker_id \\
          --id-prefix WORKER- --safe-columns role,city --dry-run
    """
    from subjectd.cli.backfill_run import carry_out

    carry_out(run, Request(**options))
