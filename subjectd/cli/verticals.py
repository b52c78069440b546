"""Commands about verticals, which decide routing."""

from typing import TextIO

import click

from subjectd.cli import output
from subjectd.cli.context import Run, reason_option, with_run
from subjectd.cli.subjects import SUMMARY, VERTICALS

_BATCH = 1000


@click.group()
def vertical() -> None:
    """Review the subjects whose data stays local, and set their verticals."""


@vertical.command()
@with_run
def queue(run: Run) -> None:
    """List subjects whose vertical is unknown, or was raised by classification and not yet reviewed."""
    found = [subject for page in run.pages("admin", "vertical.queue", limit=10_000) for subject in page["subjects"]]
    run.show({"subjects": found}, lambda: output.table(found, SUMMARY, "Nothing is waiting."))


@vertical.command("set")
@click.argument("name", metavar="VERTICAL", type=VERTICALS)
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--ids-from", type=click.File(encoding="utf-8-sig", errors="replace"), help="A file with one id a line, or -."
)
@click.option("--all-unknown", is_flag=True, help="Every subject whose vertical is unknown.")
@reason_option
@with_run
def set_vertical(
    run: Run, name: str, ids: tuple[str, ...], ids_from: TextIO | None, all_unknown: bool, reason: str
) -> None:
    """Set the vertical of some subjects. Running it again is harmless."""
    if not (ids or ids_from or all_unknown):
        raise click.UsageError("name subjects, or pass --ids-from or --all-unknown")
    chosen = [*ids, *(ids_from.read().split() if ids_from else ())]
    if all_unknown:
        for page in run.pages("admin", "vertical.queue", limit=10_000):
            chosen += (subject["candidate_id"] for subject in page["subjects"] if subject["vertical"] == "unknown")
    batches = (chosen[start : start + _BATCH] for start in range(0, len(chosen), _BATCH))
    changed = sum(
        run.write("admin", "vertical.set", candidate_ids=batch, vertical=name, reason=reason)["changed"]
        for batch in batches
    )
    run.show({"changed": changed}, f"Subjects changed to {name}: {changed}.")
