"""The metrics command."""

import click

from subjectd.cli import output
from subjectd.cli.context import OPERATOR, Run, with_run


@click.command()
@with_run
def metrics(run: Run) -> None:
    """Print the daemon's metrics in Prometheus's text format."""
    text = run.read(OPERATOR, "metrics")["text"]
    if not run.as_json:
        return click.echo(text, nl=False)
    from prometheus_client.parser import text_string_to_metric_families

    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    output.print_json({"metrics": [{"name": it.name, "labels": it.labels, "value": it.value} for it in samples]})
