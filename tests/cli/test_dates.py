from datetime import UTC, datetime

import pytest

from subjectd.cli.dates import parse_moment
from subjectd.protocol.errors import Invalid

DAYS = [
    *("2026-03-24", " 2026-03-24\n", "2026/3/24", "2026.03.24", "20260324", "24/03/2026", "3/24/2026", "24.3.2026"),
    *("24 March 2026", "March 24, 2026", "Mar 24th 2026", "24-Mar-2026", "Tuesday, 24 March 2026", "24. 3. 2026"),
]


@pytest.mark.parametrize("text", DAYS)
def test_a_bare_date_is_the_whole_day(text):
    assert parse_moment(text) == datetime(2026, 3, 24, tzinfo=UTC)
    assert parse_moment(text, end=True) == datetime(2026, 3, 24, 23, 59, 59, 999999, tzinfo=UTC)


@pytest.mark.parametrize(
    "text",
    [
        *("2026-03-04T14:00:00Z", "2026-03-04 14:00", "2026-03-04T09:00-05:00", "2026-03-04 14:00 UTC"),
        *("4 March 2026 2pm", "2026-03-04 16:00 UTC+2", "Wed, 04 Mar 2026 14:00:00 GMT", "20260304T140000Z"),
    ],
)
def test_a_time_is_kept_at_either_end(text):
    assert parse_moment(text) == parse_moment(text, end=True) == datetime(2026, 3, 4, 14, tzinfo=UTC)


def test_midnight_is_a_time_and_equal_parts_are_not_ambiguous():
    assert parse_moment("2026-03-04T00:00:00Z", end=True) == datetime(2026, 3, 4, tzinfo=UTC)
    assert parse_moment("04/04/2026") == datetime(2026, 4, 4, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("03/04/2026", "4 March or 3 April"),
        ("03.04.2026 10:00", "ambiguous"),
        ("10:00 03/04/2026", "ambiguous"),
        ("24/03/26", "four-digit year"),
        ("4 March 26", "incomplete"),
        ("March 2026", "incomplete"),
        ("2026-03", "incomplete"),
        ("2026", "incomplete"),
        ("2026-03-04 10:00 CST", "time zone"),
        ("2026-13-01", "not a date"),
        ("2026-02-30", "not a date"),
        ("0001-01-01T00:00+05:00", "not a date"),
        ("soon", "not a date"),
        ("", "not a date"),
    ],
)
def test_doubt_is_refused_with_a_reason(text, reason):
    with pytest.raises(Invalid, match=reason):
        parse_moment(text)
