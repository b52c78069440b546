"""The checks of `subjectd doctor`. They read the files, so they work with the daemon running or stopped."""

import ctypes
import os
import shlex
import sqlite3
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal

from msgspec import Struct

from subjectd.config.settings import Config
from subjectd.formats import times
from subjectd.protocol.errors import SubjectdError
from subjectd.services.retention import MARKS
from subjectd.services.seals import ANCHORS
from subjectd.store import db, files, keys, lock, pinning, rotation, snapshot
from subjectd.store.records import Records
from subjectd.store.store import QUARANTINES

Level = Literal["ok", "warn", "fail"]

_CLOCK_SLACK = timedelta(minutes=5)
_OVERDUE = timedelta(days=2)


class Result(Struct, frozen=True):
    check: str
    level: Level
    finding: str
    mend: str | None = None


Found = Iterator[tuple[Level, str, str | None]]


def examine(config: Config, now: datetime) -> list[Result]:
    """A check that could not be made has failed."""
    results = []
    for name, check in _CHECKS.items():
        try:
            for found in check(config, now):
                results.append(Result(name, *found))
        except SubjectdError as error:
            results.append(Result(name, "fail", "it could not be passed", str(error)))
        except (OSError, sqlite3.Error) as error:
            mend = "Run this with sudo." if isinstance(error, PermissionError) else "Mend the failures above first."
            results.append(Result(name, "fail", f"it could not be checked: {error}", mend))
    return results


@contextmanager
def _state(config: Config) -> Iterator[sqlite3.Connection]:
    with closing(db.connect_readonly(config.paths.state_db, live=lock.is_held(config.paths))) as state:
        yield state


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))


def _modes(config: Config, now: datetime) -> Found:
    paths, problems = config.paths, list[tuple[str, str]]()
    owner = paths.state_dir.stat().st_uid
    secrets = [path for path in sorted(paths.key_dir.iterdir()) if path.suffix in (".key", ".keys", ".token")]
    private = [(path, 0o700) for path in (paths.catalog, paths.state_dir, paths.keyring_dir) if path.exists()]
    private += [(paths.socket, 0o600)] if paths.socket.exists() else []
    for path, wanted in [*((path, 0o400) for path in secrets), *private]:
        if (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
            problems.append((f"{path} has the mode {mode:04o}", f"chmod {wanted:04o} {_quoted(path)}"))
    for path in (config.file, paths.key_dir):
        if path.stat().st_mode & 0o022:
            problems.append((f"other users can change {path}", f"chmod go-w {_quoted(path)}"))
    for folder in (paths.catalog, paths.state_dir, paths.keyring_dir) if owner else ():
        if strange := next((path for path in _tree(folder) if _owner(path, owner) != owner), None):
            problems.append((f"{strange} is not the daemon's own", f"chown -R {owner} {_quoted(folder)}"))
    for finding, command in problems:
        yield "fail", finding, f"Run: {command}"
    if not problems:
        yield "ok", "keys, tokens and data are closed to other users", None


def _tree(folder: Path) -> Iterator[str]:
    for parent, _, names in os.walk(folder):
        yield parent
        yield from (f"{parent}/{name}" for name in names)


def _owner(path: str, otherwise: int) -> int:
    try:
        return os.lstat(path).st_uid
    except FileNotFoundError:  # The daemon has just replaced it.
        return otherwise


def _databases(config: Config, now: datetime) -> Found:
    paths, live, sound = config.paths, lock.is_held(config.paths), True
    own = (paths.state_db, paths.heads_db, paths.keyring_db)
    for path in dict.fromkeys([*own, *sorted(paths.state_dir.glob("*.db"))]):
        if why := snapshot.damage(path, live=live):
            rebuild = "Stop the daemon and run `subjectd rebuild`, or restore a backup."
            sound = False
            yield "fail", f"{path}: {why}", rebuild if path in own[:2] else "Put it back from the newest backup."
    if sound:
        yield "ok", "they pass SQLite's integrity check", None


def _keys(config: Config, now: datetime) -> Found:
    folder = config.paths.key_dir
    loaded = keys.load(folder)
    with _state(config) as state:
        pinning.check(Records(state), loaded)
    which = {name: word for word, name in rotation.ROTATABLE.items()}
    unfinished = {entry.name for entry in loaded.retired if not entry.retired_at}
    for name in sorted(unfinished):
        yield "warn", f"a rotation of {name} was cut off", f"Run `subjectd key rotate {which[name]}` again."
    if files.read_file(folder / "signing.pub") != rotation.public_files(folder)["signing.pub"]:
        command = (
            f"openssl pkey -in {_quoted(folder / keys.SIGNING_KEY)} -pubout -out {_quoted(folder / 'signing.pub')}"
        )
        yield "fail", "signing.pub is not the public half of signing.key", f"Run: {command}"
    elif not unfinished:
        yield "ok", "they are the keys that the data was written under", None


def _disks(config: Config, now: datetime) -> Found:
    paths = config.paths
    for folder in {it.stat().st_dev: it for it in (paths.keyring_dir, paths.state_dir, paths.data_dir)}.values():
        yield judge_disk(folder, os.statvfs(folder))


def judge_disk(folder: Path, disk: os.statvfs_result) -> tuple[Level, str, str | None]:
    """Some file systems have no fixed number of inodes, and report none."""
    free, total = disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize
    finding = f"{free >> 20} MiB" + (f" and {disk.f_favail} inodes" if disk.f_files else "") + f" free at {folder}"
    mend = "Free some room or grow the file system; a subject takes two inodes. Delete nothing in the daemon's folders."
    if free < 128 << 20 or (disk.f_files and disk.f_favail < 1000):
        return "fail", finding, mend
    if free < min(total // 10, 10 << 30) or disk.f_favail < min(disk.f_files // 10, 1_000_000):
        return "warn", finding, mend
    return "ok", finding, None


def _clock(config: Config, now: datetime) -> Found:
    with _state(config) as state:
        (newest,) = state.execute("SELECT max(ts) FROM ledger").fetchone()
    with closing(db.connect_readonly(config.paths.heads_db, live=lock.is_held(config.paths))) as index:
        newest = max(newest or "", index.execute("SELECT max(ts) FROM heads").fetchone()[0] or "")
    if newest and times.parse(newest) > now + _CLOCK_SLACK:
        mend = "If the clock is wrong, set it: timedatectl set-ntp true. A log's times never go back."
        yield "fail", f"it says {times.stamp_seconds(now)}, but a record is dated {newest}", mend
    elif not _is_synchronised():
        yield "warn", "the kernel does not report it as synchronised", "Run: timedatectl set-ntp true"
    else:
        yield "ok", "it is synchronised, and not behind any record", None


def _is_synchronised() -> bool:
    time_error = 5
    # A zeroed `struct timex` only reads.
    return ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) not in (-1, time_error)


def _age(what: str, last: str | None, now: datetime, mend: str) -> Found:
    if last is None:
        yield "warn", f"there has been no {what}", mend
        return
    age = now - times.parse(last)
    finding = f"the last {what} is {age / timedelta(hours=1):.1f} hours old"
    yield ("warn", finding, mend) if age > _OVERDUE else ("ok", finding, None)


def _backup(config: Config, now: datetime) -> Found:
    with _state(config) as state:
        last = Records(state).get(MARKS, "backup")
        (rotated,) = state.execute("SELECT max(ts) FROM ledger WHERE type = 'key.rotated'").fetchone()
    mend = "Set the three destinations under [backup], run `subjectd backup`, and enable subjectd-backup.timer."
    if last and rotated and rotated > last:
        yield "warn", "a key was rotated after the last backup", "Run: subjectd backup"
    yield from _age("verified backup", last, now, mend)


def _anchor(config: Config, now: datetime) -> Found:
    with _state(config) as state:
        last = Records(state).get(ANCHORS, "last")
    yield from _age("anchor", last, now, "Run `subjectd seal --anchor-dir DIR`, or set seals.anchor_dir.")


def _quarantine(config: Config, now: datetime) -> Found:
    with _state(config) as state:
        found = sorted(Records(state).all(QUARANTINES))
    if found:
        mend = "See the damage with `subjectd verify`; then `subjectd quarantine release ID --reason CODE`."
        yield "fail", f"quarantined subjects: {len(found)} ({', '.join(found[:10])})", mend
    else:
        yield "ok", "no subject is quarantined", None


_CHECKS: dict[str, Callable[[Config, datetime], Found]] = {
    "modes": _modes,
    "databases": _databases,
    "keys": _keys,
    "disk": _disks,
    "clock": _clock,
    "backup": _backup,
    "anchor": _anchor,
    "quarantine": _quarantine,
}
