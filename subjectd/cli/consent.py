"""Commands about consent and its templates."""

from pathlib import Path

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, OPERATOR, Run, with_run
from subjectd.protocol.text import read_text


@click.group()
def consent() -> None:
    """Record consent, and keep the texts that people agree to."""


@consent.command("set")
@click.argument("candidate_id", metavar="ID")
@click.option("--scope", type=click.Choice(["general_pii", "biometric"]), default="general_pii", show_default=True)
@click.option("--status", required=True, help="given, withdrawn, pending (biometric) or pending_first_contact.")
@click.option("--version", help="The template that the person agreed to. Needed for `given`.")
@with_run
def set_consent(run: Run, **request: str | None) -> None:
    """Change a subject's consent."""
    result = run.write("admin", "consent.set", **request)
    run.show(result, f"Recorded. The subject's status is {result['status']}.")


@consent.command("add-template")
@click.argument("version")
@click.argument("file", type=FILE)
@with_run
def add_template(run: Run, version: str, file: Path) -> None:
    """Register the text in FILE as VERSION. A version's text never changes."""
    result = run.write("admin", "template.register", version=version, text=read_text(file, "template"))
    run.show(result, f"Registered {version}, with the SHA-256 {result['sha256']}.")


@consent.command()
@with_run
def templates(run: Run) -> None:
    """List the registered templates."""
    result = run.read(OPERATOR, "template.list")
    run.show(result, lambda: output.table(result["templates"], ("version", "registered_at", "sha256")))
