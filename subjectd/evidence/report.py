"""Building one subject's signed report from verified rows. It runs in a worker process."""

from dataclasses import dataclass

import msgspec

from subjectd.datasets.errors import Unreadable
from subjectd.evidence import attestation, decisions, proof, sealer
from subjectd.evidence.report_check import REPORT
from subjectd.evidence.sealer import Notary
from subjectd.evidence.subject import Checked, SubjectVerifier
from subjectd.evidence.window import Window
from subjectd.formats import manifest, signing
from subjectd.formats.canon import Json
from subjectd.formats.chain import Authentic, Problem
from subjectd.formats.dataset import Dataset, View, links_of
from subjectd.formats.seal import Log
from subjectd.store import seals
from subjectd.store.reader import kept_reader

Numbered = list[tuple[int, Json]]


@dataclass(frozen=True)
class Order:
    """What the daemon knows that the subject's files do not say."""

    subject: str
    window: Window
    since: int | None  # The size of an earlier checkpoint, which the proof must reach back to.
    granted_datasets: set[str] | None  # With a two-person token, the only datasets to show.
    datasets: dict[str, Dataset]
    views: dict[str, View]
    identity: Json
    under_hold: bool
    erasures: list[Json]
    tombstoned: set[tuple[str, str]]  # The dataset and key of each link whose rows are erased.
    appendix: Json
    pdf: bool


@dataclass(frozen=True)
class Built:
    report: bytes
    pdf: bytes | None
    failed: dict[str, str]  # The subjects that could not be sealed, with the reason.


def build(notary: Notary, order: Order) -> Built:
    """The rows are read once, and both sealed and shown, so the proof fits them whatever is appended meanwhile."""
    checked = SubjectVerifier(kept_reader(notary.paths), notary.keys.macs).one(order.subject)
    document = _manifest(checked)
    log = Log(order.subject, [] if checked.problems else checked.rows)
    with seals.writing(notary.paths) as store:
        sealed = sealer.seal_with(store, notary, checked, log)
        content, shown, key_missing = _content(notary, order, checked, document)
        content["proof"] = None if checked.problems else proof.build(store, log, shown, key_missing, order.since)
    report = signing.signed(notary.keys.signing, content)
    data = msgspec.json.format(msgspec.json.encode(report), indent=1) + b"\n"
    pdf = None
    if order.pdf:
        from subjectd.evidence.pdf import render, signature

        pdf = signature.sign(render.render(report, data), notary.keys.signing)
    return Built(data, pdf, sealed.failed)


def _manifest(checked: Checked) -> Json | None:
    assert checked.head is not None
    if checked.body and manifest.sha256(checked.body) == checked.head.manifest_sha:
        return {**msgspec.json.decode(checked.body), manifest.ROOT: checked.head.root}
    checked.problems.append(Problem(None, "manifest_edited", "the store's copy of the manifest is damaged"))
    return None


def _content(notary: Notary, order: Order, checked: Checked, document: Json | None) -> tuple[Json, set[int], list[int]]:
    """The report, the numbers of the rows that it shows, and those of the decisions whose key is missing."""
    assert checked.head is not None
    rows, parked = _inside(order.window, checked.rows), _inside(order.window, checked.parked)
    shown = [row for _, row in rows + parked]
    opened = decisions.open_rows(
        order.subject,
        [(number, row) for number, row in rows + parked if decisions.is_decision(row)],
        decisions.read_keys(notary.paths, notary.keys.master, [order.subject]),
        erased=any(erasure["scope"] == "all" for erasure in order.erasures),
    )
    summary = attestation.summarise(shown)
    report = {
        "schema": REPORT,
        "candidate_id": order.subject,
        "generated_at": notary.time,
        "generated_by": f"subjectd@{notary.instance}",
        "signing_key": signing.key_fingerprint(notary.keys.signing.public_key()),
        "chain_verification": {
            "verified": not checked.problems,
            "rows_checked": len(checked.rows) + len(checked.parked),
            "chain_root": checked.head.root,
            "problems": msgspec.to_builtins(checked.problems),
            "incidents": checked.incidents(),
        },
        "completeness_attestation": "",
        "omissions": [],
        "counts": attestation.counts(shown, summary, len(opened.decisions)),
        "identity": order.identity,
        "manifest": document,
        "under_hold": order.under_hold,
        "datasets": _datasets(notary, order, document or {}),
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
    )
    report["completeness_attestation"] = attestation.attest(report)
    return report, {number for number, _ in rows}, [stub["row"] for stub in opened.lost]


def _inside(window: Window, rows: list[Authentic]) -> Numbered:
    parsed = ((row.number, msgspec.json.decode(row.line)) for row in rows)
    return [(number, row) for number, row in parsed if window.holds(row["ts"], row.get("occurred_at"))]


def _datasets(notary: Notary, order: Order, document: Json) -> Json:
    keys: dict[str, list[Json]] = {}
    for link in links_of(document, order.datasets.values()) if document else ():
        keys.setdefault(link["name"], []).append(link)
    return {name: _dataset(notary, order, document, name, links) for name, links in keys.items()}


def _dataset(notary: Notary, order: Order, document: Json, name: str, links: list[Json]) -> Json:
    def unknown(status: str, problem: str) -> Json:
        empty: Json = {"row_present": None, "row_count": None, "safe_view_projection": None, "rows": [], "view": None}
        return {**empty, "status": status, "problem": problem}

    dataset = order.datasets.get(name)
    links = [link for link in links if (name, str(link["key_value"])) not in order.tombstoned]
    if document.get("status") == "erased" or not links:
        return {**unknown("erased", "they were erased"), "row_present": False, "row_count": 0}
    if order.granted_datasets is not None and name not in order.granted_datasets:
        return unknown("not_granted", "the grant does not cover them")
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
            for row in lookup.subject_rows(notary.paths.data_dir, dataset, view, key, notary.keys.index)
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
