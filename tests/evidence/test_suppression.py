"""The reader is assumed to know the categories, the group's totals and the suppression code itself."""

import random
from collections import defaultdict
from itertools import chain, permutations, product

import pytest

from subjectd.config.impact import Impact
from subjectd.evidence.impact import analyse
from subjectd.evidence.significance import Count
from subjectd.evidence.suppression import appendix, disclose
from subjectd.formats.canon import canon
from tests.evidence.test_impact import named, population

SETTINGS = Impact(min_cell=3)


def shown(names, selected, rejected):
    cells = {name: Count(yes + no, yes) for name, yes, no in zip(names, selected, rejected, strict=True) if yes + no}
    return disclose(cells, ["sex", "race"][: len(names[0])], SETTINGS)


def splits(people, parts):
    return [split for split in product(range(people + 1), repeat=parts) if sum(split) == people]


def small_counts(names, selected, rejected):
    """Every count from 1 to min_cell - 1, in a cell or a single column's category, keyed by what it counts."""
    counts = defaultdict(int)
    for name, yes, no in zip(names, selected, rejected, strict=True):
        for category in (name, *enumerate(name)):
            counts[category, "selected"] += yes
            counts[category, "rejected"] += no
            counts[category, "applicants"] += yes + no
    return {(key, count) for key, count in counts.items() if 0 < count < SETTINGS.min_cell}


@pytest.mark.parametrize(
    ("names", "yes", "no"),
    [
        ([("F",), ("M",), (None,)], 9, 10),
        ([("F",), ("M",), ("X",)], 7, 12),
        ([("F",), ("M",)], 9, 12),
        (list(product("FM", "AB")), 6, 7),
    ],
)
def test_no_small_count_follows_from_what_is_shown(names, yes, no):
    """Of all tables with these totals that give the same output, no small count is common to all."""
    certain = {}
    for table in product(splits(yes, len(names)), splits(no, len(names))):
        output, small = repr(shown(names, *table)), small_counts(names, *table)
        certain[output] = certain.get(output, small) & small
    assert len(certain) > 4
    assert not any(certain.values())


def neighbours(names, counts):
    """The counts after one person changes category, or two people exchange their race."""
    for one, other in permutations(range(len(names)), 2):
        crossed = [names.index((names[a][0], names[b][1])) for a, b in ((one, other), (other, one))]
        for leave, join in (([one], [other]), ([one, other], crossed)):
            moved = [count - leave.count(at) + join.count(at) for at, count in enumerate(counts)]
            if min(moved) >= 0:
                yield moved


def test_no_small_count_follows_in_larger_tables():
    """Too many to list, so for each small count find another table with the same output and a different count."""
    names, rng, grids = list(product("FM", ["A", "B", "C", "D", None])), random.Random(1), 0
    for _ in range(60):
        selected, rejected = ([rng.choice([0, 1, 2, 4, 7, 12, 20, 33, 50]) for _ in names] for _ in range(2))
        output, certain = shown(names, selected, rejected), small_counts(names, selected, rejected)
        grids += not output["tables"][-1]["suppressed"]
        yeses, noes = list(neighbours(names, selected)), list(neighbours(names, rejected))
        for table in chain(product(yeses, [rejected]), product([selected], noes), product(yeses, noes)):
            if not certain:
                break
            remaining = certain & small_counts(names, *table)
            if remaining != certain and shown(names, *table) == output:
                certain = remaining
        assert not certain, (selected, rejected)
    assert grids >= 15


def one_group(lines, by):
    return appendix(*population([("g", *line) for line in lines]), by, Impact())["groups"][0]


def test_large_cells_are_shown_as_the_full_analysis_has_them():
    lines = [("g", values, 40 + 3 * at, 10 + 4 * at) for at, values in enumerate(product("FM", "AB"))]
    full = analyse(*population(lines), ["sex", "race"], Impact())
    result = appendix(*population(lines), ["sex", "race"], Impact())
    assert [table["categories"] for table in result["groups"][0]["tables"]] == [
        table["categories"] for table in [*full["marginals"], full]
    ]
    assert result["available"] and b'"P1' not in canon(result)


def test_a_small_category_takes_the_next_smallest_with_it():
    group = one_group([(("A",), 50, 25), (("B",), 40, 10), (("Next",), 20, 10), (("Rare",), 2, 1)], ["race"])
    table = group["tables"][0]
    assert list(named(table)) == ["A", "B"] and named(table)["B"]["adverse"]
    assert (table["others"]["applicants"], table["others"]["selected"]) == (22, 11)
    assert b"Rare" not in canon(group) and b"Next" not in canon(group)


def test_a_category_in_which_all_fared_alike_is_pooled_and_a_lone_line_has_no_ratio():
    table = one_group([(("A",), 50, 25), (("B",), 40, 10), (("C",), 30, 0)], ["race"])["tables"][0]
    assert [(line["values"], line["impact_ratio"]) for line in table["categories"]] == [(["A"], None)]


def test_an_attribute_that_all_share_is_not_told():
    assert one_group([(("F",), 50, 25)], ["sex"])["tables"][0]["suppressed"]


@pytest.mark.parametrize(("applicants", "size"), [(2, None), (20, 40)])
def test_a_group_with_few_selections_is_withheld(applicants, size):
    group = one_group([(("F",), applicants, 1), (("M",), applicants, 1)], ["sex"])
    assert (group["suppressed"], group["applicants"], group["selected"], group["tables"]) == (True, size, None, [])
