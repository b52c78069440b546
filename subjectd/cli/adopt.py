"""Commands that work on the files themselves, while the daemon is stopped."""

import sys
from typing import TYPE_CHECKING

import click

from subjectd.cli import output
from subjectd.cli.context import Run, with_run

if TYPE_CHECKING:
    from subjectd.config.settings import Config


@click.command()
@with_run
def adopt(run: Run) -> None:
    """Take over manifests and logs that other services wrote. The daemon must be stopped.

    It changes no existing row, and can be run again. What it cannot accept it lists and leaves as it is.
    """
    import msgspec

    from subjectd.services import adoption, offline

    _set_up_if_bare(run.config)
    with offline.opened(run.config.paths) as store, output.progress("Adopting") as advance:
        result = adoption.adopt(store, advance)
    lines = [
        f"REFUSED  {it.subject}{f', row {it.row}' if it.row else ''}: {it.detail} ({it.kind})" for it in result.refused
    ]
    lines += [
        f"The dataset {name} is not registered yet. Links kept: {count}."
        for name, count in result.unregistered_datasets.items()
    ]
    lines += [
        f"The view {name} is not registered yet. Manifests that name it: {count}."
        for name, count in result.unregistered_views.items()
    ]
    lines.append(
        f"Adopted {result.adopted} subjects with {result.rows} rows. "
        f"Known already: {result.known}. Not accepted: {len(result.refused)}."
    )
    if result.refused:
        lines.append("Those files are untouched. Put sound copies in their place, or move them away, and run it again.")
    run.show(msgspec.to_builtins(result), "\n".join(lines))
    sys.exit(1 if result.refused else 0)


@click.command()
@click.option("--new-keyring", is_flag=True, help="Go on without a keyring that is lost and has no backup.")
@with_run
def rebuild(run: Run, new_keyring: bool) -> None:
    """Rebuild a damaged, missing or stale index from the files. The daemon must be stopped.

    It mends no subject: one that fails is quarantined, and the exit code is then 1.
    """
    import msgspec

    from subjectd.services import rebuild as rebuilding

    with output.progress("Rebuilding") as advance:
        result = rebuilding.rebuild(run.config, new_keyring=new_keyring, progress=advance)
    lines = [f"DAMAGED  {it.subject or it.part}: {it.detail} ({it.kind})" for it in result.problems]
    lines += [
        f"{subject} has a restricted stand-in for a manifest. Put its own back from a backup, and run this again."
        for subject in result.stand_ins
    ]
    lines += [*result.notes, *([f"The old files are in {result.kept}."] if result.kept else [])]
    lines.append(
        f"Rebuilt the index{' and the state' if result.state_rebuilt else ''}: {result.subjects} subjects, "
        f"{len(result.problems)} problems. The daemon can start."
    )
    run.show(msgspec.to_builtins(result), "\n".join(lines))
    sys.exit(1 if result.problems else 0)


def _set_up_if_bare(config: "Config") -> None:
    """The package makes no keys beside a catalog that is there already. Given its HMAC key, make the rest."""
    from subjectd.cli.backup import share_gateway_token
    from subjectd.services import setup
    from subjectd.store import keys

    paths = config.paths
    if not paths.state_db.exists() and not any(paths.ledger.glob("*.jsonl")):
        keys.read_secret(paths.key_dir / keys.HMAC_KEY)
        setup.initialise(config)
        share_gateway_token(config)
