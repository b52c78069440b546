"""The verify command."""

import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from subjectd.cli import output
from subjectd.cli.context import OPERATOR, Run, with_run
from subjectd.protocol.errors import Invalid, SubjectdError

if TYPE_CHECKING:
    from subjectd.evidence.installation import Finding, Verdict


@click.command()
@click.argument("ids", metavar="[ID]...", nargs=-1)
@with_run
def verify(run: Run, ids: tuple[str, ...]) -> None:
    """Check every log, manifest and the ledger, or only the named subjects.

    It works with the daemon running or stopped, needs the HMAC key, and writes nothing.
    """
    from subjectd.evidence import installation
    from subjectd.protocol.base import ID_PATTERN
    from subjectd.store import keys, lock

    if not all(re.match(ID_PATTERN, subject) for subject in ids):
        raise Invalid("an id has letters, digits, dots, dashes and underscores, and begins with a letter or digit")
    paths = run.config.paths
    macs = keys.load_macs(paths.key_dir)
    if lock.is_held(paths):
        _ask_for_flush(run)
    with output.progress("Verifying") as advance:
        verdict = installation.verify(paths, macs, ids, advance)
    run.show(installation.as_json(verdict), describe(verdict))
    sys.exit(0 if verdict.verified else 1)


def _ask_for_flush(run: Run) -> None:
    """So that the files themselves are checked. What they still lack is checked as it stands in the outbox."""
    from subjectd.client import Client

    with (
        suppress(SubjectdError),
        Client(run.token_path(OPERATOR), socket_path=run.config.paths.socket, timeout=10) as client,
    ):
        client.call("flush")


def describe(verdict: "Verdict") -> str:
    lines = [f"DAMAGED  {_place(found)}: {found.detail} ({found.kind})" for found in verdict.problems]
    lines += [f"incident {_place(found)}: {found.detail}" for found in verdict.incidents]
    checked = f"{verdict.subjects} subjects, {verdict.rows} rows" + (
        f", {verdict.events} ledger events" if verdict.events else ""
    )
    return "\n".join(
        [
            *lines,
            f"Verified: {checked}."
            if verdict.verified
            else f"FAILED. Problems: {len(verdict.problems)}, in {checked}.",
        ]
    )


def _place(found: "Finding") -> str:
    unit = "event" if found.part == "ledger" else "row"
    return (found.subject or found.part) + (f", {unit} {found.row}" if found.row else "")
