"""The comparison with others that goes into one person's report.

Blanking a small cell is not enough, because it follows from the totals. So small categories are pooled, and:

1. Every line shown has at least `min_cell` people selected and `min_cell` not selected. So has the pool.
2. The pool does not say which categories it holds.
3. Intersections are shown only for a grid in which every cell meets rule 1, also the cells that are not printed but
   follow from the single columns by subtraction.
4. Rates, ratios and tests are computed from the lines shown, and so tell nothing more.
"""

from collections.abc import Iterable, Mapping
from math import prod

from subjectd.config.impact import Impact
from subjectd.evidence.impact import (
    Cells,
    Outcome,
    Values,
    categories,
    figures,
    gather,
    marginal,
    natural_measure,
    regroup,
    tally,
    total,
    unnamed,
)
from subjectd.evidence.significance import Count
from subjectd.formats.canon import Json

POOL: Values = (None,)


def appendix(outcomes: Iterable[Outcome], demographics: Mapping[str, Values], by: list[str], settings: Impact) -> Json:
    """Aggregates for each group among `outcomes`. There is no total over groups: it would undo a withheld one."""
    groups = []
    for group, applicants in gather(outcomes, demographics, by, settings).items():
        measure = natural_measure(applicants)
        groups.append({"group": group, "measure": measure, **disclose(tally(applicants, measure), by, settings)})
    return {
        "available": True,
        "by": list(by),
        "min_cell": settings.min_cell,
        "threshold": settings.threshold,
        "groups": groups,
    }


def disclose(cells: Cells, by: list[str], settings: Impact) -> Json:
    """All that a report says of one group's counts."""
    everyone = total(cells.values())
    if not _large(everyone, settings.min_cell):
        size = everyone.applicants if everyone.applicants >= settings.min_cell else None
        return {"suppressed": True, "applicants": size, "selected": None, "rate": None, "tables": []}
    columns = [_pooled(marginal(cells, column), settings.min_cell) for column in range(len(by))]
    tables = [_table(column, [name], settings) for name, column in zip(by, columns, strict=True)]
    if len(by) > 1:
        tables.append(_table(_grid(cells, columns, settings.min_cell), by, settings))
    return {"suppressed": False, **figures(everyone), "tables": tables}


def _large(count: Count, min_cell: int) -> bool:
    return min(count.selected, count.applicants - count.selected) >= min_cell


def _pooled(column: Cells, min_cell: int) -> Cells:
    """Pool the unknown and the small categories, and with them the smallest other one if the pool is still small."""
    lines = regroup(column, lambda values: values if _large(column[values], min_cell) else POOL)
    if POOL in lines and not _large(lines[POOL], min_cell):
        return _fold_smallest(lines)
    return lines


def _smallest(column: Cells) -> Values:
    return min((values for values in column if values != POOL), key=lambda values: (column[values].applicants, values))


def _fold_smallest(column: Cells) -> Cells:
    smallest = _smallest(column)
    return regroup(column, lambda values: POOL if values == smallest else values)


def _grid(cells: Cells, columns: list[Cells], min_cell: int) -> Cells:
    """Cross the columns, pooling more of their categories until every cell is large. Empty if that never happens."""
    columns = list(columns)

    def rename(values: Values) -> Values:
        return tuple(value if (value,) in column else None for value, column in zip(values, columns, strict=True))

    while all(len(column) > 1 for column in columns):
        grid = regroup(cells, rename)
        if len(grid) == prod(map(len, columns)) and all(_large(count, min_cell) for count in grid.values()):
            return grid
        sizes = [(column[_smallest(column)].applicants, at) for at, column in enumerate(columns) if len(column) > 2]
        if not sizes:
            break
        _, at = min(sizes)
        columns[at] = _fold_smallest(columns[at])
    return {}


def _table(cells: Cells, by: list[str], settings: Impact) -> Json:
    # A single line would tell the attribute of everyone in the group.
    if len(cells) < 2:
        return {"by": list(by), "suppressed": True, "categories": [], "others": None}
    lines = categories(cells, settings)
    if sum(line["impact_ratio"] is not None for line in lines) < 2:
        # A ratio of 1 against itself would read as a finding of no adverse impact.
        lines = [{**line, "impact_ratio": None, "reference": False} for line in lines]
    others = unnamed(cells)
    return {
        "by": list(by),
        "suppressed": False,
        "categories": lines,
        "others": figures(others) if others.applicants else None,
    }
