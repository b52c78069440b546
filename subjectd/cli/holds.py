"""Commands about legal holds."""

import click

from subjectd.cli import output
from subjectd.cli.context import Run, reason_option, with_run

_subject_argument = click.argument("candidate_id", metavar="[ID]", required=False)
_group_option = click.option("--group", help="A position, in place of ID: everyone tagged with it, now or later.")


@click.group()
def hold() -> None:
    """Place and lift legal holds, which stop every erasure (legal token)."""


@hold.command()
@_subject_argument
@_group_option
@reason_option
@with_run
def place(run: Run, **request: str | None) -> None:
    """Hold a subject or a group. Holds with different reasons overlap."""
    result = run.write("legal", "hold.place", **request)
    run.show(result, f"The hold {result['hold_id']} is in force. Subjects under it now: {result['subjects']}.")
    if not result["subjects"]:
        output.warn(f"nobody is tagged with {result['group']} yet; check its spelling")


@hold.command()
@_subject_argument
@_group_option
@reason_option
@click.option("--hold-id", help="Which hold, where there are several.")
@with_run
def lift(run: Run, **request: str | None) -> None:
    """Lift one hold: that with --hold-id, else that placed with this reason, else the only one."""
    result = run.write("legal", "hold.lift", **request)
    run.show(
        result, f"Lifted the hold {result['hold_id']} ({result['reason']}). Holds that remain: {result['remaining']}."
    )


@hold.command("list")
@with_run
def list_holds(run: Run) -> None:
    """List the holds in force."""
    result = run.read("legal", "hold.list")
    columns = ("hold_id", "candidate_id", "group", "subjects", "reason", "placed_at")
    run.show(result, lambda: output.table(result["holds"], columns, "No hold is in force."))
