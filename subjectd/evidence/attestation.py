"""What a report says about its own rows: who read what, how many there are, and what is left out and why."""

from subjectd.evidence import decisions
from subjectd.formats import kinds
from subjectd.formats.canon import Json


def summarise(rows: list[Json]) -> list[Json]:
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


def counts(rows: list[Json], summary: list[Json], opened: int) -> Json:
    return {
        "rows": len(rows),
        "accesses": sum(entry["count"] for entry in summary),
        "decisions": opened,
        "decisions_unreadable": sum(map(decisions.is_decision, rows)) - opened,
    }


def omissions(report: Json, *, outside: int, lost_decisions: int) -> list[Json]:
    found: list[tuple[str, str]] = []
    chain, window = report["chain_verification"], report["audit_log_window"]
    if not chain["verified"]:
        places = "; ".join(
            f"row {problem['row']}: {problem['detail']}" if problem["row"] else problem["detail"]
            for problem in chain["problems"][:10]
        )
        found.append(("damage", f"The record FAILED verification ({places}). Only authentic rows are shown."))
    for incident in chain["incidents"]:
        lost = count(incident["detail"].get("rows_lost", 0), "row")
        found.append(
            ("incident", f"The record was damaged earlier and resumed at row {incident['row']}, with {lost} lost.")
        )
    if window["parked_rows"]:
        parked = count(len(window["parked_rows"]), "row")
        found.append(("parked", f"Shown apart as parked, because the log is quarantined: {parked}."))
    if outside:
        found.append(("window", f"Left out as outside the window: {count(outside, 'row')}."))
    erased = report["erased"] or {"erasures": [], "rows": []}
    for erasure in erased["erasures"]:
        found.append(("erased", f"{_ERASED[erasure['scope']]} erased on {erasure['at'][:10]}."))
    if erased["rows"]:
        gone = count(len(erased["rows"]), "decision")
        found.append(("erased", f"The content of {gone} cannot be shown, because of the erasure."))
    if lost_decisions:
        gone = count(lost_decisions, "decision")
        found.append(("key_missing", f"The content of {gone} cannot be shown: its key is missing from the keyring."))
    for name, dataset in report["datasets"].items():
        if dataset["status"] != "ok":
            found.append(("dataset", f"The rows of the dataset {name} are not shown: {dataset['problem']}."))
        elif dataset["columns_left_out"]:
            columns = count(dataset["columns_left_out"], "column")
            found.append(("view", f"The dataset {name} is shown through its safe view, which leaves out {columns}."))
    if held := [name for name in report["identity"]["fields_held"] if name != "name"]:
        found.append(("identity", f"The values of these stored fields are not shown: {', '.join(held)}."))
    if report["identity"].get("problem"):
        found.append(("identity", f"The stored identity is not shown: {report['identity']['problem']}."))
    if late := sorted(
        str(row["occurred_at"]) for row in window["rows"] + window["parked_rows"] if row.get("occurred_at")
    ):
        found.append(
            (
                "gap",
                f"Known gap: {count(len(late), 'row')} reached the daemon late, from the spool of a service that could "
                f"not reach it. By that service's clock the first occurred at {late[0]} and the last at {late[-1]}.",
            )
        )
    return [{"kind": kind, "text": text} for kind, text in found]


_ERASED = {
    "all": "The identity, biometric data and decisions were",
    "identity": "The identity and biometric data were",
    "biometric": "The biometric data were",
}


def attest(report: Json) -> str:
    chain, window = report["chain_verification"], report["audit_log_window"]
    span = f"from {window['from'] or 'the first row'} to {window['to'] or report['generated_at']}"
    shown = count(len(window["rows"]), "audit row")
    if chain["verified"]:
        opening = (
            f"This report holds every row of the log of {report['candidate_id']} {span}: {shown}. "
            f"The whole log of {count(chain['rows_checked'], 'row')} was verified."
        )
    else:
        opening = f"This report may be incomplete. It holds {shown} of {report['candidate_id']} {span}."
    rest = [omission["text"] for omission in report["omissions"]] or ["Nothing that was recorded is left out."]
    return " ".join([opening, *rest, "An access that no service reported cannot appear here."])


def how_to_accept(incidents: list[str]) -> str:
    """What to add to a failure where the log records releases from quarantine, with these digests, that explain it."""
    if not incidents:
        return ""
    return (
        " The log says that it was damaged and resumed, which an insider could also write. Only if you have examined "
        f"that incident and accept it, add --accept-incident {incidents[-1]}"
    )


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")
