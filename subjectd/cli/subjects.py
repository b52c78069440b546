"""Commands about single subjects."""

import click

from subjectd.cli import output
from subjectd.cli.context import OPERATOR, Run, names, reason_option, with_run

SUMMARY = ("candidate_id", "status", "vertical", "consent", "retention_until")
VERTICALS = click.Choice(["unknown", "general", "healthcare", "finance", "other"])


@click.group()
def subject() -> None:
    """Show, list, create, update, restrict and unlink subjects."""


@subject.command()
@click.argument("candidate_id", metavar="ID")
@with_run
def show(run: Run, candidate_id: str) -> None:
    """Show a subject's manifest."""
    manifest = run.read(OPERATOR, "subject.get", candidate_id=candidate_id)
    rest = {name: value for name, value in manifest.items() if name != "consent"}
    consent = {f"{scope} consent": state for scope, state in (manifest.get("consent") or {}).items()}
    run.show(manifest, lambda: output.pairs({"candidate_id": candidate_id} | rest | consent))


@subject.command("list")
@click.option("--status", type=click.Choice(["pending_consent", "active", "withdrawn", "retention_expired", "erased"]))
@click.option("--vertical", type=VERTICALS)
@click.option("--after", metavar="ID", help="Begin after this id.")
@click.option("--limit", type=click.IntRange(1), help="At most so many. The default is 100, or all under --json.")
@with_run
def list_subjects(run: Run, status: str | None, vertical: str | None, after: str | None, limit: int | None) -> None:
    """List subjects, in the order of their ids."""
    limit, found, more = limit or (None if run.as_json else 100), [], False
    for page in run.pages(
        OPERATOR, "subject.list", status=status, vertical=vertical, after=after, limit=min(limit or 10_000, 10_000)
    ):
        found += page["subjects"]
        if limit and len(found) >= limit:
            found, more = found[:limit], len(found) > limit or page["next"] is not None
            break
    following = found[-1]["candidate_id"] if more else None
    run.show({"subjects": found, "next": following}, lambda: output.table(found, SUMMARY, "No subjects."))
    if more and not run.as_json:
        output.say(f"There are more: add --after {following}")


@subject.command()
@click.argument("candidate_id", metavar="[ID]", required=False)
@click.option("--vertical", type=VERTICALS)
@click.option("--policy", help="A retention policy, in place of the default.")
@with_run
def create(run: Run, candidate_id: str | None, vertical: str | None, policy: str | None) -> None:
    """Register a subject. Without an ID the daemon makes one."""
    result = run.write("admin", "subject.create", candidate_id=candidate_id, vertical=vertical, retention_policy=policy)
    run.show(result, result["candidate_id"])


@subject.command()
@click.argument("candidate_id", metavar="ID")
@click.option("--eu-resident/--not-eu-resident", default=None)
@click.option("--lawful-basis", metavar="CODE", help="Such as consent, contract or legitimate_interest.")
@click.option("--transfer-mechanism", metavar="CODE")
@click.option("--group", "groups", multiple=True, help="Tag the subject with a position, for holds.")
@with_run
def update(run: Run, **changes: object) -> None:
    """Record a subject's lawful basis, or tag them with a group."""
    run.show(run.write("admin", "subject.update", **changes), "Updated.")


@subject.command()
@click.argument("candidate_id", metavar="ID")
@reason_option
@click.option("--lift", is_flag=True, help="End the restriction.")
@with_run
def restrict(run: Run, candidate_id: str, reason: str, lift: bool) -> None:
    """Stop services from using a subject's fields, without erasing anything."""
    result = run.write(OPERATOR, "subject.restrict", candidate_id=candidate_id, reason=reason, restricted=not lift)
    run.show(result, f"{candidate_id} is {'no longer ' if lift else ''}restricted.")


@subject.command()
@click.argument("candidate_id", metavar="ID")
@click.option("--dataset", required=True, metavar="NAME")
@reason_option
@with_run
def unlink(run: Run, candidate_id: str, dataset: str, reason: str) -> None:
    """Remove a subject's link to a dataset. The rows stay in the dataset."""
    result = run.write(OPERATOR, "subject.unlink", candidate_id=candidate_id, dataset=dataset, reason=reason)
    run.show(
        result, "Unlinked." + (" No dataset is left, so the subject is up for review." if result["orphaned"] else "")
    )


@click.group()
def identity() -> None:
    """Read a subject's stored fields (legal token)."""


@identity.command()
@click.argument("candidate_id", metavar="ID")
@click.option("--fields", required=True, metavar="A,B")
@click.option("--purpose", default="legal_request", show_default=True)
@with_run
def resolve(run: Run, candidate_id: str, fields: str, purpose: str) -> None:
    """Print stored fields. The release is recorded in the subject's log."""
    result = run.read("legal", "identity.resolve", candidate_id=candidate_id, purpose=purpose, fields=names(fields))
    run.show(result, lambda: output.pairs({name: result["fields"].get(name) for name in names(fields)}))
    if "superseded" in result and not run.as_json:
        output.say("\nReplaced under a hold:")
        output.table(result["superseded"], ("field", "value", "until"))
