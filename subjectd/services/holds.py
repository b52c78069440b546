"""Legal holds, on a subject or on everyone who is or will be tagged with a group."""

from msgspec import Struct, structs

from subjectd.formats import kinds
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Conflict, Held, NotFound
from subjectd.protocol.ids import uuid7
from subjectd.protocol.lifecycle import HoldLift, HoldList, HoldPlace, HoldRequest
from subjectd.services import datasets, manifests
from subjectd.services.app import App, Call, in_status, operation
from subjectd.store.change import Change
from subjectd.store.records import Kind
from subjectd.store.store import Store

# Held from the check for holds to the end of a destruction, and by `hold.place`. A hold that is acknowledged has
# therefore either stopped a destruction or come wholly after it.
DESTRUCTION = "destruction"


class Hold(Struct, frozen=True):
    hold_id: str
    candidate_id: str | None
    group: str | None
    reason: str
    placed_at: str
    lifted_at: str | None = None


HOLDS = Kind("hold", Hold)


def tag(change: Change, subject: str, group: str) -> None:
    """The group "" stands for decisions that named none."""
    change.execute(
        "INSERT INTO members VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET last = ?3", subject, group, change.stamp
    )


def groups_of(store: Store, subject: str) -> list[str]:
    return [
        name for (name,) in store.db.execute("SELECT name FROM members WHERE subject = ? AND name != ''", (subject,))
    ]


def active(store: Store) -> list[Hold]:
    return [hold for hold in store.records.all(HOLDS).values() if not hold.lifted_at]


def on(store: Store, subject: str) -> list[Hold]:
    holds = active(store)
    groups = groups_of(store, subject) if any(hold.group for hold in holds) else []
    return [hold for hold in holds if hold.candidate_id == subject or hold.group in groups]


def held_keys(store: Store, dataset: str) -> set[str]:
    """The keys of a dataset that belong to a held subject, by a link or by a tombstone."""
    subjects = set()
    for hold in active(store):
        members = store.db.execute("SELECT subject FROM members WHERE name = ?", (hold.group,))
        subjects |= {hold.candidate_id} if hold.candidate_id else {subject for (subject,) in members}
    links = (link for subject in subjects for link in datasets.links(store, store.stored_manifest(subject)))
    linked = {str(link["key_value"]) for link in links if link["name"] == dataset}
    return linked | {key for key, subject in datasets.tombstoned(store, dataset) if subject in subjects}


def refuse_if_held(store: Store, subject: str) -> None:
    if holds := on(store, subject):
        names = ", ".join(hold.reason + (f" (group {hold.group})" if hold.group else "") for hold in holds)
        raise Held(f"{subject} is under a legal hold: {names}")


def _placed_on(store: Store, request: HoldRequest) -> list[Hold]:
    target = request.candidate_id, request.group
    return [hold for hold in store.records.all(HOLDS).values() if (hold.candidate_id, hold.group) == target]


@operation(HoldPlace, ["legal"])
async def place(call: Call, request: HoldPlace) -> Json:
    """Placing a hold again with the same reason changes nothing."""
    async with call.app.locks.hold(DESTRUCTION):
        same = (
            hold for hold in _placed_on(call.store, request) if hold.reason == request.reason and not hold.lifted_at
        )
        hold = next(same, None)
        if hold is None:
            hold = Hold(uuid7(), request.candidate_id, request.group, request.reason, call.change.stamp)
            _record(call, hold, request.reason)
        await call.commit()
    return _described(call.store, hold)


@operation(HoldLift, ["legal"])
def lift(call: Call, request: HoldLift) -> Json:
    """Lifts the hold with this id, else the one placed with this reason, else the only one."""
    placed = _placed_on(call.store, request)
    named = [
        hold
        for hold in placed
        if request.hold_id == hold.hold_id or (not request.hold_id and hold.reason == request.reason)
    ]
    chosen = [hold for hold in (named if named or request.hold_id else placed) if not hold.lifted_at]
    if not chosen:
        raise NotFound("there is no such hold in force; `subjectd hold list` shows them")
    if len(chosen) > 1:
        reasons = ", ".join(hold.reason for hold in chosen)
        raise Conflict(f"several holds are in force ({reasons}); name one by its reason or with --hold-id")
    lifted = structs.replace(chosen[0], lifted_at=call.change.stamp)
    _record(call, lifted, request.reason)
    others = on(call.store, request.candidate_id) if request.candidate_id else [h for h in placed if not h.lifted_at]
    return {**structs.asdict(lifted), "remaining": len(others) - 1}


def _record(call: Call, hold: Hold, reason: str) -> None:
    change, subject = call.change, hold.candidate_id
    if subject is not None:
        manifest = manifests.despite_damage(call.store, subject)
        others = [it for it in manifest.get("holds") or () if it != hold.hold_id]
        manifest["holds"] = others if hold.lifted_at else [*others, hold.hold_id]
        kind = kinds.HOLD_LIFTED if hold.lifted_at else kinds.HOLD_PLACED
        manifests.save(change, manifest, kind, reason, {"hold_id": hold.hold_id})
    change.put(HOLDS, hold.hold_id, hold)
    event, metadata = "hold.lifted" if hold.lifted_at else "hold.placed", {"reason": reason, "group": hold.group}
    change.event(event, "hold", hold.hold_id, metadata, audience="legal", subject=subject)


def _described(store: Store, hold: Hold) -> Json:
    members = store.db.execute("SELECT count(*) FROM members WHERE name = ?", (hold.group,)).fetchone()[0]
    return {**structs.asdict(hold), "subjects": members if hold.group else 1}


@operation(HoldList, ["legal"], writes=False)
def list_holds(call: Call, request: HoldList) -> Json:
    return {"holds": [_described(call.store, hold) for hold in active(call.store)]}


@in_status
def _status(app: App) -> Json:
    return {"holds": len(active(app.store))}
