"""What every legal-tier request passes before its handler: the limits of a grant, and the notice."""

from subjectd.protocol.base import Request
from subjectd.protocol.errors import Forbidden, RateLimited
from subjectd.protocol.legal import Scope
from subjectd.services import notices, purposes
from subjectd.services.app import Call

# These release nothing about a person and change no evidence, so they need no grant, notice or seal.
ROUTINE = frozenset(
    {"status", "metrics", "flush", "seal.run", "seal.list", "anchor.record", "legal.status"}
    | {"token.list", "purpose.list", "template.list", "dataset.list"}
)
# The commands for these ask for a preview first.
_PREVIEWED = {"subject.erase", "review.approve"}


def is_grantable(name: str) -> bool:
    """A granted token must not be able to make access that outlives it."""
    return not name.startswith(("token.", "legal."))


def admit(call: Call, name: str) -> None:
    """Stage the notice ahead of the action, so that no commit holds any of the action without it."""
    granted, subjects = call.token.grant, _subjects(call.request)
    accessor = "token_file" if granted is None else "two_person_emergency" if granted.emergency else "two_person"
    try:
        if granted:
            _check(call, granted.scope, name, subjects)
            purposes.spend_daily(call, f"token {call.token.name}", granted.scope.daily_cap)
    except (Forbidden, RateLimited) as error:
        metadata = {"operation": name, "refusal": error.code}
        call.change.event("legal.refused", "token", call.token.name, metadata, audience="legal")
        notices.queue(call, "legal.refused", accessor, subjects)
        call.refuse(error)
    if not name.startswith("legal."):  # A challenge changes nothing, and an answered one queues its own notice.
        notices.queue(call, name, accessor, subjects)
    call.stage()


def _subjects(request: Request) -> list[str]:
    named = [getattr(request, "candidate_id", None), getattr(request, "subject_id", None)]
    return [subject for subject in (*named, *(getattr(request, "candidate_ids", None) or ())) if subject]


def _check(call: Call, scope: Scope, name: str, subjects: list[str]) -> None:
    """Whatever the signers did not name is refused."""
    names = {name, *_PREVIEWED} if name == "erasure.preview" else {name}
    if names.isdisjoint(scope.unlimited):
        if names.isdisjoint(scope.operations):
            raise Forbidden(f"the grant does not cover {name}")
        if not subjects:
            raise Forbidden(f"the grant covers {name} only for its named subjects, and this request names none")
        if not set(subjects) <= set(scope.subjects):
            raise Forbidden("the grant does not cover this subject")
    if getattr(call.request, "purpose", scope.purpose) != scope.purpose:
        raise Forbidden(f"the grant is for the purpose {scope.purpose}")
    if not set(getattr(call.request, "fields", ())) <= set(scope.fields):
        raise Forbidden(f"the grant covers only these fields: {', '.join(scope.fields) or 'none'}")
    purposes.allowing(call, scope.purpose, "read", ())
