"""The ledger command."""

import click

from subjectd.cli import output
from subjectd.cli.context import Run, window_options, with_run


@click.command()
@click.option("--type", "event_type", metavar="TYPE")
@click.option("--subject", "subject_id", metavar="ID")
@click.option("--request", "request_id", metavar="ID")
@click.option("--job", "job_id", metavar="ID")
@window_options
@click.option("--after", type=click.IntRange(0), default=0, metavar="NUMBER", help="Begin after this sequence number.")
@click.option("--limit", type=click.IntRange(1, 1000), default=100, show_default=True)
@with_run
def ledger(run: Run, **query: object) -> None:
    """List events of the compliance ledger. Those about holds, reports and erasures need the legal token."""
    page = run.read(("legal", "admin"), "ledger.query", **query)
    columns = ("sequence_number", "timestamp", "event_type", "user_id", "resource_id", "metadata")
    run.show(page, lambda: output.table(page["events"], columns, "No events."))
    if page["next"] and not run.as_json:
        output.say(f"There are more: add --after {page['next']}")
