"""Commands about purposes."""

import click

from subjectd.cli import output
from subjectd.cli.context import OPERATOR, Run, names, with_run


@click.group()
def purpose() -> None:
    """Say which fields may be read or written, and how often."""


@purpose.command("set")
@click.argument("name")
@click.option("--tier", type=click.Choice(["service", "legal"]), default="service", show_default=True)
@click.option("--read", metavar="A,B", help="The fields that it may read.")
@click.option("--write", metavar="A,B", help="The fields that it may write.")
@click.option("--per-second", type=click.IntRange(1), default=100, show_default=True)
@click.option("--daily-cap", type=click.IntRange(1), default=100_000, show_default=True)
@with_run
def set_purpose(run: Run, read: str | None, write: str | None, **request: object) -> None:
    """Define a purpose, or replace it whole with a new version."""
    result = run.write("admin", "purpose.set", read=names(read), write=names(write), **request)
    run.show(result, f"{result['name']} is now at version {result['version']}.")


@purpose.command()
@click.argument("name")
@with_run
def revoke(run: Run, name: str) -> None:
    """Revoke a purpose, from the next request on."""
    run.show(run.write(OPERATOR, "purpose.revoke", name=name), f"Revoked {name}.")


@purpose.command("list")
@with_run
def list_purposes(run: Run) -> None:
    """List the purposes."""
    result = run.read(OPERATOR, "purpose.list")
    columns = ("name", "version", "tier", "read", "write", "per_second", "daily_cap", "revoked_at")
    run.show(result, lambda: output.table(result["purposes"], columns))
