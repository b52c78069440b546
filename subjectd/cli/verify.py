"""The verify command."""

import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from subjectd.cli import output
from subjectd.cli.context import FOLDER, OPERATOR, Run, with_run
from subjectd.protocol.errors import Invalid, SubjectdError, Tampered

if TYPE_CHECKING:
    from subjectd.evidence.installation import Finding, Verdict
    from subjectd.formats.checkpoint import Checkpoint


accept_option = click.option(
    "--accept-incident",
    "accepted",
    metavar="DIGEST",
    multiple=True,
    help="Accept that this recorded incident changed sealed rows. A failure prints the digest.",
)


@click.command()
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--anchors", "anchor_dir", type=FOLDER, help="Also check against the checkpoints in this folder.")
@accept_option
@with_run
def verify(run: Run, ids: tuple[str, ...], anchor_dir: Path | None, accepted: tuple[str, ...]) -> None:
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
    anchors, unusable = _anchors(run, anchor_dir) if anchor_dir else (None, [])
    with output.progress("Verifying") as advance:
        verdict = installation.verify(paths, macs, ids, advance, anchors, accepted)
    verdict.problems[:0] = (installation.Finding("anchors", None, None, "bad_anchor", why) for why in unusable)
    run.show(installation.as_json(verdict), describe(verdict))
    sys.exit(0 if verdict.verified else 1)


def _anchors(run: Run, folder: Path) -> tuple[dict[Path, "Checkpoint"], list[str]]:
    """The anchors that this installation signed, and what is wrong with any other file or with a time stamp."""
    from subjectd.evidence import anchors
    from subjectd.store import keys

    found, problems = anchors.load(folder, keys.load_public_keys(run.config.paths.key_dir))
    if certificates := run.config.settings.seals.tsa_certificates:
        from subjectd.evidence import stamps

        roots = stamps.load_certificates(run.config.resolve(certificates))
        for path in found:
            try:
                if (stamp := anchors.stamp_path(path)).exists():
                    stamps.check(anchors.read_note(path).encode(), stamp.read_bytes(), roots)
            except Tampered as error:
                problems.append(f"{path.name}: {error}")
    return found, problems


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
    checked = f"{verdict.subjects} subjects, {verdict.rows} rows"
    checked += f", {verdict.events} ledger events" if verdict.events else ""
    checked += f", against anchors up to {verdict.anchored_until}" if verdict.anchored_until else ""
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
