"""Stored values, the name pass, and the shape of the result. Everyone here is fictional."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.redaction import PRECISION, RECALL, rates, score
from bench.redaction_set import generate
from subjectd.config.text import Redacting
from subjectd.protocol.errors import Unavailable
from subjectd.text.redact import redact

STORED = {
    "C-1": {
        "name": "María Elena López",
        "email": "mel@example.org",
        "phone": "+1 312 555 0142",
        "ssn": "219-09-9999",
        "dob": "1990-01-02",
        "address": "12 North Oak Street, Springfield, IL 62701",
        "badge": "QX-7781",
    },
    "C-2": {"first_name": "Will", "last_name": "Young", "mobile": "+44 20 7946 0958", "sex": "M"},
}


def clean(text, **options):
    return redact(text, STORED, Redacting(), **options)["text"]


@pytest.mark.parametrize(
    "typed",
    [
        *["MARIA  LOPEZ", "López, María Elena", "Mari\u0301a E. Lo\u0301pez", "M. Lopez", "Lopez", "maria\nlopez"],
        *["MEL@Example.org", "(312) 555-0142", "3125550142", "+13125550142", "312.555.0142 x12", "219099999"],
        *["01/02/1990", "2.1.90", "January 2nd, 1990", "2 Jan 1990", "19900102", "2nd of January 1990"],
        *["12 N Oak St", "12 north oak street springfield il 62701", "qx 7781"],
    ],
)
def test_a_stored_value_goes_in_any_spelling(typed):
    assert redact(f"😀 ﬁ {typed}!", STORED, Redacting()) == {
        "text": "😀 ﬁ [REDACTED-C-1]!",
        "spans": [{"start": 4, "end": 4 + len(typed), "kind": "stored"}],
        "names_searched": False,
    }


def test_each_value_is_labelled_with_its_owner():
    assert clean("young, will on 020 7946 0958 met Maria") == "[REDACTED-C-2] on [REDACTED-C-2] met [REDACTED-C-1]"


def test_look_alikes_stay():
    text = "She will pay $12.90 for size M, mariachi QX-77810, on 1990-01-20."
    assert clean(text) == text


def test_an_address_that_holds_a_stored_name_goes_whole():
    assert clean("to maria.lopez@example.net") == "to [REDACTED-EMAIL]"


def test_drop_leaves_no_marker():
    assert clean("Maria Lopez <x@example.net> left", drop=True) == " <> left"


def test_a_stored_value_that_cannot_be_parsed_is_matched_as_it_is():
    stored = {"C-3": {"dob": "spring of 99999999999", "phone": "ask Bo", "name": "", "address": ",,"}}
    assert redact("Spring of 99999999999; ask bo", stored, Redacting())["text"] == "[REDACTED-C-3]; [REDACTED-C-3]"


PIECES = ["Maria", "López", "312", "555-0142", "4111 1111", "a@b.org", "ﬁ", "ß", "\u0301", "+", "(", ")", " ", "tel"]


@settings(deadline=None)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=30).map("".join))
def test_spans_are_sorted_disjoint_and_exactly_what_is_dropped(text):
    result = redact(text, STORED, Redacting(), drop=True)
    kept, copied = "", 0
    for span in result["spans"]:
        assert copied <= span["start"] < span["end"] <= len(text)
        kept, copied = kept + text[copied : span["start"]], span["end"]
    assert result["text"] == kept + text[copied:]


def test_the_generated_set_meets_the_bar():
    recall, precision = rates(score(generate(1500, seed=7))["all"])
    assert recall >= RECALL
    assert precision >= PRECISION


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    spacy = pytest.importorskip("spacy", reason="the extra `names` is not installed")
    pipeline = spacy.blank("en")
    patterns = [{"label": "PERSON", "pattern": name} for name in ("Tom Okafor", "Maria Lopez")]
    pipeline.add_pipe("entity_ruler").add_patterns([*patterns, {"label": "ORG", "pattern": "Acme"}])
    folder = tmp_path_factory.mktemp("model")
    pipeline.to_disk(folder)
    return str(folder)


def test_the_model_finds_other_names(model):
    result = redact("Tom Okafor of Acme met Maria Lopez", STORED, Redacting(names_model=model))
    assert result["text"] == "[REDACTED-NAME] of Acme met [REDACTED-C-1]"
    assert [span["kind"] for span in result["spans"]] == ["name", "stored"]
    assert result["names_searched"]


def test_no_name_is_lost_between_chunks(model):
    assert redact("Tom Okafor, a " * 3000, {}, Redacting(names_model=model))["text"] == "[REDACTED-NAME], a " * 3000


def test_a_model_that_finds_no_names_is_refused(model):
    with pytest.raises(Unavailable, match="name_labels"):
        redact("text", {}, Redacting(names_model=model, name_labels=("NOBODY",)))


def test_a_missing_model_is_refused_even_for_empty_text(tmp_path):
    with pytest.raises(Unavailable, match="names_model"):
        redact("", {}, Redacting(names_model=str(tmp_path / "absent")))
