"""Identity fields, encrypted under each subject's own keys, and the consent that they need."""

from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from functools import lru_cache
from typing import Literal

import msgspec

from subjectd.formats import kinds, sealed
from subjectd.formats.canon import Json
from subjectd.protocol.errors import ConsentError, Tampered, TooLarge
from subjectd.services import holds, manifests
from subjectd.services.app import App, Call
from subjectd.store.store import Store
from subjectd.text.screen import key_words

SCOPES = ("identity", "biometric")
MAX_BYTES = 4 * 1024 * 1024
_SUPERSEDED = ""  # No field can have this name.

FieldClass = Literal["ordinary", "health", "biometric"]


def _classifier(app: App) -> Callable[[str], FieldClass]:
    settings = app.settings.identity

    @lru_cache(4096)
    def classify(field: str) -> FieldClass:
        words = f"_{'_'.join(key_words(field))}_"
        if any(f"_{word}_" in words for word in settings.biometric_words):
            return "biometric"
        return "health" if any(f"_{word}_" in words for word in settings.health_words) else "ordinary"

    return classify


def classes(app: App, fields: Iterable[str]) -> set[FieldClass]:
    return set(map(app.shared(_classifier), fields))


def check_consent(manifest: Json, needed: Collection[FieldClass], now: datetime) -> None:
    """Raise unless a service may use fields of these classes."""
    general = manifests.consent_now(manifest, "general_pii", now)
    if general in ("withdrawn", "expired"):
        raise ConsentError(f"the subject's consent is {general}")
    if manifest.get("restricted_at"):
        raise ConsentError("the use of this subject's data is restricted")
    if manifest.get("eu_resident") and not manifest.get("lawful_basis"):
        raise ConsentError("the subject is an EU resident, and no lawful basis is recorded")
    if "health" in needed and general != "given":
        raise ConsentError(f"health fields need consent that was given, and it is {general}")
    if "biometric" in needed and (biometric := manifests.consent_now(manifest, "biometric", now)) != "given":
        raise ConsentError(f"biometric fields need biometric consent that was given, and it is {biometric}")


def open_scope(store: Store, subject: str, scope: str) -> Json:
    fields = _open_box(store, subject, scope)
    fields.pop(_SUPERSEDED, None)
    return fields


def superseded(store: Store, subject: str, names: Collection[str]) -> list[Json]:
    """The values of these fields that were replaced or removed while the subject was under a hold."""
    kept = (value for scope in SCOPES for value in _open_box(store, subject, scope).get(_SUPERSEDED, ()))
    return [value for value in kept if value["field"] in names]


def _open_box(store: Store, subject: str, scope: str) -> Json:
    found = store.db.execute("SELECT box FROM identity WHERE subject = ? AND scope = ?", (subject, scope)).fetchone()
    if found is None:
        return {}
    key = store.keyring.get(subject, scope)
    try:
        fields: Json = msgspec.json.decode(
            sealed.decrypt(key.secret if key else b"", found[0], _context(subject, scope))
        )
    except ValueError:
        raise Tampered(f"the {scope} fields of {subject} do not open; restore the newest copy of the keyring") from None
    return fields


def read(app: App, subject: str, names: Collection[str]) -> Json:
    """Those of the fields that are stored. The caller checks the purpose and writes the row."""
    stored = open_scope(app.store, subject, "identity")
    # A field stays under the key that it was written with, even if its class is configured otherwise later.
    if not all(name in stored for name in names):
        stored |= open_scope(app.store, subject, "biometric")
    return {name: stored[name] for name in names if name in stored}


def write(call: Call, manifest: Json, fields: Json) -> bool:
    """Add or replace fields, with None removing one. Returns whether anything changed."""
    subject, classify = manifest["candidate_id"], call.app.shared(_classifier)
    check_consent(manifest, classes(call.app, fields) - {"health"}, call.change.now)
    updates = {}
    for scope in SCOPES:
        before = _open_box(call.store, subject, scope)
        own = {
            name: value for name, value in fields.items() if (classify(name) == "biometric") == (scope == "biometric")
        }
        after = {name: value for name, value in before.items() if name not in fields}
        after |= {name: value for name, value in own.items() if value is not None}
        if after != before:
            lost = [name for name in fields if name in before and before[name] != fields[name]]
            # Refusing would tell a service of the hold, so the old values are kept for counsel instead.
            if lost and holds.on(call.store, subject):
                kept = [{"field": name, "value": before[name], "until": call.change.stamp} for name in lost]
                after[_SUPERSEDED] = [*before.get(_SUPERSEDED, ()), *kept]
            updates[scope] = msgspec.json.encode(after)
            if len(updates[scope]) > MAX_BYTES:
                raise TooLarge(f"a subject's {scope} fields may take {MAX_BYTES >> 20} MiB in all")
    generation = manifest.get("erasure_generation") or 0
    for scope, plaintext in updates.items():
        # Every erasure takes the biometric key, so one of an earlier generation is about to be destroyed.
        key = call.store.subject_key(subject, scope, generation, oldest=generation if scope == "biometric" else 0)
        box = sealed.encrypt(key.secret, plaintext, _context(subject, scope))
        call.change.execute("INSERT OR REPLACE INTO identity VALUES (?, ?, ?)", subject, scope, box)
    return bool(updates)


def load(call: Call, manifest: Json, fields: Json, purpose: str) -> bool:
    """Store an import's fields, with a row where they changed. Returns False where consent forbids it."""
    try:
        if write(call, manifest, fields):
            call.change.append(manifest["candidate_id"], call.change.row(kinds.PUT, purpose, sorted(fields)))
    except ConsentError:
        return False
    return True


def _context(subject: str, scope: str) -> bytes:
    return f"fields {subject} {scope}".encode()
