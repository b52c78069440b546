"""The signed receipt of an erasure: what is gone, what remains and why."""

from datetime import timedelta
from pathlib import PurePath

from subjectd.formats import signing, times
from subjectd.formats.canon import Json
from subjectd.formats.erasure import KEY_SCOPES, RECEIPT_SCHEMA, Intent
from subjectd.services import datasets
from subjectd.services.app import App

_GONE = {
    "identity": "The identity fields, and the key that opened them.",
    "biometric": "The biometric fields, and the key that opened them.",
    "decisions": "The content of every recorded decision: its key is destroyed.",
}
_KEPT = {
    "identity": ("The identity fields", "They are outside the scope of this erasure."),
    "decisions": ("The recorded decisions", "They are outside the scope of this erasure."),
}


def make(app: App, intent: Intent) -> Json:
    now, destroyed = app.clock(), KEY_SCOPES[intent.scope]
    remains = [
        ("The manifest and the audit log", "They hold ids, times and codes, and are the proof of what was done."),
        *(kept for scope, kept in _KEPT.items() if scope not in destroyed),
    ]
    if intent.scope == "biometric":
        remains.append(("The rows in datasets", "They are outside the scope of this erasure."))
    for name in dict.fromkeys(name for name, _, _ in intent.links):
        remains += _in_dataset(app, name)
    expiry = times.stamp_seconds(now + timedelta(days=app.settings.backup.keep_days))
    remains.append(
        ("Copies in backups", f"They expire at the first backup after {expiry}. A restore repeats this erasure.")
    )
    receipt = {
        "schema": RECEIPT_SCHEMA,
        "job_id": intent.job_id,
        "candidate_id": intent.candidate_id,
        "scope": intent.scope,
        "reason": intent.reason,
        "requested_by": intent.actor,
        "erased_at": intent.at,
        "completed_at": times.stamp(now),
        "erasure_generation": intent.generation,
        "generated_by": f"subjectd@{app.settings.instance}",
        "gone": [_GONE[scope] for scope in destroyed],
        "remains": [{"what": what, "why": why} for what, why in remains],
        "backups_expire_at": expiry,
        "signing_key": signing.key_fingerprint(app.store.keys.signing.public_key()),
    }
    return signing.signed(app.store.keys.signing, receipt)


def _in_dataset(app: App, name: str) -> list[tuple[str, str]]:
    dataset = app.store.records.get(datasets.DATASETS, name)
    if dataset is None:
        return [(f"The rows in the dataset {name}", "They are tombstoned, but its files are not registered here.")]
    why = f"They are tombstoned and no longer read. The bytes stay until `subjectd dataset compact {name}`."
    remains = [(f"The rows in the dataset {name}", why)]
    if dataset.source:
        original = f"The original file {PurePath(dataset.source.path).name}, from which {name} was imported"
        remains.append(
            (original, "subjectd does not change it. It still holds this person unless you have removed them.")
        )
    return remains
