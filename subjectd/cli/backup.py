"""Commands that make and restore backups."""

import os
import pwd
import shlex
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, FOLDER, Run, with_run
from subjectd.protocol.errors import Conflict, Invalid, SubjectdError, Unreachable

if TYPE_CHECKING:
    from subjectd.config.settings import Config
    from subjectd.evidence.installation import Finding
    from subjectd.services.backup import Summary
    from subjectd.services.restore import Chosen, Restored
    from subjectd.store.copies import Destinations

_SETTINGS = {"data": "data_dir", "keys": "key_dir", "keyring": "keyring_dir"}


def _destination_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for part, setting in reversed(_SETTINGS.items()):
        text = f"The folder for copies of the {part}; else backup.{setting}."
        function = click.option(f"--{part}", type=FOLDER, help=text)(function)
    return function


def _destinations(run: Run, given: dict[str, Path | None]) -> "Destinations":
    from subjectd.store.copies import Destinations

    found = {}
    for part, setting in _SETTINGS.items():
        if folder := given[part]:
            found[part] = folder.absolute()
        elif configured := getattr(run.config.settings.backup, setting):
            found[part] = run.config.resolve(configured)
        else:
            raise Invalid(
                f"no backup destination is configured for the {part}. Set data_dir, key_dir and keyring_dir under "
                f"[backup] in {run.config.file}, or pass --data, --keys and --keyring"
            )
    return Destinations(**found)


def _damaged(problems: list["Finding"]) -> list[str]:
    return [f"DAMAGED  {found.subject or found.part}: {found.detail} ({found.kind})" for found in problems]


def _not_copied(datasets: list[str]) -> list[str]:
    return [f"The dataset {name} is read in place, and its files are not in the backup." for name in datasets]


@click.command()
@_destination_options
@with_run
def backup(run: Run, **given: Path | None) -> None:
    """Make a verified copy while writes go on. The data, the keys and the keyring each go to a folder of their own."""
    import msgspec

    from subjectd.services import backup as backups
    from subjectd.store import lock

    to = _destinations(run, given)
    os.umask(0o077)
    if lock.is_held(run.config.paths):
        with suppress(SubjectdError):  # What the files still lack is copied with the outbox.
            run.read("admin", "flush")
    summary, expired = backups.make(run.config, to)
    try:
        _record(run, summary)
    except (SubjectdError, OSError) as error:
        output.warn(f"the backup is made, but the ledger does not have it: {error}")
    outcome = (
        f"The backup {summary.name} holds damage, and does not count as the last backup. See `subjectd doctor`."
        if summary.problems
        else f"Made and verified the backup {summary.name}: {summary.subjects} subjects, {summary.rows} rows."
    )
    lines = [*_damaged(summary.problems), *_not_copied(summary.not_copied), outcome, f"Copies expired: {expired}."]
    run.show({"verified": not summary.problems, **msgspec.to_builtins(summary), "expired": expired}, "\n".join(lines))
    sys.exit(1 if summary.problems else 0)


def _record(run: Run, summary: "Summary") -> None:
    from subjectd.protocol.operations import BackupRecord
    from subjectd.services import backup as backups
    from subjectd.services import offline

    values: dict[str, Any] = {name: getattr(summary, name) for name in ("name", "sha256", "subjects", "rows")}
    values["problems"] = len(summary.problems)
    if run.config.paths.socket.exists():  # Under systemd, connecting starts the daemon.
        with suppress(Unreachable):
            run.write("admin", "backup.record", **values)
            return
    with offline.opened(run.config.paths) as store:
        change = store.change()
        backups.note(change, BackupRecord(**values))
        store.stage(change)


@click.command()
@_destination_options
@click.option("--into", type=FOLDER, help="A new or empty folder; else the places that the configuration names.")
@click.option("--backup", "name", metavar="NAME", help="The data copy to restore; else the newest.")
@click.option("--keyring-backup", metavar="NAME", help="The keyring copy, where the newest is damaged.")
@click.option("--erasures", multiple=True, type=FILE, help="A further erasures.jsonl, as from a rescued disk.")
@click.option("--accept-damage", is_flag=True, help="Restore it even so. Damaged subjects are quarantined.")
@with_run
def restore(
    run: Run,
    into: Path | None,
    name: str | None,
    keyring_backup: str | None,
    erasures: tuple[Path, ...],
    accept_damage: bool,
    **given: Path | None,
) -> None:
    """Verify a backup and restore it. An installation that runs, or that has subjects, is never overwritten."""
    import msgspec

    from subjectd.services import restore as restoring

    if missing := [path for path in erasures if not path.is_file()]:
        raise Invalid(f"there is no file {missing[0]}")
    chosen, lists = restoring.choose(_destinations(run, given), name, keyring_backup), list(erasures)
    os.umask(0o077)
    if into:
        with suppress(Invalid):  # There need be no configuration.
            lists += [run.config.paths.erasure_list] if restoring.is_of(run.config.paths.key_dir, chosen) else []
        file, result = into.absolute() / "subjectd.toml", _restore_into(into.absolute(), chosen, lists, accept_damage)
    else:
        file, result = run.config.file, restoring.restore(chosen, run.config.paths, lists, accept_damage=accept_damage)
        share_gateway_token(run.config)
    lines = [
        *_damaged(result.problems),
        *_not_copied(result.not_copied),
        *(f"What was in the way is now in {folder}." for folder in result.set_aside),
        f"Restored the backup {result.backup}: {result.subjects} subjects, {result.rows} rows.",
        f"Later erasures, which the daemon repeats before it serves: {result.erasures_to_repeat}.",
        f"Anything else recorded after {result.made_at} is not in it: holds, withdrawals and revocations too.",
    ]
    if into:
        lines.append(f"Next: subjectd --config {shlex.quote(str(file))} serve")
    run.show({"config": str(file), **msgspec.to_builtins(result)}, "\n".join(lines))


def _restore_into(folder: Path, chosen: "Chosen", lists: list[Path], accept_damage: bool) -> "Restored":
    from subjectd.config import settings
    from subjectd.protocol.text import read_text
    from subjectd.services import backup as backups
    from subjectd.services import restore as restoring
    from subjectd.services import setup
    from subjectd.store import files

    if folder.exists() and any(path.name != "lost+found" for path in folder.iterdir()):
        raise Conflict(f"{folder} is not empty, and nothing was changed; restore into a new or empty folder")
    text = setup.carry_over(read_text(chosen.keys / backups.CONFIGURATION, "configuration"))
    file = setup.write_configuration(folder)
    paths = settings.load(file).paths
    try:
        files.write_file(file, text.encode(), 0o644)
        return restoring.restore(chosen, paths, lists, accept_damage=accept_damage)
    except BaseException:
        for made in (paths.data_dir, paths.state_dir, paths.keyring_dir, paths.key_dir):
            shutil.rmtree(made, ignore_errors=True)
        file.unlink()
        raise


def share_gateway_token(config: "Config") -> None:
    """Installed, this one secret belongs to the user of the client services."""
    from subjectd.config.settings import INSTALLED
    from subjectd.daemon.installed import CLIENT_USER

    if config.file == INSTALLED and os.geteuid() == 0:
        with suppress(KeyError, FileNotFoundError):
            user = pwd.getpwnam(CLIENT_USER)
            os.chown(config.paths.key_dir / "gateway.token", user.pw_uid, user.pw_gid)
