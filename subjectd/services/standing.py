"""Changes to a subject short of erasure: lawful basis, groups, restriction and unlinking."""

from subjectd.formats import kinds, times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import NotFound
from subjectd.protocol.lifecycle import SubjectRestrict, SubjectUnlink, SubjectUpdate
from subjectd.services import datasets, holds, manifests, privacy_events
from subjectd.services.app import Call, operation


@operation(SubjectUpdate, ["service", "admin"])
def update(call: Call, request: SubjectUpdate) -> Json:
    manifest = manifests.living(call.store, request.candidate_id)
    names = ("eu_resident", "lawful_basis", "transfer_mechanism")
    changes = {name: value for name in names if (value := getattr(request, name)) not in (None, manifest.get(name))}
    groups = sorted(set(request.groups) - set(holds.groups_of(call.store, request.candidate_id)))
    for group in groups:
        holds.tag(call.change, request.candidate_id, group)
    if changes or groups:
        detail = changes | ({"groups": groups} if groups else {})
        manifests.save(call.change, manifest | changes, kinds.CHANGED, "subject_update", detail)
    return {}


@operation(SubjectRestrict, ["admin", "legal"])
def restrict(call: Call, request: SubjectRestrict) -> Json:
    """Services can then neither read nor write the subject's fields. Nothing is destroyed."""
    subject, change = request.candidate_id, call.change
    manifest = manifests.living(call.store, subject)
    if request.restricted != ("restricted_at" in manifest):
        if request.restricted:
            manifest["restricted_at"] = times.stamp_seconds(change.now)
            privacy_events.add(change, privacy_events.RESTRICTED, "restriction", subject, reason=request.reason)
        else:
            del manifest["restricted_at"]
            change.event("subject.unrestricted", "subject", subject, {"reason": request.reason}, subject=subject)
        manifests.save(change, manifest, kinds.CHANGED, request.reason, {"restricted": request.restricted})
    return {"restricted": request.restricted}


@operation(SubjectUnlink, ["admin", "legal"])
def unlink(call: Call, request: SubjectUnlink) -> Json:
    """The rows stay in the dataset, and no longer count as this subject's."""
    subject, change = request.candidate_id, call.change
    manifest = manifests.living(call.store, subject)
    holds.refuse_if_held(call.store, subject)
    links = manifest.get("datasets") or []
    manifest["datasets"] = [link for link in links if link["name"] != request.dataset]
    if manifest["datasets"] == links:
        raise NotFound(f"{subject} is not linked to {request.dataset}")
    gone = {
        view.name for view in call.store.records.all(datasets.VIEWS).values() if view.base_dataset == request.dataset
    }
    manifest["safe_views"] = [name for name in manifest.get("safe_views") or () if name not in gone]
    privacy_events.add(
        change, privacy_events.UNLINKED, "unlink", subject, reason=request.reason, artifact_ref=request.dataset
    )
    if not manifest["datasets"]:
        manifest["orphaned_at"] = times.stamp_seconds(change.now)
        privacy_events.add(change, privacy_events.ORPHANED, "unlink", subject)
    manifests.save(change, manifest, kinds.UNLINKED, request.reason, {"dataset": request.dataset})
    return {"orphaned": not manifest["datasets"]}
