"""Making and changing manifests, and the status that follows from them."""

from datetime import datetime

from subjectd.config.core import Retention
from subjectd.formats import manifest as manifest_format
from subjectd.formats import times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Erased, Invalid, Tampered
from subjectd.store.change import Change
from subjectd.store.store import Store


def new(subject: str, now: datetime, retention: Retention) -> Json:
    """A manifest with the backfill defaults. Consent is never inferred."""
    created = times.stamp_seconds(now)
    return {
        "schema": manifest_format.SCHEMA,
        "candidate_id": subject,
        "created_at": created,
        "updated_at": created,
        "status": "pending_consent",
        "vertical": "unknown",
        "consent": {
            "general_pii": {"status": "pending_backfill_review", "version": "", "given_at": None},
            "biometric": {"status": "never_collected", "retention_until": None},
        },
        "retention": under_policy(retention, retention.default_policy, now),
        "datasets": [],
        "safe_views": [],
        "audit_log_path": manifest_format.log_path(subject),
    }


def under_policy(retention: Retention, policy: str, start: datetime) -> Json:
    if policy not in retention.policies:
        raise Invalid(f"there is no retention policy {policy}; the policies are {', '.join(retention.policies)}")
    until = times.add_years(start, retention.policies[policy])
    return {"general_pii_until": times.stamp_seconds(until), "policy": policy}


def moment(text: str, name: str) -> datetime:
    """A time from a request."""
    try:
        return times.parse(text)
    except ValueError:
        raise Invalid(f"{name} must be an ISO 8601 time, such as 2030-06-01T09:00:00Z") from None


def has_passed(text: object, now: datetime) -> bool:
    try:
        return isinstance(text, str) and times.parse(text) <= now
    except ValueError:
        return False


def consent(manifest: Json, scope: str) -> Json:
    """A scope's consent, for reading or changing. An adopted manifest may lack it."""
    missing = "never_collected" if scope == "biometric" else "pending_backfill_review"
    scopes = manifest["consent"] = manifest.get("consent") or {}
    found: Json = scopes.get(scope) or {"status": missing}
    scopes[scope] = found
    return found


def consent_now(manifest: Json, scope: str, now: datetime) -> str:
    """The consent's status, counting a deadline that has passed since it was given and since the last sweep."""
    state = consent(manifest, scope)
    deadline = state.get("retention_until") if scope == "biometric" else retained_until(manifest)
    if state["status"] == "given" and deadline and has_passed(deadline, now):
        given_after = state.get("given_at") and not has_passed(state["given_at"], times.parse(deadline))
        return "given" if given_after else "expired"
    return str(state["status"])


def retained_until(manifest: Json) -> str | None:
    until: str | None = (manifest.get("retention") or {}).get("general_pii_until")
    return until


def is_erased(manifest: Json) -> bool:
    return manifest.get("status") == "erased"


def status_of(manifest: Json, now: datetime) -> str:
    if is_erased(manifest):
        return "erased"
    if has_passed(retained_until(manifest), now):
        return "retention_expired"
    general = consent(manifest, "general_pii")["status"]
    return {"given": "active", "withdrawn": "withdrawn"}.get(general, "pending_consent")


def living(store: Store, subject: str) -> Json:
    """The checked manifest of a subject that is not erased."""
    manifest = store.manifest(subject)
    if is_erased(manifest):
        raise Erased(f"{subject} was erased")
    return manifest


def despite_damage(store: Store, subject: str) -> Json:
    """The manifest, from the store's own copy if the subject is quarantined: holds and erasure must still work."""
    try:
        return store.manifest(subject)
    except Tampered:
        return store.stored_manifest(subject)


def expire(manifest: Json, now: datetime) -> bool:
    """Bring consent and status up to the clock. Returns whether anything changed."""
    changed = False
    for scope in ("general_pii", "biometric"):
        state, status = consent(manifest, scope), consent_now(manifest, scope, now)
        changed, state["status"] = changed or state["status"] != status, status
    status = status_of(manifest, now)
    changed, manifest["status"] = changed or manifest.get("status") != status, status
    return changed


def save(change: Change, manifest: Json, kind: str, purpose: str, detail: Json | None = None) -> None:
    expire(manifest, change.now)
    manifest["updated_at"] = change.stamp[:19] + "Z"
    change.save(manifest, change.row(kind, purpose, detail=detail))
