"""Restoring a backup. It is copied into hidden folders and verified there; only then is it moved into place.

The data may be of any age. The keys and the keyring are always the newest, which open all older data, and the erasures
of every list that can be found go into one, which the daemon replays before it serves.
"""

import hashlib
import os
import shutil
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec import Struct, structs

from subjectd.config.paths import Paths
from subjectd.evidence import copying
from subjectd.evidence.installation import Finding
from subjectd.formats import erasure, signing, times
from subjectd.formats.canon import parse_object
from subjectd.protocol.errors import Conflict, Invalid, SubjectdError, Tampered
from subjectd.services import backup, offline, tokens
from subjectd.services.backup import Summary
from subjectd.store import copies, db, files, keys, lock, snapshot
from subjectd.store import store as stores
from subjectd.store.copies import Destinations
from subjectd.store.reader import Reader

_STAGING = ".restoring"


@dataclass(frozen=True)
class Chosen:
    data: Path
    keys: Path
    keyring: Path
    erasure_lists: list[Path]
    summary: Summary
    hashes: dict[str, str]


class Restored(Struct):
    backup: str
    made_at: str
    subjects: int
    rows: int
    erasures_to_repeat: int
    problems: list[Finding]
    not_copied: list[str]
    set_aside: list[str] = []


def choose(source: Destinations, name: str | None = None, keyring_name: str | None = None) -> Chosen:
    """The named data copy or the newest, with what belongs to it. Its summary must be signed by those keys."""
    source.check()
    every = copies.listed(source.data, "data")
    wanted = [copy for copy in every if name in (None, copy.path.name)]
    if not wanted:
        known = f"; it has {', '.join(copy.path.name for copy in every)}" if every else ""
        raise Invalid(f"{source.data} holds no data backup{f' named {name}' if name else ''}{known}")
    if len({copy.label.installation for copy in wanted}) > 1:
        raise Invalid(f"{source.data} holds backups of several installations; name one with --backup")
    data, installation = wanted[-1].path, wanted[-1].label.installation
    key_copies = copies.listed(source.keys, "keys", installation)
    rings = copies.listed(source.keyring, "keyring", installation)
    ring = [copy for copy in rings if keyring_name in (None, copy.path.name)]
    for found, what, folder in ((key_copies, "key", source.keys), (ring, "keyring", source.keyring)):
        if not found:
            raise Invalid(f"{folder} holds no such {what} backup of the installation that {data.name} is of")
    summary, listing = backup.read_summary(data), files.read_file(data / backup.HASHES) or b""
    if not (
        summary and summary.sha256 == hashlib.sha256(listing).hexdigest() and _is_signed(data, key_copies[-1].path)
    ):
        raise Tampered(f"the summary of the backup {data.name} is damaged or forged; name another with --backup")
    lists = [copy.path / "erasures.jsonl" for copy in rings]
    return Chosen(data, key_copies[-1].path, ring[-1].path, lists, summary, msgspec.json.decode(listing))


def _is_signed(data: Path, key_folder: Path) -> bool:
    try:
        document = parse_object((data / backup.SUMMARY).read_bytes())
    except ValueError:
        return False
    return any(signing.document_verifies(key, document) for key in keys.load_public_keys(key_folder))


def restore(chosen: Chosen, paths: Paths, more_lists: Sequence[Path] = (), *, accept_damage: bool = False) -> Restored:
    """Restore onto `paths`, where there may be an installation only if it has no subject."""
    folders = (paths.data_dir, paths.state_dir, paths.keyring_dir, paths.key_dir)
    for folder in (*folders, paths.catalog):
        if not folder.is_dir():
            files.make_folder(folder)
            files.hand_over(folder, like=folder.parent)
    data, state, ring, key_dir = (folder / _STAGING for folder in folders)
    staged = Paths(paths.socket, data, state, ring, key_dir)
    held = lock.acquire(paths)
    try:
        _refuse_used(paths)
        _clear(folders)
        result = _stage(chosen, paths, staged, more_lists, accept_damage)
        result.set_aside = _move_in(staged, paths, is_of(paths.key_dir, chosen))
        offline.hand_over(paths)
        for folder in paths.data_dir.glob("replaced-*"):
            files.hand_over(folder, like=paths.state_dir)
    finally:
        _clear(folders)
        lock.release(held)
    return result


def is_of(key_folder: Path, chosen: Chosen) -> bool:
    """Whether a key folder belongs to the installation that was backed up."""
    try:
        return keys.fingerprint(keys.read_secret(key_folder / keys.INDEX_KEY)) == chosen.summary.installation
    except Invalid:
        return False


def _clear(folders: Iterable[Path]) -> None:
    for folder in folders:
        shutil.rmtree(folder / _STAGING, ignore_errors=True)


def _refuse_used(paths: Paths) -> None:
    used = next(copying.walk(paths.subjects), None) is not None
    if not used and (paths.state_db.exists() or paths.heads_db.exists()):
        used = True
        with suppress(SubjectdError, sqlite3.Error):
            used = bool(Reader(paths).subjects())
    if used:
        raise Conflict(
            f"there is an installation with data here, and nothing was changed. Restore with --into an empty folder, "
            f"or first move {paths.catalog} and {paths.state_dir} away"
        )


def _stage(chosen: Chosen, paths: Paths, staged: Paths, more_lists: Sequence[Path], accept_damage: bool) -> Restored:
    problems = chosen.summary.problems + _stage_data(chosen, staged)
    # Keys and a keyring that have outlived the data are at least as new as their copies.
    is_same = is_of(paths.key_dir, chosen)
    _stage_keys(chosen, paths if is_same else None, staged)
    ring = chosen.keyring / paths.keyring_db.name
    if is_same and _count_keys(paths.keyring_db) >= _count_keys(ring):
        ring = paths.keyring_db
    if why := snapshot.damage(ring):
        raise Tampered(f"{ring} cannot be used: {why}. Name an earlier copy with --keyring-backup")
    files.make_folder(staged.keyring_dir)
    snapshot.copy(ring, staged.keyring_db)
    listed = copies.merged_erasures([*chosen.erasure_lists, paths.erasure_list, *more_lists])
    files.write_file(staged.erasure_list, listed)

    verdict = copying.check(staged, keys.load(staged.key_dir))
    problems = list(dict.fromkeys(problems + verdict.problems))
    # Nothing vouches for a changed database: it could hold anybody's tokens.
    if any(found.part in ("store", "key") for found in problems) or (problems and not accept_damage):
        raise Tampered(_describe(chosen, problems))
    stores.create(staged)
    with offline.opened(staged) as store:
        store.pin_keys()
        _take_tokens(store)
        known = {job for (job,) in store.db.execute("SELECT job FROM erasures")}
        to_repeat = len(erasure.parse_list(listed).keys() - known)
        counts = {"subjects": verdict.subjects, "rows": verdict.rows, "erasures_to_repeat": to_repeat}
        change = store.change()
        metadata = counts | {"problems": len(problems), "sha256": chosen.summary.sha256}
        change.event("backup.restored", "backup", chosen.summary.name, metadata)
        store.stage(change)
        for found in problems:
            if found.subject and store.head(found.subject):
                store.quarantine(found.subject, found.detail)
    summary = chosen.summary
    return Restored(
        summary.name, summary.made_at, verdict.subjects, verdict.rows, to_repeat, problems, summary.not_copied
    )


def _describe(chosen: Chosen, problems: list[Finding]) -> str:
    shown = "; ".join(f"{found.subject or found.part}: {found.detail}" for found in problems[:10])
    is_fatal = any(found.part in ("store", "key") for found in problems)
    return (
        f"the backup {chosen.summary.name} fails verification, and nothing was restored. Problems: {len(problems)}. "
        f"{shown}. Name another with --backup" + ("" if is_fatal else ", or restore this one with --accept-damage")
    )


def _stage_data(chosen: Chosen, staged: Paths) -> list[Finding]:
    """Copy the files that the signed list names, and no other."""
    for name in chosen.hashes:
        top, _, rest = name.partition("/")
        target = (staged.data_dir if top == "data" else staged.state_dir) / rest
        target.parent.mkdir(0o700, parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            shutil.copyfile(chosen.data / name, target)
    found = {
        f"{top}/{name}": sha256
        for top, folder in (("data", staged.data_dir), ("state", staged.state_dir))
        for name, sha256 in copying.hashes(folder).items()
    }
    return [
        Finding("store" if name.endswith(".db") else "backup", None, None, "changed", f"{name} is missing or changed")
        for name, sha256 in chosen.hashes.items()
        if found.get(name) != sha256
    ]


def _stage_keys(chosen: Chosen, present: Paths | None, staged: Paths) -> None:
    files.make_folder(staged.key_dir)
    for name, content in (
        copies.key_files(chosen.keys) | (copies.key_files(present.key_dir) if present else {})
    ).items():
        files.write_file(staged.key_dir / name, content, copies.key_mode(name))


def _count_keys(path: Path) -> int:
    if snapshot.damage(path):
        return -1
    with closing(db.connect_readonly(path, live=False)) as ring:
        return int(ring.execute("SELECT count(*) FROM keys").fetchone()[0])


def _take_tokens(store: stores.Store) -> None:
    """A token that was rotated after the data was copied has its new secret in the key folder. The old one ends."""
    change, known = store.change(), store.records.all(tokens.TOKENS)
    for old, token in known.items():
        text = files.read_file(store.paths.key_dir / f"{token.name}.token") or b""
        new = tokens.digest(text.decode(errors="replace").strip().lstrip("\ufeff"))
        if text.strip() and not token.revoked_at and new not in known:
            change.put(tokens.TOKENS, old, structs.replace(token, revoked_at=change.stamp))
            change.put(tokens.TOKENS, new, structs.replace(token, created_at=change.stamp))
            change.event("token.rotated", "token", token.name, {"tier": token.tier, "operator": "restore"})
    store.stage(change)


def _move_in(staged: Paths, paths: Paths, is_same: bool) -> list[str]:
    """No daemon starts without `state.db`, so the old one goes first and the new one comes last."""
    aside, used = f"replaced-{copies.name_for(times.system_clock())}", []
    for folder in (staged.data_dir, staged.state_dir):
        _sync(folder)

    def set_aside(root: Path, old: Iterable[Path]) -> None:
        for path in old:
            files.make_folder(root / aside)
            path.rename(root / aside / path.name)
            used.append(str(root / aside))

    old_state = (path for path in paths.state_dir.iterdir() if not path.name.startswith((".", "replaced-")))
    set_aside(paths.state_dir, sorted(old_state, key=lambda path: path != paths.state_db))
    # An old keyring is not kept where it can be helped, since no erasure would reach it.
    count = _count_keys(paths.keyring_db)
    if paths.keyring_db.exists() and count and not (count > 0 and is_same):
        set_aside(paths.keyring_dir, list(paths.keyring_dir.glob("keyring.db*")))
    for path in paths.keyring_dir.glob("keyring.db*"):
        path.unlink()
    for path in list(staged.key_dir.iterdir()):
        present = paths.key_dir / path.name
        files.hand_over(path, like=present if present.exists() else paths.key_dir)
        if present.exists() and present.read_bytes() != path.read_bytes():
            set_aside(paths.key_dir, [present])
    set_aside(paths.data_dir, (it for it in (paths.catalog, paths.datasets) if next(copying.walk(it), None)))
    for folder in (paths.catalog, paths.datasets):
        shutil.rmtree(folder, ignore_errors=True)
    for folder in (staged.key_dir, staged.keyring_dir, staged.data_dir, staged.state_dir):
        for path in sorted(folder.iterdir(), key=lambda path: path == staged.state_db):
            path.replace(folder.parent / path.name)
        files.sync_path(folder.parent)
    return list(dict.fromkeys(used))


def _sync(folder: Path) -> None:
    fd = os.open(folder, os.O_RDONLY)
    try:
        files.sync_filesystem(fd)
    finally:
        os.close(fd)
