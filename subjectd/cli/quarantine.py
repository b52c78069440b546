"""Commands about subjects whose files failed a check."""

import click

from subjectd.cli import output
from subjectd.cli.context import OPERATOR, Run, reason_option, with_run


@click.group()
def quarantine() -> None:
    """List and release subjects whose files are damaged."""


@quarantine.command("list")
@with_run
def list_quarantined(run: Run) -> None:
    """List the quarantined subjects."""
    result = run.read(OPERATOR, "quarantine.list")
    columns = ("candidate_id", "since", "parked_rows", "reason")
    run.show(result, lambda: output.table(result["subjects"], columns, "No subject is quarantined."))


@quarantine.command()
@click.argument("candidate_id", metavar="ID")
@reason_option
@with_run
def release(run: Run, candidate_id: str, reason: str) -> None:
    """Keep the damaged files, record the incident, and let the log go on (legal token).

    If a backup has the lost rows, put its log in place first: every authentic row is carried over.
    """
    result = run.write("legal", "quarantine.release", candidate_id=candidate_id, reason=reason)
    run.show(
        result,
        f"Released {candidate_id}. Rows lost: {result['rows_lost']} of {result['rows_before']}.\n"
        f"The files as they were found are in the catalog, under kept/{candidate_id}/{result['incident_id']}.",
    )
