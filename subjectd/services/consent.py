"""Consent: its transitions, and the templates that people agree to."""

import hashlib

from msgspec import Struct

from subjectd.formats import kinds, times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Conflict, Invalid
from subjectd.protocol.lifecycle import ConsentSet, TemplateList, TemplateRegister
from subjectd.services import manifests, retention
from subjectd.services.app import Call, operation
from subjectd.store.change import Change
from subjectd.store.records import Kind

# For each scope and state, the states that a request may move it to. Only time leads to `expired`.
TRANSITIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "general_pii": {
        "pending_backfill_review": ("pending_first_contact", "given", "withdrawn"),
        "pending_first_contact": ("given", "withdrawn"),
        "given": ("given", "withdrawn"),
        "withdrawn": ("given",),
        "expired": ("given",),
    },
    "biometric": {
        "never_collected": ("pending", "given"),
        "pending": ("given", "withdrawn"),
        "given": ("given", "withdrawn"),
        "withdrawn": ("given",),
        "expired": ("given",),
    },
}
WITHDRAWN = "consent.withdrawn"

EXAMPLE_TEMPLATE = (
    "EXAMPLE ONLY. Have your counsel write the real text, and register it as a new version.\n\n"
    "I agree that the firm keeps my contact details and work history, and uses them to match me with jobs, "
    "also with the help of automated tools. I can withdraw this consent at any time.\n"
)


class Template(Struct, frozen=True):
    version: str
    sha256: str
    registered_at: str


TEMPLATES = Kind("template", Template)


@operation(ConsentSet, ["service", "admin"])
def set_consent(call: Call, request: ConsentSet) -> Json:
    scope, wanted, change = request.scope, request.status, call.change
    table = TRANSITIONS[scope]
    if wanted not in table:
        raise Invalid(f"the status of {scope} consent is one of {', '.join(table)}")
    manifest = manifests.living(call.store, request.candidate_id)
    current = manifests.consent_now(manifest, scope, change.now)
    if wanted not in table.get(current, ("given", "withdrawn")):
        raise Conflict(f"{scope} consent is {current}, and cannot become {wanted}")
    state, detail = manifests.consent(manifest, scope), {"scope": scope, "status": wanted}
    if wanted == "given":
        template = call.store.records.get(TEMPLATES, request.version or "")
        if template is None:
            known = ", ".join(call.store.records.all(TEMPLATES))
            raise Invalid(f"giving consent needs the `version` of a registered template: {known}")
        agreed = {"version": template.version, "template_sha256": template.sha256}
        state.update(agreed, given_at=times.stamp_seconds(change.now))
        state.pop("withdrawn_at", None)
        detail |= agreed
    elif wanted == "withdrawn":
        state["withdrawn_at"] = times.stamp_seconds(change.now)
        change.event(WITHDRAWN, "subject", request.candidate_id, {"scope": scope}, subject=request.candidate_id)
    state["status"] = wanted
    if wanted == "given":
        retention.note_interaction(manifest, change.now, call.app.settings.retention)
    manifests.save(change, manifest, kinds.CONSENT, "consent", detail)
    return {"status": manifest["status"]}


def add_template(change: Change, version: str, text: str) -> Template:
    template = Template(version, hashlib.sha256(text.encode()).hexdigest(), change.stamp)
    change.put(TEMPLATES, version, template)
    change.write_file(f"templates/{version}.txt", text.encode())
    change.event("template.registered", "template", version, {"sha256": template.sha256})
    return template


@operation(TemplateRegister, ["admin"])
def register_template(call: Call, request: TemplateRegister) -> Template:
    known = call.store.records.get(TEMPLATES, request.version)
    if known and known.sha256 != hashlib.sha256(request.text.encode()).hexdigest():
        raise Conflict(f"the template {request.version} exists with another text; register this one as a new version")
    return known or add_template(call.change, request.version, request.text)


@operation(TemplateList, ["admin", "legal"], writes=False)
def list_templates(call: Call, request: TemplateList) -> Json:
    return {"templates": list(call.store.records.all(TEMPLATES).values())}
