"""Adverse impact: selection or scoring rates by category, their ratios, and the four-fifths result."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Literal, NamedTuple

from subjectd.config.impact import Impact
from subjectd.evidence.significance import Count, compare
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Invalid

Measure = Literal["selection", "score"]
Values = tuple[str | None, ...]
"""One value for each column. None is unknown."""
Cells = dict[Values, Count]


class Outcome(NamedTuple):
    """What one decision said of one person. `group` is empty where the decision had none."""

    candidate_id: str
    group: str
    selected: bool | None
    score: float | None


@dataclass(slots=True)
class Applicant:
    """One person in one group: whether they were ever selected there, and their latest score."""

    values: Values
    selected: bool | None = None
    score: float | None = None


def analyse(
    outcomes: Iterable[Outcome],
    demographics: Mapping[str, Values],
    by: list[str],
    settings: Impact,
    *,
    measure: Literal["auto", "selection", "score"] = "auto",
) -> Json:
    """The full figures, with nothing suppressed. `outcomes` come in time order."""
    if measure not in ("auto", "selection", "score"):
        raise Invalid("the measure must be auto, selection or score")
    groups = gather(outcomes, demographics, by, settings)

    def measure_of(applicants: Iterable[Applicant]) -> Measure:
        return natural_measure(applicants) if measure == "auto" else measure

    overall = measure_of(applicant for applicants in groups.values() for applicant in applicants)
    pooled = [applicant for applicants in groups.values() for applicant in _measured(applicants, overall)]
    each = []
    for group, applicants in groups.items():
        own = measure_of(applicants)
        if measured := _measured(applicants, own):
            each.append({"group": group, **_analysis(measured, own, by, settings)})
    return {
        "threshold": settings.threshold,
        "min_share": settings.min_share,
        **_analysis(pooled, overall, by, settings),
        "groups": each,
    }


def gather(
    outcomes: Iterable[Outcome], demographics: Mapping[str, Values], by: list[str], settings: Impact
) -> dict[str, list[Applicant]]:
    """Each group's applicants, once each. A decision that neither selects nor scores makes nobody an applicant."""
    if not by or len(set(by)) != len(by):
        raise Invalid("name at least one demographic column, and each only once")
    unknown = {value.strip().casefold() for value in settings.unknown_values}

    def values_of(candidate_id: str) -> Values:
        given = demographics.get(candidate_id, (None,) * len(by))
        if len(given) != len(by):
            raise Invalid("the demographics must hold one value for each column")
        return tuple(None if value is None or value.strip().casefold() in unknown else value.strip() for value in given)

    groups: dict[str, dict[str, Applicant]] = defaultdict(dict)
    for candidate_id, group, selected, score in outcomes:
        if selected is None and score is None:
            continue
        applicant = groups[group].get(candidate_id)
        if applicant is None:
            applicant = groups[group][candidate_id] = Applicant(values_of(candidate_id))
        if selected is not None:
            applicant.selected = applicant.selected or selected
        if score is not None:
            applicant.score = score
    return {group: list(groups[group].values()) for group in sorted(groups)}


def natural_measure(applicants: Iterable[Applicant]) -> Measure:
    return "selection" if any(applicant.selected is not None for applicant in applicants) else "score"


def _measured(applicants: list[Applicant], measure: Measure) -> list[Applicant]:
    if measure == "score":
        return [applicant for applicant in applicants if applicant.score is not None]
    # Where a group made selections, someone who was only scored was passed over.
    return applicants if natural_measure(applicants) == "selection" else []


def _scores(applicants: list[Applicant]) -> list[float]:
    return [applicant.score for applicant in applicants if applicant.score is not None]


def tally(applicants: list[Applicant], measure: Measure) -> Cells:
    """Count by category. For scores, `selected` counts those strictly above the median, unknowns included in it."""
    # No score lies between the two middle ones, so the lower divides them as their mean does, without rounding.
    middle = statistics.median_low(_scores(applicants) or [0.0])
    cells: Cells = defaultdict(Count)
    for applicant in applicants:
        above = applicant.score is not None and applicant.score > middle
        favoured = above if measure == "score" else bool(applicant.selected)
        cells[applicant.values] = cells[applicant.values].plus(Count(1, int(favoured)))
    return dict(cells)


def regroup(cells: Cells, rename: Callable[[Values], Values]) -> Cells:
    """Add up the cells that get the same name."""
    merged: Cells = {}
    for values, count in cells.items():
        name = rename(values)
        merged[name] = merged.get(name, Count()).plus(count)
    return merged


def marginal(cells: Cells, column: int) -> Cells:
    return regroup(cells, lambda values: (values[column],))


def total(counts: Iterable[Count]) -> Count:
    return reduce(Count.plus, counts, Count())


def figures(count: Count) -> Json:
    return {**count._asdict(), "rate": count.selected / count.applicants if count.applicants else None}


def unnamed(cells: Cells) -> Count:
    return total(count for values, count in cells.items() if None in values)


def categories(cells: Cells, settings: Impact) -> list[Json]:
    """Each known category against the one with the highest rate."""
    known = {values: cells[values] for values in sorted(values for values in cells if None not in values)}
    least = _exact(settings.min_share) * total(cells.values()).applicants
    rates = {
        values: Fraction(count.selected, count.applicants)
        for values, count in known.items()
        if count.applicants >= least
    }
    # Of equal rates, the largest category gives the test the most to go on.
    best = max(rates, key=lambda values: (rates[values], known[values].applicants), default=())
    lines = []
    for values, count in known.items():
        ratio = rates[values] / rates[best] if values in rates and rates[best] else None
        lines.append(
            {
                "values": list(values),
                **figures(count),
                "impact_ratio": None if ratio is None else float(ratio),
                "adverse": ratio is not None and ratio < _exact(settings.threshold),
                "reference": ratio is not None and values == best,
                "excluded": values not in rates,
                "significance": None if ratio is None or values == best else compare(count, known[best]),
            }
        )
    return lines


def _exact(setting: float) -> Fraction:
    """The decimal that was written. The float 0.8 is a little over 4/5, and would fail a ratio of exactly 4/5."""
    return Fraction(str(setting))


def _table(cells: Cells, by: list[str], settings: Impact) -> Json:
    lines = categories(cells, settings)
    compared = sum(line["impact_ratio"] is not None for line in lines) > 1
    result = "adverse" if any(line["adverse"] for line in lines) else "not_adverse"
    return {
        "by": list(by),
        "categories": lines,
        "unknown": figures(unnamed(cells)),
        "four_fifths": result if compared else "not_comparable",
    }


def _analysis(applicants: list[Applicant], measure: Measure, by: list[str], settings: Impact) -> Json:
    cells = tally(applicants, measure)
    scores = _scores(applicants) if measure == "score" else []
    return {
        "measure": measure,
        # Halved first, so that the sum of two huge scores cannot overflow.
        "median": statistics.median(score / 2 for score in scores) * 2 if scores else None,
        **figures(total(cells.values())),
        **_table(cells, by, settings),
        "marginals": [_table(marginal(cells, column), [name], settings) for column, name in enumerate(by)],
    }
