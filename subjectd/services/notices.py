"""Notices of legal-tier actions: signed and queued here, and sent by `subjectd deliver`.

They are numbered records that are never loaded as a whole. Each channel has a cursor.
"""

import hashlib
import secrets
from collections.abc import Sequence

import msgspec
from msgspec import Struct

from subjectd.evidence.report_check import NOTICE
from subjectd.formats import signing
from subjectd.formats.canon import Json, canon
from subjectd.protocol.errors import NotFound
from subjectd.protocol.seals import NoticeDelivered, NoticeList, NoticePending
from subjectd.services.app import App, Call, in_status, operation
from subjectd.store.records import Kind
from subjectd.store.store import Store

_PAGE = 200


class Queued(Struct, frozen=True):
    number: int
    notice: Json  # What leaves the machine.
    action: Json  # What its hash stands for. The salt in it keeps a reader of notices from guessing subjects.


NOTICES = Kind("notice", Queued)
CURSORS = Kind("notice_cursor", int)


def _name(number: int) -> str:
    return f"{number:015d}"


def _count(store: Store) -> int:
    return int(store.db.execute("SELECT max(name) FROM records WHERE kind = ?", (NOTICES.name,)).fetchone()[0] or 0)


def _after(store: Store, number: int) -> list[Queued]:
    query = "SELECT body FROM records WHERE kind = ? AND name > ? ORDER BY name LIMIT ?"
    rows = store.db.execute(query, (NOTICES.name, _name(number), _PAGE))
    return [msgspec.json.decode(body, type=Queued) for (body,) in rows]


def queue(call: Call, event: str, accessor: str, subjects: Sequence[str] = ()) -> None:
    """Add a notice to the call's change, which must be staged before another is queued."""
    store, change = call.store, call.change
    number = _count(store) + 1
    action = {
        "number": number,
        "event": event,
        "time": change.stamp,
        "token": call.token.name,
        # An id that nobody registered may be a name typed into the wrong place.
        "subjects": [subject for subject in subjects if store.head(subject)],
        "ledger_hash": store.ledger_head.hash,
        "salt": secrets.token_hex(16),
    }
    digest = hashlib.sha256(canon(action)).hexdigest()
    notice = {"schema": NOTICE, "event": event, "time": change.stamp, "accessor": accessor, "hash": digest}
    change.put(NOTICES, _name(number), Queued(number, signing.signed(store.keys.signing, notice), action))


def _delivered(store: Store, channel: str) -> int:
    return store.records.get(CURSORS, channel) or 0


@operation(NoticePending, ["admin"], writes=False)
def pending(call: Call, request: NoticePending) -> Json:
    found = _after(call.store, _delivered(call.store, request.channel))
    return {"notices": [{"number": queued.number, "notice": queued.notice} for queued in found]}


@operation(NoticeDelivered, ["admin"])
def delivered(call: Call, request: NoticeDelivered) -> Json:
    if request.number > _count(call.store):
        raise NotFound(f"there is no notice {request.number}")
    call.change.put(CURSORS, request.channel, max(request.number, _delivered(call.store, request.channel)))
    return {}


@operation(NoticeList, ["legal"], writes=False)
def list_notices(call: Call, request: NoticeList) -> Json:
    found = _after(call.store, request.after)
    return {"notices": found, "next": found[-1].number if len(found) == _PAGE else None}


@in_status
def _status(app: App) -> Json:
    """Without a channel nothing waits, though notices are kept for one that is configured later."""
    count = _count(app.store)
    slowest = min((_delivered(app.store, channel) for channel in app.settings.notices.channels), default=count)
    return {"notices_waiting": count - slowest}
