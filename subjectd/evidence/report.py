"""Building one subject's signed report from verified rows. It runs in a worker process."""

from dataclasses import dataclass

import msgspec

from subjectd.config.paths import Paths
from subjectd.datasets.errors import Unreadable
from subjectd.evidence import attestation, decisions
from subjectd.evidence.report_check import REPORT
from subjectd.evidence.subject import Checked, SubjectVerifier
from subjectd.evidence.window import Window
from subjectd.formats import kinds, manifest, signing
from subjectd.formats.canon import Json
from subjectd.formats.chain import Authentic, Problem
from subjectd.formats.dataset import Dataset, View
from subjectd.store.keys import Keys
from subjectd.store.reader import Reader

Numbered = list[tuple[int, Json]]


@dataclass(frozen=True)
class Order:
    """What the daemon knows that the subject's files do not say."""

    paths: Paths
    keys: Keys
    subject: str
    window: Window
    generated_at: str
    generated_by: str
    datasets: dict[str, Dataset]
    views: dict[str, View]
    identity: Json
    erasures: list[Json]
    gaps: list[Json]
    appendix: Json
    pdf: bool


@dataclass(frozen=True)
class Built:
    report: bytes
    pdf: bytes | None
    problems: list[Problem]


def build(order: Order) -> Built:
    checked = SubjectVerifier(Reader(order.paths), order.keys.macs).one(order.subject)
    report = signing.signed(order.keys.signing, _content(order, checked))
    data = msgspec.json.format(msgspec.json.encode(report), indent=1) + b"\n"
    pdf = None
    if order.pdf:
        from subjectd.evidence.pdf import render, signature

        pdf = signature.sign(render.render(report, data), order.keys.signing)
    return Built(data, pdf, checked.problems)


def _content(order: Order, checked: Checked) -> Json:
    assert checked.head is not None
    document = None
    if checked.body and manifest.sha256(checked.body) == checked.head.manifest_sha:
        document = {**msgspec.json.decode(checked.body), manifest.ROOT: checked.head.root}
    else:
        checked.problems.append(Problem(None, "manifest_edited", "the store's copy of the manifest is damaged"))
    rows, parked = _inside(order.window, checked.rows), _inside(order.window, checked.parked)
    shown = [row for _, row in rows + parked]
    opened = decisions.open_rows(
        order.subject,
        [(number, row) for number, row in rows + parked if decisions.is_decision(row)],
        decisions.read_keys(order.paths, order.keys.master, [order.subject]),
        erased=any(erasure["scope"] == "all" for erasure in order.erasures),
    )
    summary = _summarise(shown)
    report = {
        "schema": REPORT,
        "candidate_id": order.subject,
        "generated_at": order.generated_at,
        "generated_by": order.generated_by,
        "signing_key": signing.key_fingerprint(order.keys.signing.public_key()),
        "chain_verification": {
            "verified": not checked.problems,
            "rows_checked": len(checked.rows) + len(checked.parked),
            "chain_root": checked.head.root,
            "problems": msgspec.to_builtins(checked.problems),
            "incidents": checked.incidents(),
        },
        "completeness_attestation": "",
        "omissions": [],
        "counts": {
            "rows": len(shown),
            "accesses": sum(entry["count"] for entry in summary),
            "decisions": len(opened.decisions),
            "decisions_unreadable": len(opened.erased) + len(opened.lost),
        },
        "identity": order.identity,
        "manifest": document,
        "datasets": _datasets(order, document or {}),
        "access_summary": summary,
        "audit_log_window": {
            **order.window.as_json(),
            "rows": [row for _, row in rows],
            "parked_rows": [row for _, row in parked],
        },
        "decisions": opened.decisions,
        "comparator_appendix": order.appendix,
        "erased": {"erasures": order.erasures, "rows": opened.erased} if order.erasures else None,
    }
    report["omissions"] = attestation.omissions(
        report,
        outside=len(checked.rows) + len(checked.parked) - len(shown),
        lost_decisions=len(opened.lost),
        gaps=_own_gaps(order.gaps, shown),
    )
    report["completeness_attestation"] = attestation.attest(report)
    return report


def _inside(window: Window, rows: list[Authentic]) -> Numbered:
    parsed = ((row.number, msgspec.json.decode(row.line)) for row in rows)
    return [(number, row) for number, row in parsed if window.holds(row["ts"], row.get("occurred_at"))]


def _own_gaps(gaps: list[Json], rows: list[Json]) -> list[Json]:
    """One gap for each service that touched this subject. Those of others are not about this person."""
    services = {str(decisions.accessor(row).get("daemon")) for row in rows}
    merged: dict[str, Json] = {}
    for gap in gaps:
        if gap["daemon"] in services:
            known = merged.setdefault(gap["daemon"], dict(gap))
            known.update(first=min(known["first"], gap["first"]), last=max(known["last"], gap["last"]))
    return list(merged.values())


def _summarise(rows: list[Json]) -> list[Json]:
    """Who read what, and why."""
    summary: dict[tuple[str, ...], Json] = {}
    for row in rows:
        who = decisions.accessor(row)
        key = (str(who.get("daemon")), str(who.get("kind")), str(who.get("purpose")), str(row.get("result")))
        if key[1] in kinds.BOOKKEEPING:
            continue
        when = str(row.get("occurred_at") or row["ts"])
        entry = summary.get(key)
        if entry is None:
            entry = summary[key] = dict(zip(("daemon", "kind", "purpose", "result"), key, strict=True))
            entry.update(fields=set(), count=0, first=when, last=when)
        entry["fields"].update(map(str, row.get("fields_accessed") or ()))
        entry.update(count=entry["count"] + 1, first=min(entry["first"], when), last=max(entry["last"], when))
    return [{**entry, "fields": sorted(entry["fields"])} for entry in summary.values()]


def _datasets(order: Order, document: Json) -> Json:
    keys: dict[str, list[Json]] = {}
    for link in document.get("datasets") or ():
        keys.setdefault(link["name"], []).append(link)
    return {name: _dataset(order, document, name, links) for name, links in keys.items()}


def _dataset(order: Order, document: Json, name: str, links: list[Json]) -> Json:
    def unknown(status: str, problem: str) -> Json:
        empty: Json = {"row_present": None, "row_count": None, "safe_view_projection": None, "rows": [], "view": None}
        return {**empty, "status": status, "problem": problem}

    dataset = order.datasets.get(name)
    if document.get("status") == "erased":
        return {**unknown("erased", "they were erased"), "row_present": False, "row_count": 0}
    if dataset is None:
        return unknown("unregistered", "the dataset is not registered")
    if any(link["key_column"] != dataset.key_column for link in links):
        return unknown("unreadable", "the subject is linked by another column than the dataset's key")
    views = [view for view in order.views.values() if view.base_dataset == name]
    preferred = [*(document.get("safe_views") or ()), f"{name}_safe", *sorted(order.views)]
    view = min(views, key=lambda view: preferred.index(view.name), default=None)

    from subjectd.datasets import lookup

    try:
        values = dict.fromkeys(str(link["key_value"]) for link in links)
        rows = [
            row
            for key in values
            for row in lookup.subject_rows(order.paths.data_dir, dataset, view, key, order.keys.index)
        ]
    except Unreadable as error:
        return unknown("unreadable", str(error))
    found = {"row_present": bool(rows), "row_count": len(rows)}
    if view is None:
        return {**unknown("no_view", "it has no safe view"), **found}
    return {
        **found,
        "safe_view_projection": rows[0] if rows else None,
        "rows": rows,
        "view": view.name,
        "columns_left_out": sum(column.name not in view.columns for column in dataset.columns),
        "status": "ok",
    }
