"""Creating, reading and listing subjects."""

from contextlib import closing

import msgspec

from subjectd.config.paths import Paths
from subjectd.formats import kinds, times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Conflict, Erased, Invalid
from subjectd.protocol.ids import uuid7
from subjectd.protocol.subjects import SubjectCreate, SubjectGet, SubjectList
from subjectd.services import datasets, manifests
from subjectd.services.app import App, Call, operation
from subjectd.store import db


def register(call: Call, subject: str, purpose: str) -> Json:
    """Create a subject that a record names and nobody has registered."""
    manifest = manifests.new(subject, call.change.now, call.app.settings.retention)
    manifests.save(call.change, manifest, kinds.CREATED, purpose)
    return manifest


@operation(SubjectCreate, ["service", "admin"])
def create(call: Call, request: SubjectCreate) -> Json:
    subject, now, retention = request.candidate_id or uuid7(), call.change.now, call.app.settings.retention
    if call.store.head(subject):
        if manifests.is_erased(call.store.stored_manifest(subject)):
            raise Erased(f"{subject} was erased, and an erased id is never used again")
        raise Conflict(f"the subject {subject} exists already")
    manifest = manifests.new(subject, now, retention)
    manifest["vertical"] = request.vertical
    manifest["consent"]["general_pii"]["status"] = "pending_first_contact"
    if request.retention_policy and request.retention_until:
        raise Invalid("give retention_until or retention_policy, not both")
    if request.retention_policy:
        manifest["retention"] = manifests.under_policy(retention, request.retention_policy, now)
    if request.retention_until is not None:
        until = times.stamp_seconds(manifests.moment(request.retention_until, "retention_until"))
        manifest["retention"] = {"general_pii_until": until, "policy": "custom"}
    for name in ("eu_resident", "lawful_basis", "transfer_mechanism"):
        if getattr(request, name) is not None:
            manifest[name] = getattr(request, name)
    for link in request.datasets:
        datasets.add_link(call.store, manifest, link)
    # An overdue subject is marked by the sweep, which is what puts it before a reviewer.
    call.change.save(manifest, call.change.row(kinds.CREATED, "subject_create"))
    return {"candidate_id": subject}


@operation(SubjectGet, ["admin", "legal"], writes=False)
def get(call: Call, request: SubjectGet) -> Json:
    return call.store.manifest(request.candidate_id)


@operation(SubjectList, ["admin", "legal"], writes=False)
async def list_subjects(call: Call, request: SubjectList) -> Json:
    where = "(?1 IS NULL OR body ->> '$.status' = ?1) AND (?2 IS NULL OR body ->> '$.vertical' = ?2)"
    found, after = await page(call.app, where, (request.status, request.vertical), request.after, request.limit)
    return {"subjects": [summary(manifest) for manifest in found], "next": after}


async def page(
    app: App, where: str, values: tuple[object, ...], after: str | None, limit: int
) -> tuple[list[Json], str | None]:
    """Manifests in the order of their ids, and the id to go on after if there are more."""
    await app.writer.flush()
    query = f"SELECT body FROM manifests WHERE ({where}) AND id > ? ORDER BY id LIMIT ?"
    bodies = await app.workers.run(select, app.store.paths, query, (*values, after or "", limit + 1))
    found = [msgspec.json.decode(body) for body in bodies[:limit]]
    return found, found[-1]["candidate_id"] if len(bodies) > limit else None


def summary(manifest: Json) -> Json:
    return {
        "candidate_id": manifest["candidate_id"],
        "status": manifest.get("status"),
        "vertical": manifest.get("vertical"),
        "consent": manifests.consent(manifest, "general_pii")["status"],
        "retention_until": manifests.retained_until(manifest),
    }


def select(paths: Paths, query: str, values: tuple[object, ...]) -> list[str]:
    """One column from the copies of the settled manifests. It may scan them all, so run it in a worker."""
    with closing(db.connect_readonly(paths.heads_db)) as index:
        return [value for (value,) in index.execute(query, values)]
