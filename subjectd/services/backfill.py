"""The daemon's half of a backfill. The command reads the table, and sends its keys here."""

from collections import Counter

from subjectd.formats import kinds
from subjectd.formats.canon import Json
from subjectd.formats.dataset import Dataset, namesakes
from subjectd.protocol.datasets import BackfillBatch, BackfillCheck, BackfillFinish, SourceKey
from subjectd.protocol.errors import Invalid, Tampered
from subjectd.services import datasets, manifests, vault
from subjectd.services.app import Call, operation
from subjectd.services.pace import in_steps

PURPOSE = "backfill"


@operation(BackfillBatch, ["admin"])
async def batch(call: Call, request: BackfillBatch) -> Json:
    """Each key is stored whole or not at all, and sending it again changes nothing.

    Returns how many keys were `created`, `linked`, `unchanged`, `erased` or `quarantined`, and how many identity
    values were read back (`values_stored`) or could not be stored for want of consent (`values_refused`).
    """
    if len({key.candidate_id for key in request.keys}) != len(request.keys):
        raise Invalid("a batch must name each subject once")
    counts = Counter[str]()
    async for step in in_steps(call.app, request.keys):
        dataset = datasets.named(call.store, request.dataset)
        alike, loaded = namesakes(dataset, call.store.records.all(datasets.DATASETS).values()), []
        for key in step:
            outcome, manifest = _register(call, dataset, alike, key)
            counts[outcome] += 1
            if key.fields and manifest is not None:
                if vault.load(call, manifest, key.fields, PURPOSE):
                    loaded.append(key)
                else:
                    counts["values_refused"] += len(key.fields)
        await call.commit()
        for key in loaded:
            stored = vault.read(call.app, key.candidate_id, key.fields)
            counts["values_stored"] += sum(stored.get(name) == value for name, value in key.fields.items())
    names = ("created", "linked", "unchanged", "erased", "quarantined", "values_stored", "values_refused")
    return {name: counts[name] for name in names}


def _register(call: Call, dataset: Dataset, alike: list[str], key: SourceKey) -> tuple[str, Json | None]:
    store, change, subject = call.store, call.change, key.candidate_id
    if erased := datasets.erased_as(store, alike, key.key_value):
        if not datasets.is_tombstoned(store, dataset.name, key.key_value):
            datasets.tombstone(change, erased, dataset.name, dataset.key_column, key.key_value, "erased_before_import")
        return "erased", None
    if store.head(subject) is None:
        manifest = manifests.new(subject, change.now, call.app.settings.retention)
        datasets.link(store, manifest, dataset, key.key_value)
        change.save(manifest, change.row(kinds.CREATED, PURPOSE))
        return "created", manifest
    try:
        manifest = store.manifest(subject)
    except Tampered:
        return "quarantined", None
    if manifests.is_erased(manifest):
        datasets.tombstone(change, subject, dataset.name, dataset.key_column, key.key_value, "erased_before_import")
        return "erased", None
    if not datasets.link(store, manifest, dataset, key.key_value):
        return "unchanged", manifest
    manifests.save(change, manifest, kinds.LINKED, PURPOSE, {"dataset": dataset.name})
    return "linked", manifest


@operation(BackfillCheck, ["admin"], writes=False)
async def check(call: Call, request: BackfillCheck) -> Json:
    """The ids among `keys` that have neither a subject linked to their key nor a tombstone."""
    store, missing = call.store, []
    async for step in in_steps(call.app, request.keys):
        for subject, key in step:
            linked = store.head(subject) and datasets.is_linked(store.stored_manifest(subject), request.dataset, key)
            if not linked and not datasets.is_tombstoned(store, request.dataset, key):
                missing.append(subject)
    return {"missing": missing}


@operation(BackfillFinish, ["admin"])
async def finish(call: Call, request: BackfillFinish) -> Json:
    names = ("source_sha256", "rows", "keys", "created", "linked", "erased", "unusable", "missing")
    dataset = datasets.named(call.store, request.dataset)
    call.change.event("backfill.completed", "dataset", dataset.name, {name: getattr(request, name) for name in names})
    await call.commit()
    await call.app.writer.flush()
    call.store.shed()
    return {}
