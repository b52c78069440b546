"""The sections that set out the person's own record."""

from collections.abc import Iterator
from typing import Any

from subjectd.evidence.pdf.sheet import CELL_ALERT, NOTE, Cell, Sheet, Text
from subjectd.evidence.pdf.wording import (
    DECISIONS,
    EVENTS,
    counted,
    is_decision,
    items,
    listed,
    moment,
    pairs,
    part,
    term,
    text,
    unreadable_decisions,
    words,
)
from subjectd.formats.canon import Json

TIMELINE: dict[str, float] = {"Time (UTC)": 88, "Event": 112, "By": 62, "Details": 180, "Result": 50}
# Row fields with a place of their own, or that only a program can use. Any other is printed among the details.
ROW_FIELDS = {"schema", "candidate_id", "ts", "occurred_at", "accessor", "fields_accessed", "result", "detail"}
ROW_FIELDS |= {"prev_chain_hash", "row_hmac", "manifest_sha256", "key_id", "sealed"}
ACCESSOR_FIELDS = {"kind", "daemon", "purpose", "trace_id"}
DECISION_FIELDS = {"ts", "decision_kind", "row", "salt", "occurred_at", "selected", "score", "comparator_pool_size"}
DECISION_FIELDS |= {"daemon", "model", "provider", "model_version_hash", "group", "trace_id", "session_id"}
DECISION_FIELDS |= {"input_features", "output", "rationale", "protected_seen", "proxies_seen", "redactions"}
MANIFEST_FIELDS = {"schema", "candidate_id", "consent", "retention", "holds", "datasets", "safe_views"}
MANIFEST_FIELDS |= {"audit_log_path", "audit_log_chain_root"}
SCOPES = {"general_pii": "Personal data", "biometric": "Biometric data"}
LABELS = {
    "general_pii_until": "Keep personal data until",
    "retention_until": "Keep until",
    "vertical": "Sector",
    "eu_resident": "EU resident",
}
WITHHELD = {
    "no_view": "Its rows are not shown, because no safe view is defined for it.",
    "erased": "This person's rows were erased.",
    "unreadable": "It could not be read.",
    "unregistered": "It is not registered, and so could not be read.",
    "not_granted": "Its rows are not shown, because the grant of access does not cover it.",
}


def _beyond(holder: Json, known: set[str]) -> Json:
    return {name: value for name, value in holder.items() if name not in known}


def timeline(sheet: Sheet, report: Json) -> None:
    window = part(report, "audit_log_window")
    if rows := items(window, "rows"):
        sheet.paragraph(f"The log has {counted(len(rows), 'entry', 'entries')} for this period, in the order written.")
        sheet.table(TIMELINE, map(_event, rows))
    else:
        sheet.paragraph("No log entry is shown for this period.")
    if parked := items(window, "parked_rows"):
        sheet.subheading("Entries kept outside the log")
        sheet.paragraph("These were recorded while the log was set aside as damaged. They are not yet part of it.")
        sheet.table(TIMELINE, map(_event, parked))


def _event(row: Any) -> list[Cell]:
    if not isinstance(row, dict):
        return ["", "Entry of an unknown form", "", text(row), ""]
    accessor = part(row, "accessor")
    purpose = accessor.get("purpose")
    extra = {**_beyond(accessor, ACCESSOR_FIELDS), **_beyond(row, ROW_FIELDS)}
    details = [
        purpose and (term(DECISIONS, purpose) if is_decision(row) else f"Purpose: {text(purpose)}"),
        row.get("fields_accessed") and f"Fields: {listed(items(row, 'fields_accessed'))}",
        row.get("detail") and pairs(row["detail"]),
        row.get("occurred_at") and f"Happened at {moment(row['occurred_at'])} and was recorded later",
        accessor.get("trace_id") and f"Trace: {text(accessor['trace_id'])}",
        not accessor and row.get("accessor") and f"Accessor: {text(row['accessor'])}",
        extra and pairs(extra),
    ]
    kind = text(accessor.get("kind"), "kind not recorded")
    return [
        moment(row.get("ts")),
        EVENTS.get(kind, f"Access ({kind})"),
        text(accessor.get("daemon")),
        " · ".join(detail for detail in details if isinstance(detail, str) and detail),
        _result(row),
    ]


def _result(holder: Json) -> Cell:
    return "Success" if holder.get("result") == "success" else Text(words(holder.get("result")), CELL_ALERT)


def decisions(sheet: Sheet, report: Json) -> None:
    readable, unreadable = items(report, "decisions"), unreadable_decisions(report)
    if unreadable:
        sheet.paragraph(
            f"{counted(unreadable, 'decision')} cannot be read, because the content was erased or is damaged. "
            "What a model saw in such a decision is not known."
        )
    if readable:
        sheet.paragraph(
            "Each decision shows this person's part only. Where a model was given a protected attribute, the "
            "attribute is named and its value was not kept."
        )
    elif not unreadable:
        sheet.paragraph("No automated decision is shown for this period.")
    for number, decision in enumerate(readable, 1):
        kind = term(DECISIONS, decision.get("decision_kind"))
        sheet.facts(_decision(decision), title=f"Decision {number:,}: {kind}, {moment(decision.get('ts'))}")


def _labelled(holder: Json, labels: dict[str, str]) -> str:
    known = (name for name in labels if holder.get(name) not in (None, ""))
    return " · ".join(f"{labels[name]}: {text(holder[name])}" for name in known)


def _decision(decision: Json) -> Iterator[tuple[str, Cell]]:
    if decision.get("occurred_at"):
        yield "Made at", f"{moment(decision['occurred_at'])}, and recorded later"
    result = {"selected": "Selected", "score": "Score", "comparator_pool_size": "People considered", "group": "Group"}
    yield "Result", text(_labelled(decision, result))
    maker = {"model": "Model", "provider": "Provider", "model_version_hash": "Version", "daemon": "Service"}
    yield "Made by", text(_labelled(decision, maker))
    yield "Inputs", pairs(decision.get("input_features"))
    if protected := items(decision, "protected_seen"):
        yield "Protected attributes seen", Text(listed(protected), CELL_ALERT)
    if proxies := items(decision, "proxies_seen"):
        yield "Possible proxies seen", listed(proxies)
    yield "Output", pairs(decision.get("output"))
    yield "Reason given", text(decision.get("rationale"), "None")
    if redactions := items(decision, "redactions"):
        yield (
            "Removed before storing",
            listed(f"{text(one.get('kind'))} in {text(one.get('where'))}" for one in redactions),
        )
    if references := _labelled(decision, {"row": "Log entry", "trace_id": "Trace", "session_id": "Session"}):
        yield "References", references
    if extra := _beyond(decision, DECISION_FIELDS):
        yield "Other details", pairs(extra)


def accesses(sheet: Sheet, report: Json) -> None:
    groups = items(report, "access_summary")
    if not groups:
        sheet.paragraph("No access to this person's data is shown for this period.")
        return
    sheet.paragraph("Accesses to this person's data, by the service that made them and the purpose that it gave.")
    rows = (
        [
            text(group.get("daemon")),
            f"{text(group.get('purpose'))} ({text(group.get('kind'))})",
            listed(items(group, "fields")),
            _result(group),
            f"{group['count']:,}",
            f"{moment(group.get('first'))} {moment(group.get('last'))}",
        ]
        for group in groups
    )
    sheet.table({"Who": 70, "Why (and how)": 124, "What": 116, "Result": 52, "Times": 42, "First and last": 88}, rows)


def _settings(holder: Json) -> list[tuple[str, str]]:
    def spelt(name: str, value: Any) -> str:
        if name.endswith(("_at", "_until", "_interaction")):
            return moment(value) if value else "Not set"
        return words(value) if name in ("status", "vertical") else pairs(value)

    return [(LABELS.get(name) or words(name), spelt(name, value)) for name, value in holder.items()]


def consent(sheet: Sheet, report: Json) -> None:
    if manifest := part(report, "manifest"):
        sheet.paragraph("As they stood when this report was produced. Changes within the period are in the timeline.")
        for scope in part(manifest, "consent"):
            title = f"Consent: {term(SCOPES, scope).lower()}"
            sheet.facts(_settings(part(manifest["consent"], scope)), title=title)
        hold = ("Legal hold", "In force" if report.get("under_hold") else "None")
        sheet.facts([*_settings(part(manifest, "retention")), hold], title="Retention")
        sheet.facts(_settings(_beyond(manifest, MANIFEST_FIELDS)), title="The record")
    else:
        sheet.paragraph("Consent and retention are not known: the details of this person's record could not be read.")
    erased = part(report, "erased")
    if erasures := items(erased, "erasures"):
        sheet.subheading("Erasures")
        sheet.table(
            {"Time (UTC)": 88, "Scope": 70, "Reason": 140, "Job": 194},
            (
                [moment(one.get("at")), *(text(one.get(name)) for name in ("scope", "reason", "job_id"))]
                for one in erasures
            ),
        )
    if rows := items(erased, "rows"):
        sheet.subheading("Entries whose content was erased")
        sheet.table({"Time (UTC)": 88, "Log entry": 70, "Event": 334}, map(_erased_row, rows))


def _erased_row(row: Json) -> list[Cell]:
    kind = f": {term(DECISIONS, row['decision_kind'])}" if row.get("decision_kind") else ""
    return [moment(row.get("ts")), text(row.get("row")), term(EVENTS, row.get("kind")) + kind]


def data_held(sheet: Sheet, report: Json) -> None:
    identity = part(report, "identity")
    name, held = text(identity.get("name"), "Not available"), listed(items(identity, "fields_held"))
    sheet.facts([("Name", name), ("Details held", held)], title="Personal details")
    for title, dataset in part(report, "datasets").items():
        sheet.subheading(f"Dataset {title}")
        sheet.paragraph(_dataset_sentence(dataset))
        if dataset.get("status") == "unreadable":
            sheet.paragraph(text(dataset["problem"]), NOTE)
        if rows := items(dataset, "rows"):
            sheet.table({"Row": 42, "Values": 450}, ([f"{at:,}", pairs(row)] for at, row in enumerate(rows, 1)))


def _dataset_sentence(dataset: Json) -> str:
    count = dataset.get("row_count")
    sentences = [] if count is None else [f"It has {counted(count, 'row')} about this person."]
    if dataset.get("status", "ok") != "ok":
        sentences.append(term(WITHHELD, dataset["status"]))
    elif dataset.get("rows") and dataset.get("view"):
        sentences.append(f"Only the columns that the view {text(dataset['view'])} allows are shown.")
    return " ".join(sentences)
