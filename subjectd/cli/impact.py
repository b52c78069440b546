"""The impact command."""

import sys
from typing import Any

import click

from subjectd.cli import output
from subjectd.cli.context import Run, names, window_options, with_run

_RESULTS = {
    "adverse": "at least one category is below the threshold",
    "not_adverse": "no category is below the threshold",
    "not_comparable": "there is nothing to compare",
}


@click.command()
@click.option("--dataset", required=True, metavar="NAME", help="A registered dataset of self-reported demographics.")
@click.option("--by", required=True, metavar="COL[,COL]", help="Its columns to compare by.")
@click.option("--group", help="Only the decisions for this position.")
@window_options
@click.option("--measure", type=click.Choice(["auto", "selection", "score"]), default="auto", show_default=True)
@with_run
def impact(run: Run, by: str, **question: str | None) -> None:
    """Compare selection rates between categories of people (legal token)."""
    result = run.read("legal", "impact.run", by=names(by), **question)
    run.show(result, lambda: _describe(result))
    left_out = result["left_out"]
    if result["applicants"] and not result["categories"]:
        output.warn(
            f"nobody who was considered has an answer in {result['dataset']}; `subjectd backfill` links its keys"
        )
    if left_out["unreadable_decisions"]:
        output.warn(
            f"decisions that are erased or cannot be opened, and are not counted: {left_out['unreadable_decisions']}"
        )
    if left_out["unverified_subjects"]:
        output.warn(f"subjects that FAILED verification, and are not counted: {left_out['unverified_subjects']}")
        sys.exit(1)


def _describe(result: dict[str, Any]) -> None:
    _table("All decisions", result, result["measure"])
    for marginal in result["marginals"] if len(result["by"]) > 1 else ():
        _table("All decisions", marginal, result["measure"])
    for group in result["groups"] if len(result["groups"]) > 1 else ():
        _table(f"Group {group['group'] or '(none)'}", group, group["measure"])


def _table(title: str, figures: dict[str, Any], measure: str) -> None:
    counted = "selected" if measure == "selection" else "above_median"
    rows = [
        {
            "category": line["values"],
            "applicants": line["applicants"],
            counted: line["selected"],
            "rate": f"{line['rate']:.1%}",
            "impact_ratio": None if line["impact_ratio"] is None else f"{line['impact_ratio']:.3f}",
            "adverse": line["adverse"],
            "p": line["significance"] and f"{line['significance']['p_value']:.3g}",
        }
        for line in figures["categories"]
    ]
    output.say(f"{title}, by {' and '.join(figures['by'])}")
    output.table(rows, ("category", "applicants", counted, "rate", "impact_ratio", "adverse", "p"), "No category.")
    output.say(f"Unknown: {figures['unknown']['applicants']}. Four-fifths rule: {_RESULTS[figures['four_fifths']]}.\n")
