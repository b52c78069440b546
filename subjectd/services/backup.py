"""Making a backup, and the daemon's record of it. The copies are made by the command, outside the daemon's sandbox."""

import hashlib
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import msgspec
from msgspec import Struct

from subjectd.config.paths import Paths
from subjectd.config.settings import Config
from subjectd.evidence import copying
from subjectd.evidence.installation import Finding
from subjectd.formats import signing, times
from subjectd.formats.canon import Json, canon
from subjectd.protocol.operations import BackupRecord
from subjectd.services.app import App, Call, in_status, operation
from subjectd.services.compaction import SWAPS
from subjectd.services.datasets import DATASETS
from subjectd.services.retention import MARKS
from subjectd.store import copies, db, files, keys, pinning, rotation, snapshot
from subjectd.store.change import Change
from subjectd.store.copies import Destinations, Label
from subjectd.store.records import Records

# In a data copy: the signed summary, and the hash of every other file.
SUMMARY, HASHES = "backup.json", "sha256.json"
# In a key copy.
CONFIGURATION = "subjectd.toml"


class Summary(Struct, frozen=True):
    schema: str
    name: str
    made_at: str
    installation: str
    sha256: str  # Of the file of hashes.
    subjects: int
    rows: int
    events: int
    problems: list[Finding]
    not_copied: list[str]  # Datasets that are read in place, from the operator's own folders.


def make(config: Config, to: Destinations, clock: times.Clock = times.system_clock) -> tuple[Summary, int]:
    """Returns the summary, and how many old copies have expired. A damaged installation is copied, and says so."""
    paths = config.paths
    to.check(paths)
    with rotation.holding(paths.key_dir):
        loaded = keys.load(paths.key_dir)
        installation, now = loaded.fingerprints()[keys.INDEX_KEY], clock()
        earlier = copies.listed(to.keyring, "keyring", installation)
        everything = [*earlier, *copies.listed(to.data, "data", installation), *copies.listed(to.keys, "keys")]
        number = max((copy.label.number for copy in everything), default=0) + 1
        # The inner copy is finished first, so that there is never data without its keyring and keys.
        with (
            copies.drafting(to.data, Label("data", installation, now, number)) as data,
            copies.drafting(to.keyring, Label("keyring", installation, now, number)) as ring,
        ):
            target = copies.as_installation(data, ring, paths.key_dir)
            target.state_dir.mkdir(0o700)
            snapshot.take(paths, target)
            lists = [*(copy.path / paths.erasure_list.name for copy in earlier), paths.erasure_list]
            files.write_file(target.erasure_list, copies.merged_erasures(lists))
            summary = _fill(paths, loaded, target, copies.name_for(now), times.stamp(now))
            _copy_keys(config, to.keys, Label("keys", installation, now, number))
        return summary, _expire(to, summary, timedelta(days=config.settings.backup.keep_days))


def _fill(paths: Paths, loaded: keys.Keys, target: Paths, name: str, made_at: str) -> Summary:
    folder = target.data_dir.parent
    with closing(db.connect_readonly(target.state_db, live=False)) as state:
        records = Records(state)
        pinning.check(records, loaded)
        datasets, compacting = records.all(DATASETS), records.all(SWAPS)
    problems = copying.copy_files(paths, loaded, target)
    verdict, hashes, not_copied = copying.check(target, loaded), copying.hashes(folder), []
    for dataset in datasets.values():
        if not all(file.path.startswith("datasets/") for file in dataset.files):
            not_copied.append(dataset.name)
        elif dataset.name not in compacting and any(hashes.get(f"data/{f.path}") != f.sha256 for f in dataset.files):
            detail = f"a file of {dataset.name} is missing, edited, or was replaced while it was being copied"
            problems.append(Finding("dataset", None, None, "dataset_changed", detail))
    listing = msgspec.json.format(msgspec.json.encode(hashes), indent=1)
    summary = Summary(
        schema="subjectd_backup.v1",
        name=name,
        made_at=made_at,
        installation=loaded.fingerprints()[keys.INDEX_KEY],
        sha256=hashlib.sha256(listing).hexdigest(),
        subjects=verdict.subjects,
        rows=verdict.rows,
        events=verdict.events,
        problems=list(dict.fromkeys(problems + verdict.problems)),
        not_copied=not_copied,
    )
    (folder / HASHES).write_bytes(listing)
    (folder / SUMMARY).write_bytes(canon(signing.signed(loaded.signing, msgspec.to_builtins(summary))) + b"\n")
    return summary


def _copy_keys(config: Config, destination: Path, label: Label) -> None:
    """Only where something has changed since the last copy. Key copies never expire."""
    wanted = copies.key_files(config.paths.key_dir) | {CONFIGURATION: config.file.read_bytes()}
    for last in copies.listed(destination, "keys", label.installation)[-1:]:
        if copies.key_files(last.path) | {CONFIGURATION: files.read_file(last.path / CONFIGURATION)} == wanted:
            return
    with copies.drafting(destination, label) as folder:
        for name, content in wanted.items():
            files.write_file(folder / name, content, copies.key_mode(name), sync=False)
        keys.load(folder)


def read_summary(folder: Path) -> Summary | None:
    """Without checking its signature."""
    try:
        return msgspec.json.decode(files.read_file(folder / SUMMARY) or b"", type=Summary)
    except ValueError:
        return None


def _expire(to: Destinations, newest: Summary, keep: timedelta) -> int:
    """Damage that lasts must not push out the last copy from before it."""
    data = copies.listed(to.data, "data", newest.installation)
    rings = copies.listed(to.keyring, "keyring", newest.installation)
    spared = set()
    summaries = [summary for copy in data if (summary := read_summary(copy.path))]
    spared.update([to.data / it.name for it in summaries if not it.problems][-1:])
    sound = [it for it in summaries if all(found.part not in ("keyring", "store") for found in it.problems)]
    spared.update(to.keyring / it.name for it in sound[-1:])
    limit = times.parse(newest.made_at) - keep
    expired = [copy for copy in (*rings, *data) if copy.label.made_at < limit and copy.path not in spared]
    for copy in expired:
        copies.remove(copy)
    return len(expired)


def note(change: Change, record: BackupRecord) -> None:
    """Only a backup without problems counts as the last one."""
    metadata = {name: getattr(record, name) for name in ("sha256", "subjects", "rows", "problems")}
    change.event("backup.damaged" if record.problems else "backup.completed", "backup", record.name, metadata)
    if not record.problems:
        change.put(MARKS, "backup", change.stamp)


@operation(BackupRecord, ["admin"])
def record(call: Call, request: BackupRecord) -> Json:
    note(call.change, request)
    return {}


@in_status
def _status(app: App) -> Json:
    return {"last_backup_at": app.store.records.get(MARKS, "backup")}
