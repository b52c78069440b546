"""Purposes: which tier may read or write which fields, how fast, and how often in a day."""

import time
from collections.abc import Collection
from typing import Literal

from msgspec import Struct, structs

from subjectd.formats.canon import Json
from subjectd.protocol.errors import Forbidden, NotFound, RateLimited
from subjectd.protocol.lifecycle import PurposeList, PurposeRevoke, PurposeSet
from subjectd.services.app import App, Call, operation
from subjectd.store.change import Change
from subjectd.store.records import Kind


class Purpose(Struct, frozen=True):
    name: str
    version: int
    tier: str
    read: list[str]
    write: list[str]
    per_second: int
    daily_cap: int
    revoked_at: str | None = None


class Booking(Struct, frozen=True):
    day: str
    uses: int


PURPOSES = Kind("purpose", Purpose)
BOOKINGS = Kind("booking", Booking)

_ORDINARY = ["name", "email", "phone", "address", "ssn", "dob"]
INITIAL = [
    Purpose("fill_validation", 1, "service", ["name"], [], 100_000, 10_000_000),
    Purpose("intake", 1, "service", [], _ORDINARY, 100_000, 10_000_000),
    Purpose("legal_request", 1, "legal", _ORDINARY, [], 100, 10_000),
]


def define(change: Change, purpose: Purpose) -> None:
    """Store a version. The ledger keeps every one, so that a row's version can be looked up."""
    change.put(PURPOSES, purpose.name, purpose)
    change.event(
        "purpose.revoked" if purpose.revoked_at else "purpose.set", "purpose", purpose.name, structs.asdict(purpose)
    )


@operation(PurposeSet, ["admin"])
def set_purpose(call: Call, request: PurposeSet) -> Json:
    known = call.store.records.get(PURPOSES, request.name)
    version = known.version + 1 if known else 1
    purpose = Purpose(
        request.name, version, request.tier, request.read, request.write, request.per_second, request.daily_cap
    )
    define(call.change, purpose)
    return structs.asdict(purpose)


@operation(PurposeRevoke, ["admin", "legal"])
def revoke(call: Call, request: PurposeRevoke) -> Json:
    known = call.store.records.get(PURPOSES, request.name)
    if known is None:
        raise NotFound(f"there is no purpose {request.name}")
    if not known.revoked_at:
        define(call.change, structs.replace(known, revoked_at=call.change.stamp))
    return {"name": known.name, "version": known.version}


@operation(PurposeList, ["admin", "legal"], writes=False)
def list_purposes(call: Call, request: PurposeList) -> Json:
    return {"purposes": list(call.store.records.all(PURPOSES).values())}


def allowing(call: Call, name: str, access: Literal["read", "write"], fields: Collection[str]) -> Purpose:
    """The purpose, if it lets this caller at every one of the fields."""
    purpose = call.store.records.get(PURPOSES, name)
    if purpose is None or purpose.revoked_at:
        raise Forbidden(f"the purpose {name} is {'revoked' if purpose else 'not defined'}")
    if purpose.tier != call.token.tier:
        raise Forbidden(f"the purpose {name} is for the {purpose.tier} tier")
    allowed = purpose.read if access == "read" else purpose.write
    if beyond := [field for field in fields if field not in allowed]:
        raise Forbidden(f"the purpose {name} may not {access} {', '.join(beyond)}")
    return purpose


def _buckets(app: App) -> dict[str, tuple[float, float]]:
    """For each purpose: what is left of one second's allowance, and when that was so."""
    return {}


def spend(call: Call, purpose: Purpose, uses: int = 1) -> None:
    """Count uses against the purpose's rate and daily cap, or raise."""
    buckets, now = call.app.shared(_buckets), time.monotonic()
    left, since = buckets.get(purpose.name, (purpose.per_second, now))
    left = min(purpose.per_second, left + (now - since) * purpose.per_second)
    # A request for more than a second's allowance passes when the bucket is full, and leaves it in debt.
    if left < min(uses, purpose.per_second):
        raise RateLimited(f"the purpose {purpose.name} allows {purpose.per_second} uses a second")
    spend_daily(call, f"purpose {purpose.name}", purpose.daily_cap, uses)
    buckets[purpose.name] = left - uses, now


def _used(app: App) -> dict[tuple[str, str], int]:
    """The exact count for each name and day, where this daemon has it."""
    return {}


def spend_daily(call: Call, name: str, cap: int, uses: int = 1) -> None:
    """Uses are booked on disk ahead, a thousandth of the cap at a time. A restart forfeits the rest of a booking."""
    day, counts, stored = call.change.stamp[:10], call.app.shared(_used), call.store.records.get(BOOKINGS, name)
    booked = stored.uses if stored and stored.day == day else 0
    used = min(booked, counts.get((name, day), booked)) + uses
    if used > cap:
        raise RateLimited(f"the daily cap of {cap} for the {name} is used up until 00:00 UTC")
    if used > booked:
        call.change.put(BOOKINGS, name, Booking(day, used + cap // 1000))
    counts[name, day] = used
