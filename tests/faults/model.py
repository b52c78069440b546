"""What the daemon should do, in memory and without any of its code.

There is a method for each operation. It returns the parts of the result that it can foretell, or raises Refused.
"""

from dataclasses import dataclass, field

# From each status of consent, where a request may lead besides `given`.
_ALSO = {
    "pending_backfill_review": {"pending_first_contact", "withdrawn"},
    "pending_first_contact": {"withdrawn"},
    "never_collected": {"pending"},
    "pending": {"withdrawn"},
    "given": {"withdrawn"},
    "withdrawn": set(),
}
_WIDTH = {None: 0, "biometric": 1, "identity": 2, "all": 3}


class Refused(Exception):
    """Carries the error code."""


def require(holds, code):
    if not holds:
        raise Refused(code)


@dataclass
class Subject:
    rows: list = field(default_factory=lambda: ["subject_created"])  # The kind of each row of its log.
    consent: dict = field(
        default_factory=lambda: {"general_pii": "pending_backfill_review", "biometric": "never_collected"}
    )
    fields: dict = field(default_factory=dict)
    groups: set = field(default_factory=set)
    outputs: list = field(default_factory=list)  # Of the decisions that can still be read.
    vertical: str = "unknown"
    erasure: str | None = None  # The widest scope so far.
    generation: int = 0
    has_biometric_deadline: bool = False
    is_unreviewed: bool = False
    is_restricted: bool = False
    is_overdue: bool = False
    is_marked: bool = False
    is_linked: bool = False
    is_orphaned: bool = False
    was_approved: bool = False  # Whether its latest erasure came from a review.

    def save(self, kind):
        self.rows.append(kind)
        self.is_marked = self.is_overdue

    @property
    def is_erased(self):
        return self.erasure in ("identity", "all")

    @property
    def is_stopped(self):
        return self.is_restricted or self.consent["general_pii"] == "withdrawn"

    @property
    def status(self):
        by_consent = {"given": "active", "withdrawn": "withdrawn"}.get(self.consent["general_pii"], "pending_consent")
        return "erased" if self.is_erased else "retention_expired" if self.is_marked else by_consent

    @property
    def due(self):
        """The scope of erasure that a reviewer is asked to approve."""
        if self.is_marked or self.is_orphaned:
            return "all"
        return "biometric" if self.consent["biometric"] == "withdrawn" and self.has_biometric_deadline else None


class SubjectModel:
    """The operations on subjects. The dataset `people` has one row for each, whose key is the subject's id."""

    def __init__(self):
        self.subjects, self.holds, self.changes = {}, set(), []
        self.tombstones, self.compacted, self.gaps = set(), set(), 0
        self.purposes = {"fill_validation": True, "intake": True, "legal_request": True}  # Whether each is in force.
        self.templates = {"v1": None}

    def _known(self, candidate_id):
        require(candidate_id in self.subjects, "not_found")
        return self.subjects[candidate_id]

    def _living(self, candidate_id):
        require(not self._known(candidate_id).is_erased, "erased")
        return self.subjects[candidate_id]

    def _listed(self, test):
        return {"subjects": [{"candidate_id": name} for name, it in sorted(self.subjects.items()) if test(it)]}

    def _holds_on(self, name):
        return [hold for hold in self.holds if hold[0] == name or hold[1] in self.subjects[name].groups]

    def subject_create(self, candidate_id, vertical, retention_until):
        require(candidate_id not in self.subjects or not self._living(candidate_id), "conflict")
        self.subjects[candidate_id] = subject = Subject(vertical=vertical, is_overdue=retention_until is not None)
        subject.consent["general_pii"] = "pending_first_contact"
        return {"candidate_id": candidate_id}

    def subject_get(self, candidate_id):
        it = self._known(candidate_id)
        consent = {scope: {"status": status} for scope, status in it.consent.items()}
        links = [{"key_value": candidate_id}] * it.is_linked
        return {"status": it.status, "vertical": it.vertical, "consent": consent, "datasets": links}

    def subject_list(self, status):
        return self._listed(lambda it: status in (None, it.status))

    def subject_update(self, candidate_id, groups):
        subject = self._living(candidate_id)
        if not subject.groups >= set(groups):
            subject.groups |= set(groups)
            subject.save("manifest_changed")

    def subject_restrict(self, candidate_id, reason, restricted):
        subject = self._living(candidate_id)
        if subject.is_restricted != restricted:
            subject.is_restricted = restricted
            subject.save("manifest_changed")
            self.changes += [("restriction", candidate_id)] * restricted

    def subject_interaction(self, candidate_id):
        self._living(candidate_id).save("retention_changed")

    def subject_route(self, candidate_id):
        it = self.subjects.get(candidate_id)
        return {"local_only": not it or it.is_stopped or it.is_erased or it.vertical in ("unknown", "healthcare")}

    def subject_classify(self, candidate_id, text):
        subject = self._living(candidate_id)
        if "nurse" in text and subject.vertical != "healthcare":
            subject.vertical, subject.is_unreviewed = "healthcare", True
            subject.save("manifest_changed")
        return {"vertical": subject.vertical}

    def vertical_set(self, candidate_ids, vertical, reason):
        named = [self._living(name) for name in dict.fromkeys(candidate_ids)]
        changed = [it for it in named if it.is_unreviewed or it.vertical != vertical]
        for subject in changed:
            subject.vertical, subject.is_unreviewed = vertical, False
            subject.save("manifest_changed")
        return {"changed": len(changed)}

    def vertical_queue(self):
        return self._listed(lambda it: not it.is_erased and (it.is_unreviewed or it.vertical == "unknown"))

    def access_record(self, candidate_ids, kind, purpose, fields, occurred_at=None):
        for name in set(candidate_ids):
            self.subjects.setdefault(name, Subject()).rows.append(kind)
        self.gaps = 1 if occurred_at else self.gaps
        return {"recorded": len(set(candidate_ids))}

    def decision_record(self, subjects, group, **about_the_model):
        for part in subjects:
            subject = self.subjects.setdefault(part["candidate_id"], Subject())
            subject.rows.append("decision")
            subject.groups |= {group} - {None}
            subject.outputs += [part["output"]] * (not subject.is_erased)
        return {"recorded": len(subjects)}

    decision_replay = decision_record

    def consent_set(self, candidate_id, scope, status, version):
        require(status != ("pending" if scope == "general_pii" else "pending_first_contact"), "invalid")
        subject = self._living(candidate_id)
        require(status == "given" or status in _ALSO[subject.consent[scope]], "conflict")
        require(status != "given" or version in self.templates, "invalid")
        subject.consent[scope] = status
        subject.has_biometric_deadline |= subject.consent["biometric"] == "given"
        subject.save("consent_changed")
        self.changes += [("withdrawal", candidate_id)] * (status == "withdrawn")
        return {"status": subject.status}

    def _use(self, kind, candidate_id, purpose, fields):
        """The subject's fields. Allowed or refused, the attempt leaves a row."""
        if candidate_id in self.subjects:
            self.subjects[candidate_id].rows.append(kind)
        require(self.purposes.get(purpose) and ("face" not in fields or purpose == "faces"), "forbidden")
        subject = self._living(candidate_id)
        require(not subject.is_stopped and ("face" not in fields or subject.consent["biometric"] == "given"), "consent")
        return subject.fields

    def identity_put(self, candidate_id, purpose, fields):
        self._use("identity_put", candidate_id, purpose, fields).update(fields)

    def identity_resolve(self, candidate_id, purpose, fields):
        stored = self._use("identity_resolve", candidate_id, purpose, fields)
        released = {name: stored[name] for name in fields if name in stored}
        return {"fields": released.__eq__, "erasure_generation": self.subjects[candidate_id].generation}

    def text_redact(self, text, candidate_ids, purpose):
        name = self._use("text_redact", *candidate_ids, purpose, ()).get("name")
        return {"text": (lambda redacted: name not in redacted) if name and name in text else text}

    def hold_place(self, reason, candidate_id=None, group=None):
        if candidate_id and (candidate_id, group, reason) not in self.holds:
            self._known(candidate_id).save("hold_placed")
        self.holds.add((candidate_id, group, reason))

    def hold_lift(self, reason, candidate_id=None, group=None):
        require((candidate_id, group, reason) in self.holds, "not_found")
        self.holds.remove((candidate_id, group, reason))
        if candidate_id:
            self.subjects[candidate_id].save("hold_lifted")

    def hold_list(self):
        return {"holds": lambda found: {(it["candidate_id"], it["group"], it["reason"]) for it in found} == self.holds}

    def erasure_preview(self, candidate_id):
        self._known(candidate_id)
        return {"holds": [{}] * len(self._holds_on(candidate_id))}

    def subject_erase(self, candidate_id, reason, scope, approved=False):
        subject = self._known(candidate_id)
        if _WIDTH[scope] > _WIDTH[subject.erasure] or (scope == "biometric" and subject.has_biometric_deadline):
            require(not self._holds_on(candidate_id), "held")
            subject.erasure = max(scope, subject.erasure, key=_WIDTH.get)
            subject.generation, subject.has_biometric_deadline = subject.generation + 1, False
            subject.fields = {
                name: it for name, it in subject.fields.items() if scope == "biometric" and name != "face"
            }
            subject.outputs = [] if scope == "all" else subject.outputs
            if subject.consent["biometric"] in ("pending", "given"):
                subject.consent["biometric"] = "withdrawn"
            if subject.is_erased and subject.is_linked:
                self.tombstones.add(candidate_id)
            subject.was_approved = approved
            subject.save("erasure")
            self.changes.append(("erasure", candidate_id))
        return {"candidate_id": candidate_id}

    def changes_poll(self):
        return {"changes": [{"kind": kind, "candidate_id": name} for kind, name in self.changes]}

    def retention_sweep(self):
        due = [it for it in self.subjects.values() if it.is_overdue and not it.is_marked and not it.is_erased]
        for subject in due:
            subject.save("retention_changed")
        return {"marked": len(due), "failed": 0}

    def retention_extend(self, candidate_id, reason, policy):
        subject = self._living(candidate_id)
        subject.is_overdue = subject.is_orphaned = False
        subject.save("retention_changed")

    def review_list(self):
        return self._listed(lambda it: it.due and not it.is_erased) | {"gaps": [{}] * (self.gaps == 1)}

    def review_approve(self, candidate_id, reason):
        subject = self._known(candidate_id)
        if subject.is_erased:  # Only a repeated approval passes, and it erases nothing more.
            require(subject.was_approved, "conflict")
            return {"candidate_id": candidate_id}
        require(subject.due, "conflict")
        return self.subject_erase(candidate_id, reason, subject.due, approved=True)

    def gap_review(self, gap_id, reason):
        require(self.gaps, "not_found")
        self.gaps = "reviewed"

    def backfill_batch(self, dataset, keys):
        counts = dict.fromkeys(("created", "linked", "unchanged", "erased"), 0)
        for name in (key["candidate_id"] for key in keys):
            subject = self.subjects.get(name)
            if subject and subject.is_erased:
                self.tombstones.add(name)
                counts["erased"] += 1
                continue
            counts["created" if not subject else "unchanged" if subject.is_linked else "linked"] += 1
            if subject and not subject.is_linked:
                subject.save("dataset_linked")
            subject = self.subjects.setdefault(name, Subject())
            subject.is_linked, subject.is_orphaned = True, False
        return counts

    def backfill_check(self, dataset, keys):
        there = self.tombstones | {name for name, it in self.subjects.items() if it.is_linked}
        return {"missing": [name for name, _ in keys if name not in there]}

    def subject_unlink(self, candidate_id, dataset, reason):
        subject = self._living(candidate_id)
        require(not self._holds_on(candidate_id), "held")
        require(subject.is_linked, "not_found")
        subject.is_linked, subject.is_orphaned = False, True
        subject.save("dataset_unlinked")

    def dataset_tombstones(self, name):
        return {"keys": sorted(self.tombstones)}

    def dataset_compact(self, name):
        held = {name for name in self.tombstones if self._holds_on(name)}
        removed, self.compacted = self.tombstones - held - self.compacted, self.compacted | (self.tombstones - held)
        return {"rows_removed": len(removed), "keys_kept_for_holds": len(held)}

    def report_create(self, candidate_id):
        subject = self._known(candidate_id)
        subject.rows.append("audit_response")
        return {
            "manifest": self.subject_get(candidate_id),
            "chain_verification": {"verified": True},
            "audit_log_window": {"rows": [{"accessor": {"kind": kind}} for kind in subject.rows]},
            "decisions": [{"output": output} for output in subject.outputs],
            "identity": lambda shown: (shown or {}).get("name") == subject.fields.get("name"),
            "datasets": lambda shown: (
                (f"note-of-{candidate_id}" in str(shown)) == (subject.is_linked and not subject.is_erased)
            ),
        }

    def export_rows(self, export_id):
        logs = sorted(self.subjects.items())
        rows = [
            [number, {"candidate_id": name, "accessor": {"kind": kind}}]
            for name, subject in logs
            for number, kind in enumerate(subject.rows, 1)
        ]
        return {"rows": rows, "next": None}


class Model(SubjectModel):
    """With the operations that administer the installation."""

    def __init__(self, table_rows):
        super().__init__()
        self.tokens, self.secrets, self.events, self.table_rows = {}, set(), [], table_rows
        self.has_backup = False

    def token_create(self, name, tier, sha256):
        require(name not in self.tokens and sha256 not in self.secrets, "conflict")
        self.tokens[name] = sha256
        self.secrets.add(sha256)

    def token_rotate(self, name, sha256):
        require(self.tokens.get(name), "not_found")
        require(sha256 not in self.secrets, "conflict")
        self.tokens[name] = sha256
        self.secrets.add(sha256)

    def token_revoke(self, name):
        require(self.tokens.get(name), "not_found")
        self.tokens[name] = None

    def token_list(self):
        live = {"admin": True, "gateway": True, "legal_audit": True} | self.tokens
        return {"tokens": [{"name": name, "revoked_at": None if it else str} for name, it in sorted(live.items())]}

    def purpose_set(self, name, read, write):
        self.purposes[name] = True

    def purpose_revoke(self, name):
        require(name in self.purposes, "not_found")
        self.purposes[name] = False

    def purpose_list(self):
        return {"purposes": lambda found: {it["name"]: not it["revoked_at"] for it in found} == self.purposes}

    def template_register(self, version, text):
        require(self.templates.setdefault(version, text) == text, "conflict")

    def template_list(self):
        return {"templates": lambda found: {it["version"] for it in found} == self.templates.keys()}

    def ledger_append(self, resource_id, metadata, **about_the_event):
        require(metadata.keys() == {"artifact_ref"}, "invalid")
        self.events.append(resource_id)

    def ledger_query(self, event_type):
        return {"events": [{"resource_id": resource} for resource in self.events]}

    def backup_record(self, problems, **about_the_backup):
        self.has_backup |= not problems

    def status(self):
        counts = {"subjects": len(self.subjects), "holds": len(self.holds), "open_gaps": int(self.gaps == 1)}
        return {"status": "ok", "unfinished_erasures": 0, "last_backup_at": str if self.has_backup else None, **counts}

    def dataset_list(self):
        files = [{"rows": self.table_rows - len(self.compacted)}]
        return {"datasets": [{"name": "people", "files": files}], "views": [{"name": "people_safe"}]}

    def dataset_register(self, dataset):
        require(dataset["key_column"] == "key", "conflict")

    def view_register(self, view):
        require(set(view["columns"]) <= {"key", "note"}, "invalid")

    def features_screen(self, features):
        return {"features": {name: value for name, value in features.items() if name != "gender"}.__eq__}
