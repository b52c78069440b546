"""The comparison with others: a chart and a table of rates for each group that the person was considered in."""

from subjectd.evidence.pdf.sheet import CELL_ALERT, GREY, NAVY, NOTE, RED, STRONG, Cell, Sheet, Text
from subjectd.evidence.pdf.wording import counted, items, part, text
from subjectd.formats.canon import Json

OTHERS = "All others and unknown"
TESTS = {"fisher_exact": "Fisher's exact test", "two_sd_z": "z test"}


def comparison(sheet: Sheet, report: Json) -> None:
    appendix = part(report, "comparator_appendix")
    if not appendix.get("available"):
        sheet.paragraph("No comparison is available.")
        if appendix.get("reason"):
            sheet.paragraph(f"Reason: {text(appendix['reason'])}")
        return
    if not appendix["groups"]:
        sheet.paragraph("There is nothing to compare: this person was not selected or scored in any group.")
        return
    threshold, min_cell = appendix["threshold"], appendix["min_cell"]
    sheet.paragraph(
        "These figures use self-reported demographics, and count each person once in a group. A category's impact "
        f"ratio is its rate divided by the highest rate shown. A ratio below {threshold:g} is flagged; the four-fifths "
        "rule of 29 CFR 1607.4(D) uses 0.8. A flag is not a finding of discrimination, nor does its absence rule "
        "discrimination out."
    )
    sheet.paragraph(
        f"To protect other people, a category is shown only if at least {min_cell} of its people were selected and at "
        f"least {min_cell} were not. The rest are pooled, with a larger category if need be, so that they cannot be "
        "worked out from the totals. A pooled category may have a higher or lower rate than any shown. Counsel can "
        "obtain the full figures with the command “subjectd impact”."
    )
    for group in appendix["groups"]:
        _group(sheet, group, threshold)


def _group(sheet: Sheet, group: Json, threshold: float) -> None:
    scored = group["measure"] == "score"
    title = f"Group {group['group']}" if group["group"] else "Decisions made outside any group"
    sheet.subheading(title, keep=30 if group["suppressed"] else 170)
    if group["suppressed"]:
        size = f"{counted(group['applicants'], 'person', 'people')} were considered. " if group["applicants"] else ""
        sheet.paragraph(f"{size}The rates are withheld: so few had one of the outcomes that they could be identified.")
        return
    outcome = "scored above the median" if scored else "were selected"
    sheet.paragraph(f"Of {group['applicants']:,} people considered, {group['selected']:,} {outcome}.")
    for table in group["tables"]:
        title = f"{'Scoring' if scored else 'Selection'} rates by {' and '.join(table['by'])}"
        if table["suppressed"]:
            sheet.paragraph(f"{title} are withheld, because they would disclose facts about individuals.")
            continue
        sheet.need(min(400, 90 + 32 * (len(table["categories"]) + 1)))
        sheet.paragraph(title, STRONG, after=4)
        _chart(sheet, table, threshold)
        columns = {"Category": 128, "People": 44, "Above median" if scored else "Selected": 50, "Rate": 42}
        rows = [_line(line) for line in items(table, "categories")]
        if others := table["others"]:
            rows.append([OTHERS, *_figures(others), "Not compared", ""])
        sheet.table({**columns, "Impact ratio": 82, "Gap from the highest rate": 146}, rows)


def _chart(sheet: Sheet, table: Json, threshold: float) -> None:
    limit = next((line["rate"] * threshold for line in table["categories"] if line["reference"]), None)
    for line in table["categories"]:
        caption = f"{line['rate']:.1%}" + (", flagged" if line["adverse"] else "")
        sheet.bar(_name(line), line["rate"], RED if line["adverse"] else NAVY, caption, limit)
    if others := table["others"]:
        sheet.bar(OTHERS, others["rate"], GREY, f"{others['rate']:.1%}", None)
    tick = "" if limit is None else f" The line marks {threshold:g} of the highest rate."
    sheet.paragraph(f"The scale runs from 0 to 100%.{tick}", NOTE)


def _name(line: Json) -> str:
    return " / ".join(line["values"])


def _figures(line: Json) -> list[Cell]:
    return [f"{line['applicants']:,}", f"{line['selected']:,}", f"{line['rate']:.1%}"]


def _line(line: Json) -> list[Cell]:
    ratio: Cell = "Not compared" if line["impact_ratio"] is None else f"{line['impact_ratio']:.3f}"
    if line["adverse"]:
        ratio = Text(f"{ratio}, flagged", CELL_ALERT)
    gap = "Highest rate" if line["reference"] else ""
    if test := line["significance"]:
        chance = "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.3f}"
        gap = f"{'Significant' if test['significant'] else 'Not significant'} at 5% ({chance}, {TESTS[test['test']]})"
    return [_name(line), *_figures(line), ratio, gap]
