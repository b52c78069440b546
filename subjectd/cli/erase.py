"""The erase command."""

from pathlib import Path
from typing import Any

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, Run, reason_option, with_run

SCOPES = click.Choice(["identity", "biometric", "all"])
yes_option = click.option("--yes", is_flag=True, help="Do not ask for confirmation.")


@click.command()
@click.argument("candidate_id", metavar="ID")
@reason_option
@click.option(
    "--scope", type=SCOPES, default="all", show_default=True, help="`identity` leaves the decisions readable."
)
@click.option("--receipt", type=FILE, help="Also write the signed receipt here.")
@yes_option
@with_run
def erase(run: Run, candidate_id: str, reason: str, scope: str, receipt: Path | None, yes: bool) -> None:
    """Erase a subject for good, and give a signed receipt (legal token).

    It waits until the erasure is done, and is safe to repeat.
    """
    from subjectd.formats.canon import canon
    from subjectd.store import files

    confirm(run, candidate_id, scope, yes)
    signed = run.write("legal", "subject.erase", candidate_id=candidate_id, reason=reason, scope=scope)
    show_receipt(run, signed)
    if receipt:
        files.write_file(receipt, canon(signed) + b"\n")


def confirm(run: Run, candidate_id: str, scope: str, yes: bool) -> None:
    preview = run.read("legal", "erasure.preview", candidate_id=candidate_id)
    if preview["holds"]:
        output.warn(f"{candidate_id} is under a legal hold.")
    for warning in preview["warnings"]:
        output.warn(warning)
    if not yes:
        click.confirm(f"Erase {candidate_id} ({scope})? This cannot be undone", abort=True, err=True)


def show_receipt(run: Run, receipt: dict[str, Any]) -> None:
    lines = [f"Erased {receipt['candidate_id']} ({receipt['scope']}) at {receipt['erased_at']}.", "Gone:"]
    lines += [f"  {gone}" for gone in receipt["gone"]]
    lines += ["Remains:", *(f"  {kept['what']}. {kept['why']}" for kept in receipt["remains"])]
    lines.append(f"The signed receipt is in the catalog, as receipts/{receipt['job_id']}.json.")
    run.show(receipt, "\n".join(lines))
