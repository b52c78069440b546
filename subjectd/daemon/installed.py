"""The first set-up of the installed layout, where the daemon and its clients are different users."""

import os
import pwd
from pathlib import Path

from subjectd.config.settings import Config
from subjectd.protocol.errors import Conflict, Forbidden, Invalid
from subjectd.services import setup
from subjectd.store import files

DAEMON_USER, CLIENT_USER = "subjectd", "lakehouse"

# While this file is in the key folder, all that exists was made by a set-up that was cut off.
_UNFINISHED = ".init-unfinished"


def initialise(config: Config) -> None:
    """Make keys, tokens and an empty store. Keys that the operator has put there are used."""
    if os.geteuid() != 0:
        raise Forbidden("this gives files to other users, so run it with sudo")
    paths, daemon, clients = config.paths, _user(DAEMON_USER), _user(CLIENT_USER)
    marker = paths.key_dir / _UNFINISHED
    if not marker.exists():
        _refuse_existing_data(config)
    os.umask(0o022)
    for folder in (paths.key_dir, paths.data_dir.parent, paths.state_dir.parent, paths.keyring_dir.parent):
        files.make_folder(folder, 0o755)
    os.umask(0o077)
    files.write_file(marker, b"")
    setup.initialise(config)
    for folder in (paths.data_dir, paths.state_dir, paths.keyring_dir):
        os.chown(folder, daemon.pw_uid, daemon.pw_gid)
    for folder in (paths.catalog, paths.datasets, paths.state_dir, paths.keyring_dir):
        files.hand_over(folder, like=paths.data_dir)
    os.chown(setup.token_file(config, "gateway"), clients.pw_uid, clients.pw_gid)
    for folder in (paths.key_dir, paths.data_dir, paths.state_dir, paths.keyring_dir):
        _sync_owners(folder)
    marker.unlink()
    files.sync_path(paths.key_dir)


def _sync_owners(folder: Path) -> None:
    for path in (folder, *folder.rglob("*")):
        if path.is_dir() or path.is_file():
            files.sync_path(path)


def _refuse_existing_data(config: Config) -> None:
    paths = config.paths
    for path in (paths.state_db, paths.keyring_db, paths.ledger, paths.subjects):
        if _holds_something(path):
            raise Conflict(
                f"{path} holds data already, so no keys were made and nothing was changed. Its own keys belong in "
                f"{paths.key_dir}. For a catalog that other services wrote, then run `subjectd adopt`"
            )


def _holds_something(path: Path) -> bool:
    if not path.is_dir():
        return os.path.lexists(path)
    with os.scandir(path) as entries:
        return next(entries, None) is not None


def _user(name: str) -> pwd.struct_passwd:
    try:
        return pwd.getpwnam(name)
    except KeyError:
        raise Invalid(f"there is no user {name}; install the package, or run `systemd-sysusers`") from None
