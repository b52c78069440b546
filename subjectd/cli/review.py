"""Commands about retention: the sweep, and the review of what it marks."""

import click

from subjectd.cli import output
from subjectd.cli.context import OPERATOR, Run, reason_option, with_run
from subjectd.cli.erase import SCOPES, confirm, show_receipt, yes_option


@click.command()
@with_run
def sweep(run: Run) -> None:
    """Mark subjects whose retention has run out for review, now. It never deletes."""
    result = run.write(OPERATOR, "retention.sweep")
    failed = f" Quarantined and not marked: {result['failed']}." if result["failed"] else ""
    run.show(result, f"Newly marked for review: {result['marked']}.{failed}")


@click.group()
def review() -> None:
    """Decide on subjects that are past retention, and look over audit gaps."""


@review.command("list")
@with_run
def list_marked(run: Run) -> None:
    """List what waits for a decision."""
    pages = list(run.pages(OPERATOR, "review.list"))
    subjects, gaps = [subject for page in pages for subject in page["subjects"]], pages[-1]["gaps"]

    def for_people() -> None:
        output.table(subjects, ("candidate_id", "reasons", "retention_until", "held"), "No subject waits for review.")
        if conflicts := [subject["candidate_id"] for subject in subjects if subject["conflict"]]:
            output.say(
                f"\nConflict for counsel: biometric data is due for destruction and held: {', '.join(conflicts)}"
            )
        if gaps:
            output.say("\nAudit gaps, in which a service spooled its records:")
            output.table(gaps, ("gap_id", "first", "last", "records"))

    run.show({"subjects": subjects, "gaps": gaps}, for_people)


@review.command()
@click.argument("candidate_id", metavar="ID")
@reason_option
@click.option("--scope", type=SCOPES, help="The default is `biometric` where only that is due, and else `all`.")
@yes_option
@with_run
def approve(run: Run, candidate_id: str, reason: str, scope: str | None, yes: bool) -> None:
    """Approve the erasure of a marked subject (legal token)."""
    confirm(run, candidate_id, scope or "what is due", yes)
    show_receipt(run, run.write("legal", "review.approve", candidate_id=candidate_id, reason=reason, scope=scope))


@review.command()
@click.argument("candidate_id", metavar="ID")
@click.option("--until", metavar="DATE", help="Keep the data until this day.")
@click.option("--policy", help="Or keep it for this policy's years, counted from now.")
@reason_option
@with_run
def extend(run: Run, candidate_id: str, until: str | None, policy: str | None, reason: str) -> None:
    """Extend a subject's retention (legal token)."""
    from subjectd.cli.dates import parse_moment

    until = until and parse_moment(until, end=True).isoformat()
    result = run.write(
        "legal", "retention.extend", candidate_id=candidate_id, until=until, policy=policy, reason=reason
    )
    run.show(result, f"{candidate_id} is kept until {result['general_pii_until']}.")


@review.command("close-gap")
@click.argument("gap_id")
@reason_option
@with_run
def close_gap(run: Run, gap_id: str, reason: str) -> None:
    """Record that an audit gap was looked into."""
    run.show(run.write(OPERATOR, "gap.review", gap_id=gap_id, reason=reason), "Recorded.")
