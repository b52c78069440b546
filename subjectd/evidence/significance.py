"""Whether two selection rates differ by more than chance would explain. Both tests are two-sided."""

import math
from typing import NamedTuple

from subjectd.formats.canon import Json

ALPHA = 0.05
# The normal approximation is trusted only past both of these.
SMALL_SAMPLE = 200
SMALL_EXPECTED = 5


class Count(NamedTuple):
    applicants: int = 0
    selected: int = 0

    def plus(self, other: "Count") -> "Count":
        return Count(self.applicants + other.applicants, self.selected + other.selected)


def compare(one: Count, other: Count) -> Json:
    """Test one category against another, with the test that fits their size."""
    people, selected = one.plus(other)
    least_expected = min(one.applicants, other.applicants) * min(selected, people - selected) / people
    z = standard_deviations(one, other)
    if people <= SMALL_SAMPLE or least_expected < SMALL_EXPECTED:
        test, p_value = "fisher_exact", fisher_exact(one, other)
    else:
        test, p_value = "two_sd_z", math.erfc(abs(z) / math.sqrt(2))
    return {"test": test, "p_value": p_value, "z": z, "significant": p_value < ALPHA}


def standard_deviations(one: Count, other: Count) -> float:
    """The gap between the rates in pooled standard errors; negative where `one` is lower."""
    people, selected = one.plus(other)
    if selected in (0, people):
        return 0.0
    pooled = selected / people
    error = math.sqrt(pooled * (1 - pooled) * (1 / one.applicants + 1 / other.applicants))
    return (one.selected / one.applicants - other.selected / other.applicants) / error


def fisher_exact(one: Count, other: Count) -> float:
    """The chance, given these totals, of a table that is no likelier than this one."""
    people, selected = one.plus(other)
    tables = _log_choose(people, selected)

    def log_chance(taken: int) -> float:
        return _log_choose(one.applicants, taken) + _log_choose(other.applicants, selected - taken) - tables

    # The allowance keeps rounding from separating tables that are equally likely.
    observed = log_chance(one.selected) + 1e-7
    possible = range(max(0, selected - other.applicants), min(selected, one.applicants) + 1)
    return min(1.0, math.fsum(math.exp(chance) for chance in map(log_chance, possible) if chance <= observed))


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
