"""Commands about keys. A new key is made here: the daemon only ever reads the key folder."""

import os
import subprocess
from typing import Any

import click

from subjectd.cli import output
from subjectd.cli.context import Run, with_run
from subjectd.protocol.errors import Conflict, Forbidden

_AFTERWARDS = {
    "hmac": "Earlier rows verify under the retired key, which signs nothing more.",
    "signing": "Give counsel the new signing.pub. Earlier reports verify with signing.{number}.pub.",
    "master": "The keyring is wrapped anew.",
}


@click.group()
def key() -> None:
    """List and rotate the HMAC, signing and master keys."""


@key.command()
@click.argument("which", type=click.Choice(list(_AFTERWARDS)))
@with_run
def rotate(run: Run, which: str) -> None:
    """Replace a key, with the daemon running or stopped. Under systemd this restarts the service."""
    from subjectd.store import keys, rotation

    folder, name = run.config.paths.key_dir, rotation.ROTATABLE[which]
    with rotation.holding(folder):
        if not os.access(folder, os.W_OK):
            raise Forbidden(f"cannot write in {folder}; run this as its owner, or with sudo")
        _take_up(run)  # Proves the present keys right, and finishes a rotation that was cut off.
        rotation.install(folder, name, rotation.announce(folder, name))
        _take_up(run)
        old = [entry for entry in keys.load(folder).retired if entry.name == name][-1]
    run.show(
        {"key": name, "number": old.number + 1, "fingerprint": old.successor, "retired_at": old.retired_at},
        f"Rotated {name}; key {old.number + 1} is in use. {_AFTERWARDS[which].format(number=old.number)}\n"
        "Run `subjectd backup` now: no backup holds the new key yet.",
    )


def _take_up(run: Run) -> None:
    """Have the store use the keys that are in the folder now."""
    from subjectd.config.settings import INSTALLED
    from subjectd.services import offline
    from subjectd.services.keys import in_use
    from subjectd.store import keys, lock, rotation

    paths = run.config.paths
    wanted = keys.load(paths.key_dir).fingerprints()
    if lock.is_held(paths):
        used = run.read("admin", "key.reload")
        if used["pins"] != wanted and run.config.file == INSTALLED:
            _refuse_wrong_keys(run)
            # The service has copies of the keys, which systemd makes at its start.
            subprocess.run(["systemctl", "try-restart", "subjectd.service"], check=False)
            used = run.read("admin", "key.reload")
        if used["pins"] != wanted:
            raise Conflict(f"the daemon does not use the keys in {paths.key_dir} yet; restart it, and run this again")
    else:
        with offline.opened(paths) as store:
            store.pin_keys()
            used = in_use(store.records)
    rotation.finish(paths.key_dir, used["retired_at"])


def _refuse_wrong_keys(run: Run) -> None:
    """A service that runs must not be restarted into keys that it would refuse."""
    from contextlib import closing

    from subjectd.store import db, keys, pinning
    from subjectd.store.records import Records

    with closing(db.connect_readonly(run.config.paths.state_db)) as state:
        pinning.check(Records(state), keys.load(run.config.paths.key_dir))


@key.command("list")
@with_run
def list_keys(run: Run) -> None:
    """List the keys in use and the retired ones, by fingerprint."""
    from subjectd.formats.signing import key_fingerprint
    from subjectd.store import keys

    folder = run.config.paths.key_dir
    loaded, public = keys.load(folder), keys.load_public_keys(folder)
    found: list[dict[str, Any]] = []
    for name, current in loaded.fingerprints().items():
        history = [(it.fingerprint, "retired", it.retired_at) for it in loaded.retired if it.name == name]
        for number, (fingerprint, state, at) in enumerate([*history, (current, "current", None)], 1):
            found.append({"key": name, "number": number, "state": state, "fingerprint": fingerprint, "retired_at": at})
            if name == keys.SIGNING_KEY:
                found[-1]["in_reports"] = key_fingerprint(public[number - 1])
    columns = ("key", "number", "state", "fingerprint", "retired_at", "in_reports")
    run.show({"keys": found}, lambda: output.table(found, columns))
