"""Copying the catalog as of a snapshot of the store, and checking such a copy.

Logs only grow, and the heads hold each manifest, so a subject that has moved on can be set back to the snapshot. That
is done only after its live files have verified. Damaged ones are copied as they are, and named.
"""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from subjectd.config.paths import LOG_SUFFIX, MANIFEST_SUFFIX, Paths
from subjectd.evidence import installation
from subjectd.evidence.installation import Finding, Verdict, finding, subjects_on_disk
from subjectd.evidence.subject import SubjectVerifier
from subjectd.formats import erasure, ledger, manifest
from subjectd.store import db, files, keyring, snapshot
from subjectd.store.heads import Heads
from subjectd.store.keys import MASTER_KEY, Keys
from subjectd.store.reader import Reader


def copy_files(paths: Paths, keys: Keys, target: Paths) -> list[Finding]:
    """`target` holds the snapshot already. Returns the damage found in the live files."""
    for folder in (target.subjects, target.ledger, target.parked, target.datasets):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    with closing(db.connect_readonly(target.heads_db, live=False)) as index:
        problems = _copy_subjects(paths, keys, target, Heads(index)) + _copy_ledger(paths, target, Heads(index))
    for folder, copy in ((paths.catalog, target.catalog), (paths.datasets, target.datasets)):
        for name in walk(folder, skip=("subjects", "ledger") if folder == paths.catalog else ()):
            (copy / name).parent.mkdir(0o700, parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                shutil.copyfile(folder / name, copy / name)
    return problems


def walk(folder: Path, skip: tuple[str, ...] = ()) -> Iterator[str]:
    """The plain files under a folder, by relative path. Links are not followed: the copy may be made by root."""
    for entry in os.scandir(folder) if folder.is_dir() else ():
        if entry.is_dir(follow_symlinks=False) and entry.name not in skip:
            yield from (f"{entry.name}/{name}" for name in walk(Path(entry.path)))
        elif entry.is_file(follow_symlinks=False) and not (entry.name[0] == "." and entry.name.endswith(".draft")):
            yield entry.name


def _copy_subjects(paths: Paths, keys: Keys, target: Paths, heads: Heads) -> list[Finding]:
    source, frozen, doubtful = f"{paths.subjects}/", heads.frozen(), []
    for subject in sorted(subjects_on_disk(paths) | set(heads.ids())):
        head, (data, log) = heads.get(subject), _read(source + subject)
        parts = manifest.split(data or b"", head.manifest_sha) if head else None
        if head and parts and parts[0] == head.root and len(log or b"") == head.size and subject not in frozen:
            _write(target, subject, data, log)
        else:
            doubtful.append(subject)
    problems: list[Finding] = []
    for checked in SubjectVerifier(Reader(paths), keys.macs).many(doubtful):
        subject = checked.subject
        head, (data, log) = heads.get(subject), _read(source + subject)
        problems += (finding("subject", subject, problem) for problem in checked.problems)
        if checked.problems or subject in frozen:
            _write(target, subject, data, log)
            if parked := _read_plain(paths.parked_log(subject)):
                target.parked_log(subject).write_bytes(parked)
        elif head:
            body = heads.manifest(subject) or b""
            _write(target, subject, manifest.file_bytes(body, head.root), (log or b"")[: head.size])
    return problems


def _read(base: str) -> tuple[bytes | None, bytes | None]:
    return _read_plain(base + MANIFEST_SUFFIX), _read_plain(base + LOG_SUFFIX)


def _read_plain(path: str | Path) -> bytes | None:
    try:
        return None if os.path.islink(path) else files.read_file(path)
    except (IsADirectoryError, BlockingIOError):
        return None


def _write(target: Paths, subject: str, data: bytes | None, log: bytes | None) -> None:
    for suffix, content in ((MANIFEST_SUFFIX, data), (LOG_SUFFIX, log)):
        if content is not None:
            with open(f"{target.subjects}/{subject}{suffix}", "wb") as file:
                file.write(content)


def _copy_ledger(paths: Paths, target: Paths, heads: Heads) -> list[Finding]:
    problems, settled = installation.verify_ledger(paths).problems, heads.settled()
    last = ledger.file_name(settled.events)
    for name in walk(paths.ledger):
        if problems or name <= last:
            shutil.copyfile(paths.ledger / name, target.ledger / name)
        if name == last and not problems:
            os.truncate(target.ledger / name, settled.ledger_size)
    return problems


def check(paths: Paths, keys: Keys) -> Verdict:
    """Verify a copy that no daemon uses: its databases, subjects, ledger and keyring. It may have no subject."""
    databases = sorted({*paths.state_dir.glob("*.db"), paths.state_db, paths.heads_db, paths.keyring_db})
    if damaged := {path.name: why for path in databases if (why := snapshot.damage(path))}:
        return Verdict(problems=[Finding("store", None, None, "database", f"{k}: {v}") for k, v in damaged.items()])
    verdict = installation.verify(paths, keys.macs)
    verdict.problems = [found for found in verdict.problems if found.kind != "empty"] + _check_keyring(paths, keys)
    return verdict


def _check_keyring(paths: Paths, keys: Keys) -> list[Finding]:
    wrappings = [keyring.wrapping_key(master) for master in (keys.master, *keys.retired_secrets(MASTER_KEY))]
    erased = erasure.parse_list(files.read_file(paths.erasure_list) or b"").values()
    with closing(db.connect_readonly(paths.keyring_db, live=False)) as ring:
        found = [(context, keyring.unwrap(wrappings, context, wrapped)) for _, context, wrapped in keyring.live(ring)]
    covered = {tuple(context.decode().split()[:2]) for context, secret in found if secret}
    covered |= {(it.candidate_id, scope) for it in erased for scope in erasure.KEY_SCOPES[it.scope]}
    with closing(db.connect_readonly(paths.state_db, live=False)) as state:
        missing = sum(box not in covered for box in state.execute("SELECT subject, scope FROM identity"))
    counts = {
        "keys do not open under the master key": sum(secret is None for _, secret in found),
        "sets of identity fields have no key": missing,
    }
    return [Finding("keyring", None, None, "key_missing", f"{count} {what}") for what, count in counts.items() if count]


def hashes(folder: Path) -> dict[str, str]:
    found = {}
    for name in sorted(walk(folder)):
        with open(f"{folder}/{name}", "rb", buffering=0) as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found
