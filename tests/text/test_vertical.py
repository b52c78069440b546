"""Everyone here is fictional."""

import pytest

from subjectd.config.text import Routing
from subjectd.text.vertical import is_healthcare

HEALTHCARE = [
    *["RN, 5 years", "bsn 2019", "R.N.", "RN/BSN", "job_rn", "Mercy HOSPITAL", "registered\u00a0nurse", "ICU nights"],
    *["Jane Doe, MD", "Resume of Jane Doe, MD", "Signed, Jane Q. Doe MD", "Dr. Park, MD", "Doe, M.D.", "holds an MD"],
    "Lives in Baltimore, MD. Referee: Tom Okafor, MD",
]
OTHER = [
    *["Baltimore, MD", "Silver Spring, MD", "Glen Burnie, MD", "Forklift Driver Baltimore, MD", "Rock Run, MD 21078"],
    *["Lives in Sandy Hook, MD", "12 Oak St, Locust Gap, MD", "README.md", "a Baltimore, MD warehouse", ""],
    *["hospitality", "learn to turn", "plant nursery", "a patient teacher", "jane@msn.com", "MSN.com", "PATTERN"],
]


@pytest.mark.parametrize("text", HEALTHCARE)
def test_healthcare(text):
    assert is_healthcare(text, Routing())


@pytest.mark.parametrize("text", OTHER)
def test_not_healthcare(text):
    assert not is_healthcare(text, Routing())


def test_the_patterns_are_configuration():
    settings = Routing(healthcare_patterns=(r"(?i)\bdoula\b",), md_after_name=False)
    assert is_healthcare("Doula", settings)
    assert not is_healthcare("RN Jane Doe, MD", settings)


@pytest.mark.parametrize("pattern", ["(", "a*", ""])
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(ValueError, match="healthcare pattern"):
        Routing(healthcare_patterns=(pattern,))
