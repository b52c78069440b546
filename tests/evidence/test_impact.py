import csv
from fractions import Fraction
from math import comb
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from subjectd.config.impact import Impact
from subjectd.evidence.impact import Outcome, analyse
from subjectd.evidence.significance import Count, compare, fisher_exact
from subjectd.formats.canon import canon
from subjectd.protocol.errors import Invalid

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
DEFAULTS = Impact()


def published(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not beside the repository")
    with (DATA / name).open(newline="") as file:
        return list(csv.DictReader(file))


def population(lines, scored=False):
    """Outcomes and demographics for lines of (group, values, applicants, selected)."""
    outcomes, demographics = [], {}
    for group, values, applicants, selected in lines:
        for place in range(applicants):
            person = f"P{len(outcomes)}"
            demographics[person] = values
            if scored:
                outcomes.append(Outcome(person, group, None, 60 + place if place < selected else 40 - place))
            else:
                outcomes.append(Outcome(person, group, place < selected, None))
    return outcomes, demographics


def by_sex(settings=DEFAULTS, **counts):
    return analyse(*population([("g", (name,), *count) for name, count in counts.items()]), ["sex"], settings)


def named(table):
    return {"/".join(line["values"]): line for line in table["categories"]}


@pytest.mark.parametrize("kind", ["selection", "scoring"])
@pytest.mark.parametrize(("name", "by"), [("sex", ["sex"]), ("race", ["race"]), ("intersectional", ["sex", "race"])])
def test_local_law_144_examples(kind, name, by):
    rows = [row for row in published("ll144_rule_examples.csv") if row["table"] == f"{kind}_{name}"]
    lines = [
        ("g", tuple(map(row.get, by)), int(row["applicants"]), int(row["selected_or_above_median"])) for row in rows
    ]
    found = named(analyse(*population(lines, scored=kind == "scoring"), by, DEFAULTS))
    assert len(found) == len(rows) > 1
    for row, (_, values, applicants, selected) in zip(rows, lines, strict=True):
        line = found["/".join(values)]
        assert (line["applicants"], line["selected"]) == (applicants, selected)
        assert f"{line['impact_ratio']:.{len(row['impact_ratio']) - 2}f}" == row["impact_ratio"]
        assert line["adverse"] == (float(row["impact_ratio"]) < 0.8)


def test_berkeley_admissions():
    lines = [
        (row["Dept"], (row["Gender"],), int(row["Freq"]), int(row["Freq"]) * (row["Admit"] == "Admitted"))
        for row in published("UCBAdmissions.csv")
    ]
    result = analyse(*population(lines), ["sex"], DEFAULTS)
    women = named(result)["Female"]
    assert (round(women["impact_ratio"], 3), women["adverse"]) == (0.682, True)
    # The square of z is Pearson's chi-squared for this table.
    assert women["significance"]["z"] ** 2 == pytest.approx(92.205, abs=0.001)
    assert women["significance"]["significant"]
    failing = [
        (group["group"], name, round(line["impact_ratio"], 3))
        for group in result["groups"]
        for name, line in named(group).items()
        if line["adverse"]
    ]
    assert failing == [("A", "Male", 0.753)]


@pytest.mark.parametrize(("women", "men"), [((10, 4), (10, 5)), ((25, 15), (4, 3)), ((15, 4), (3, 1))])
def test_exactly_four_fifths_passes(women, men):
    result = by_sex(F=women, M=men)
    assert (named(result)["F"]["impact_ratio"], result["four_fifths"]) == (0.8, "not_adverse")


def test_threshold_is_a_setting():
    assert by_sex(F=(1000, 399), M=(10, 5))["four_fifths"] == "adverse"
    assert by_sex(Impact(threshold=0.75), F=(1000, 399), M=(10, 5))["four_fifths"] == "not_adverse"


def test_a_rare_category_is_left_out_only_on_request():
    counts = {"F": (50, 25), "M": (49, 25), "X": (1, 1)}
    assert named(by_sex(**counts))["F"]["adverse"]
    lines = named(by_sex(Impact(min_share=0.02), **counts))
    assert (lines["X"]["excluded"], lines["X"]["impact_ratio"], lines["X"]["rate"]) == (True, None, 1)
    assert lines["M"]["reference"] and not lines["F"]["adverse"]


def test_each_person_counts_once_in_a_group():
    outcomes = [
        Outcome("a", "g1", False, None),
        Outcome("a", "g1", True, None),
        Outcome("a", "g1", False, None),
        Outcome("b", "g1", None, 0.3),
        Outcome("c", "g1", None, None),
        Outcome("a", "g2", False, None),
        Outcome("a", "scores-only", None, 0.5),
    ]
    result = analyse(outcomes, dict.fromkeys("abc", ("F",)), ["sex"], DEFAULTS)
    assert [(g["group"], g["measure"], g["applicants"], g["selected"]) for g in result["groups"]] == [
        ("g1", "selection", 2, 1),
        ("g2", "selection", 1, 0),
        ("scores-only", "score", 1, 0),
    ]
    assert (result["measure"], result["applicants"], result["selected"]) == ("selection", 3, 1)


def test_the_latest_score_counts_and_the_median_is_not_above_itself():
    scores = [("a", 9), ("a", 1), ("b", 2), ("c", 3)]
    outcomes = [Outcome(person, "", True, score) for person, score in scores]
    result = analyse(outcomes, {"a": ("A",), "b": ("B",), "c": ("C",)}, ["x"], DEFAULTS, measure="score")
    assert result["median"] == 2
    assert [line["selected"] for line in result["categories"]] == [0, 0, 1]


def test_unknowns_are_counted_for_each_table():
    demographics = {"a": ("F", "Asian"), "b": (" F ", "Declined"), "c": (None, "Asian")}
    result = analyse([Outcome(person, "g", True, None) for person in "abcd"], demographics, ["sex", "race"], DEFAULTS)
    assert (list(named(result)), result["unknown"]["applicants"]) == (["F/Asian"], 3)
    sex = result["marginals"][0]
    assert (named(sex)["F"]["applicants"], sex["unknown"]["applicants"]) == (2, 2)


@pytest.mark.parametrize("counts", [{}, {"F": (5, 2)}, {"F": (5, 0), "M": (5, 0)}])
def test_nothing_to_compare_is_not_a_pass(counts):
    assert by_sex(**counts)["four_fifths"] == "not_comparable"


@given(
    st.lists(
        st.builds(
            Outcome,
            st.sampled_from("abcdef"),
            st.sampled_from(["", "g"]),
            st.none() | st.booleans(),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
        )
    ),
    st.sampled_from(["auto", "selection", "score"]),
)
def test_any_result_is_canonical_json_and_adds_up(outcomes, measure):
    demographics = {"a": ("F",), "b": ("F",), "c": ("M",), "d": ("M",), "e": (None,)}
    result = analyse(outcomes, demographics, ["sex"], DEFAULTS, measure=measure)
    assert canon(result)
    assert sum(line["applicants"] for line in [*result["categories"], result["unknown"]]) == result["applicants"]


@given(st.tuples(*[st.integers(0, 40)] * 4).filter(lambda t: t[0] + t[1] and t[2] + t[3]))
def test_fisher_agrees_with_exact_arithmetic(table):
    a, b, c, d = table
    ways = [comb(a + b, k) * comb(c + d, a + c - k) for k in range(a + c + 1)]
    exact = Fraction(sum(way for way in ways if way <= ways[a]), sum(ways))
    assert fisher_exact(Count(a + b, a), Count(c + d, c)) == pytest.approx(float(exact), rel=1e-9)


def test_the_test_fits_the_size():
    tea = compare(Count(4, 1), Count(4, 3))
    assert (tea["test"], tea["p_value"], tea["significant"]) == ("fisher_exact", pytest.approx(34 / 70), False)
    assert compare(Count(3, 0), Count(100_000, 50_000))["test"] == "fisher_exact"
    large = compare(Count(200, 90), Count(200, 110))
    assert (large["test"], large["z"]) == ("two_sd_z", pytest.approx(-2))
    assert large["p_value"] == pytest.approx(0.0455, abs=1e-4)


@pytest.mark.parametrize("by", [[], ["sex", "sex"], ["sex", "race"]])
def test_bad_columns_are_refused(by):
    with pytest.raises(Invalid, match="column"):
        analyse([Outcome("a", "g", True, None)], {"a": ("F",)}, by, DEFAULTS)


@pytest.mark.parametrize(
    "line", ["threshold = 80", "threshold = nan", "min_share = 2", "min_cell = 1", 'dataset = "d"']
)
def test_bad_settings_are_refused(line):
    with pytest.raises(msgspec.ValidationError, match=line.split()[0]):
        msgspec.toml.decode(line, type=Impact)
