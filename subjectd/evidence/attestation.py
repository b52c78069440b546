"""What a report leaves out, and why, worked out from the report itself."""

from subjectd.formats.canon import Json


def omissions(report: Json, *, outside: int, lost_decisions: int, gaps: list[Json]) -> list[Json]:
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
        decisions = count(len(erased["rows"]), "decision")
        found.append(("erased", f"The content of {decisions} cannot be shown, because of the erasure."))
    if lost_decisions:
        decisions = count(lost_decisions, "decision")
        found.append(
            ("key_missing", f"The content of {decisions} cannot be shown: its key is missing from the keyring.")
        )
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
    for gap in gaps:
        found.append(
            (
                "gap",
                f"Known gap: {gap['daemon']} could not reach the daemon between {gap['first']} and {gap['last']}. "
                "What it spooled in that time was recorded later, with the time at which it occurred.",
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


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")
