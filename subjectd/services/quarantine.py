"""Releasing a subject from quarantine: keep the damaged files, record the incident, and let the log go on."""

import hashlib

import msgspec
from msgspec import structs

from subjectd.evidence.subject import SubjectVerifier
from subjectd.formats import kinds
from subjectd.formats.canon import Json, canon
from subjectd.formats.chain import Authentic
from subjectd.formats.rows import GENESIS, Head, Signer, spelling
from subjectd.protocol.admin import QuarantineList, QuarantineRelease
from subjectd.protocol.errors import Conflict
from subjectd.protocol.ids import uuid7
from subjectd.services import manifests, seals
from subjectd.services.app import Call, operation
from subjectd.store import files
from subjectd.store.reader import Reader
from subjectd.store.store import QUARANTINES


@operation(QuarantineList, ["admin", "legal"], writes=False)
def list_quarantined(call: Call, request: QuarantineList) -> Json:
    parked, found = call.store.heads.parked(), call.store.records.all(QUARANTINES)
    return {
        "subjects": [
            {"candidate_id": subject, **structs.asdict(it), "parked_rows": parked.get(subject, 0)}
            for subject, it in sorted(found.items())
        ]
    }


@operation(QuarantineRelease, ["legal"])
async def release(call: Call, request: QuarantineRelease) -> Json:
    app, store, subject = call.app, call.store, request.candidate_id
    async with app.locks.hold(f"subject {subject}", seals.ROUND):
        manifests.despite_damage(store, subject)
        if not store.records.get(QUARANTINES, subject):
            problems = SubjectVerifier(Reader(store.paths), store.keys.macs).one(subject).problems
            if not problems:
                raise Conflict(f"{subject} is not quarantined, and its files verify")
            store.quarantine(subject, problems[0].detail)
        await app.writer.flush()
        # From here to the staging nothing yields, so no row can come between what is read and what is written.
        app.writer.commit_now()
        checked = SubjectVerifier(Reader(store.paths), store.keys.macs).one(subject)
        assert checked.head is not None
        incident, manifest = uuid7(), store.stored_manifest(subject)
        lines, intact = _mend(checked.rows + checked.parked, checked.head, store.signer)
        detail = {
            "incident_id": incident,
            "damage": sorted({problem.kind for problem in checked.problems} - {"quarantined"}),
            "rows_before": checked.head.rows,
            "root_before": checked.head.root,
            "rows_intact": intact,
            "rows_lost": max(0, checked.head.rows - len(lines)),
            "tree_size": seals.tree_size(app),  # Sealing may go on, though leaves before this may no longer match.
            "kept": _keep(call, subject, incident),
        }
        change = store.change(call.actor)
        change.restart(subject, b"".join(lines))
        manifests.save(change, manifest, kinds.RESUMED, request.reason, detail)
        change.event(
            "subject.released",
            "subject",
            subject,
            detail | {"reason": request.reason},
            audience="legal",
            subject=subject,
        )
        store.release(subject, change)
        await app.writer.flush()
    return detail


def _keep(call: Call, subject: str, incident: str) -> dict[str, str]:
    """Copy the files as they are into `kept/`, and return their hashes."""
    paths, hashes = call.store.paths, {}
    folder = paths.kept / subject / incident
    files.make_folder(folder)
    sources = {
        "manifest.json": paths.manifest(subject),
        "log.jsonl": paths.log(subject),
        "parked.jsonl": paths.parked_log(subject),
    }
    for name, source in sources.items():
        try:
            data = files.read_file(source)
        except (IsADirectoryError, PermissionError) as error:
            raise Conflict(f"{source.name} cannot be read ({error.strerror}); mend that first") from None
        if data is not None:
            files.write_file(folder / name, data)
            hashes[name] = hashlib.sha256(data).hexdigest()
    return hashes


def _mend(rows: list[Authentic], head: Head, signer: Signer) -> tuple[list[bytes], int]:
    """The new log, and how many of its rows are unchanged.

    It begins with the chain as far as that holds. Every other authentic row follows, chained anew and marked with
    the HMAC that it had.
    """
    left = {row.link.row_hmac: row for row in rows}
    following = {row.link.prev_chain_hash: row for row in rows}
    lines, root = list[bytes](), GENESIS
    while root != head.root and root in following:
        root = following[root].link.row_hmac
        lines.append(left.pop(root).line + b"\n")
    intact = len(lines)
    for row in sorted(left.values(), key=lambda row: row.link.ts) if root != head.root else ():
        body = msgspec.json.decode(row.line)
        body.update(recovered={"row_hmac": body.pop("row_hmac")}, prev_chain_hash=root)
        body.pop("key_id", None)
        if signer.key.key_id:
            body["key_id"] = signer.key.key_id
        root = spelling(root) + signer.mac(root, canon(body))
        lines.append(canon({**body, "row_hmac": root}) + b"\n")
    return lines, intact
