"""Page one: what the report says, in plain words."""

import re
from collections import Counter
from datetime import time

from subjectd.evidence.pdf.sheet import ALERT, BODY, GREY, NAVY, NOTE, RED, STRONG, WHITE, Cell, Sheet, Text
from subjectd.evidence.pdf.text import Style, code_point
from subjectd.evidence.pdf.wording import (
    counted,
    day,
    items,
    part,
    text,
    unreadable_decisions,
    verified,
    words,
)
from subjectd.formats.canon import Json

TITLE = "Record of data use and automated decisions"
GREEN, PALE_GREEN = (28, 94, 58), (233, 243, 236)
AMBER, PALE_AMBER = (133, 82, 0), (253, 243, 220)
# Longer values would push the findings off this page. They stand in full in a later section.
LONGEST = 240
LONGEST_SPELT = 48
# Anything but Latin, Greek, Cyrillic and punctuation.
UNFAMILIAR = re.compile(r"[^\x00-\u052f\u1e00-\u206f]")


def status(report: Json) -> Text:
    """The verdict at the head of every page, so that no page can be shown without it."""
    if not verified(report):
        return Text("VERIFICATION FAILED", Style(9, "bold", RED))
    if items(part(report, "chain_verification"), "incidents"):
        return Text("Earlier damage on record", Style(8, "bold", AMBER))
    return Text("Record verified", NOTE)


def summary(sheet: Sheet, report: Json) -> None:
    sheet.bookmark("Summary")
    sheet.paragraph(TITLE, Style(19, "bold", NAVY), after=1)
    produced = f"Produced {day(report.get('generated_at'))} by {text(report.get('generated_by'))}. All times are UTC."
    sheet.paragraph(produced, Style(9, colour=GREY), after=10)
    _verdict(sheet, report)
    facts: list[tuple[str, Cell]] = [
        *_person(report),
        ("Period covered", _period(part(report, "audit_log_window"))),
        ("Accesses", _accesses(report)),
        ("Automated decisions", _decisions(report)),
        ("Protected attributes", _protected(report)),
        ("Possible proxies", _proxies(report)),
        ("Status", _standing(report)),
    ]
    sheet.facts(facts, BODY)
    sheet.subheading("What is left out", keep=20)
    omissions = [text(omission.get("text")) for omission in items(report, "omissions")]
    for omission in omissions:
        sheet.paragraph(omission, bullet="•", after=3)
    if not omissions:
        nothing = "Nothing that was recorded for this period is left out."
        sheet.paragraph(nothing if verified(report) else "This cannot be known, because verification failed.")
    sheet.y += 4
    sheet.paragraph(
        "This report shows what the firm's systems recorded. It cannot show a use of data that they did not record, "
        "and it is neither legal advice nor a finding that any law was complied with.",
        NOTE,
    )


def _verdict(sheet: Sheet, report: Json) -> None:
    check = part(report, "chain_verification")
    if not verified(report):
        problems = items(check, "problems")
        rows = [problem["row"] for problem in problems if isinstance(problem.get("row"), int)]
        found = f" The check found {counted(len(problems), 'problem')}" if problems else ""
        found += f", starting at entry {min(rows):,}." if rows else "." if problems else ""
        warning = (
            "This person's record was changed, damaged or lost, or could not be checked. Do not rely on this report "
            f"as complete or accurate.{found} See “How to verify this report”."
        )
        title = Text("VERIFICATION FAILED", Style(20, "bold", WHITE))
        sheet.banner([title, Text(warning, Style(10.5, "bold", WHITE))], RED, RED)
        return
    checked = f"The check covered {counted(check.get('rows_checked') or 0, 'entry', 'entries')} in this person's log"
    if incidents := items(check, "incidents"):
        title = Text("The log verifies now, but it was damaged earlier", Style(13, "bold", AMBER))
        detail = (
            f"{checked}. The log records {counted(len(incidents), 'incident')}, in which entries may have been lost. "
            "See “How to verify this report”."
        )
        sheet.banner([title, Text(detail, BODY)], PALE_AMBER, AMBER)
    else:
        detail = f"{checked}, and found none changed, removed or out of order."
        sheet.banner([Text("The record verified", Style(13, "bold", GREEN)), Text(detail, BODY)], PALE_GREEN, GREEN)


def _brief(value: str, section: str) -> str:
    value = value.replace("\n", "[U+000A]")
    return value if len(value) <= LONGEST else f"{value[:LONGEST]}… (shortened; in full under “{section}”)"


def _person(report: Json) -> list[tuple[str, Cell]]:
    name = text(part(report, "identity").get("name"), "")
    shown = Text(_brief(name, "Data held"), Style(11, "bold")) if name else "No name is available"
    rows: list[tuple[str, Cell]] = [("Person", shown)]
    if len(name) <= LONGEST_SPELT and UNFAMILIAR.search(name):
        # For a reader who cannot read the script, and for a viewer that copies it wrongly.
        rows.append(("Name in Unicode", Text(" ".join(map(code_point, name)), NOTE)))
    return [*rows, ("Identifier", text(report.get("candidate_id")))]


def _period(window: Json) -> str:
    start, end = window.get("from"), window.get("to")
    if start and end:
        return f"{day(start, time.min)} to {day(end, time.max)}, inclusive"
    if start:
        return f"From {day(start, time.min)} until this report was produced"
    return f"From the start of the record to {day(end, time.max)}, inclusive" if end else "The whole record"


def _accesses(report: Json) -> str:
    groups = items(report, "access_summary")
    number = part(report, "counts").get("accesses", sum(group["count"] for group in groups))
    if not number:
        return "No access to this person's data is shown for this period."
    failed = sum(group["count"] for group in groups if group.get("result") != "success")
    services = len({text(group.get("daemon")) for group in groups})
    return (
        f"{counted(number, 'access', 'accesses')} to this person's data"
        + (f", by {counted(services, 'service')}." if services else ".")
        + (f" {failed:,} of them did not succeed." if failed else "")
    )


def _decisions(report: Json) -> str:
    decisions, unreadable = items(report, "decisions"), unreadable_decisions(report)
    if not decisions and not unreadable:
        return "No automated decision is shown for this period."
    sentences = [f"{counted(len(decisions) + unreadable, 'automated decision')} about this person."]
    for selected, outcome in ((True, "Selected"), (False, "Not selected")):
        if number := sum(decision.get("selected") is selected for decision in decisions):
            sentences.append(f"{outcome} in {number:,}.")
    if unreadable:
        sentences.append(f"{unreadable:,} of the decisions cannot be read.")
    return " ".join(sentences)


def _seen(decisions: list[Json], field: str) -> str:
    names = Counter(name for decision in decisions for name in set(map(text, items(decision, field))))
    found = ", ".join(f"{name} (in {counted(count, 'decision')})" for name, count in sorted(names.items()))
    return _brief(found, "Automated decisions")


def _protected(report: Json) -> Cell:
    """A plain "none" needs every decision to be readable and the log to be whole."""
    decisions = items(report, "decisions")
    known = [decision for decision in decisions if decision.get("protected_seen") is not None]
    unknown = unreadable_decisions(report) + len(decisions) - len(known)
    check = part(report, "chain_verification")
    doubts = []
    if unknown:
        doubts.append(f"It is not known what a model saw in {counted(unknown, 'decision')} that cannot be read.")
    if not verified(report) or items(check, "incidents"):
        doubts.append("Decisions may be missing, because the log is not known to be whole.")
    if seen := _seen(known, "protected_seen"):
        return Text(" ".join([f"Yes. A model was given: {seen}.", *doubts]), ALERT)
    if doubts:
        some = [f"None was found in the inputs of the {counted(len(known), 'readable decision')}."] if known else []
        return Text(" ".join(["Not known.", *doubts, *some]), STRONG)
    if not known:
        return "Does not arise: there is no decision in this period."
    return "None was found in the recorded inputs of any decision (for example race, sex, age or disability)."


def _proxies(report: Json) -> str:
    decisions = items(report, "decisions")
    if seen := _seen(decisions, "proxies_seen"):
        return f"A model was given data that can stand in for a protected attribute: {seen}."
    return "None was found in the decisions that can be read." if decisions else "There is no decision to examine."


def _standing(report: Json) -> str:
    manifest = part(report, "manifest")
    if not manifest:
        return "Not known: the details of this person's record could not be read."
    hold = "A legal hold is in place." if report.get("under_hold") else ""
    erased = "Data was erased; see “Consent and retention”." if items(part(report, "erased"), "erasures") else ""
    return " ".join(filter(None, [f"{words(manifest.get('status'))}.", hold, erased]))
