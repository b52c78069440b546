import json

import pytest
import rfc8785
from hypothesis import given, settings
from hypothesis import strategies as st

from subjectd.formats.canon import MAX_SAFE_INTEGER, DuplicateKey, canon, parse_object
from tests.support import shared_file

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-MAX_SAFE_INTEGER, MAX_SAFE_INTEGER)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
)


@pytest.mark.parametrize("name", ["arrays", "french", "structures", "unicode", "values", "weird"])
def test_published_vectors(name):
    value = json.loads(shared_file(f"jcs/input/{name}.json").read_bytes())
    assert canon(value) == shared_file(f"jcs/output/{name}.json").read_bytes()


@settings(derandomize=True, deadline=None, max_examples=300)
@given(values)
def test_equals_the_library_and_survives_being_read_back(value):
    assert canon(value) == rfc8785.dumps(value)
    assert canon(json.loads(canon(value))) == canon(value)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 2**53 + 1, 10**400, {1: 2}])
def test_refuses_what_it_cannot_spell(value):
    with pytest.raises(ValueError):
        canon([value])


def test_a_duplicate_key_is_refused_at_any_depth():
    with pytest.raises(DuplicateKey):
        parse_object(b'{"a":[{"b":1,"\\u0062":2}]}')


@pytest.mark.parametrize("data", [b"[]", b'{"a":NaN}', b'{"a":1e999}', b"\xff", b'{"a":' + b"[" * 100_000])
def test_anything_but_one_finite_object_is_refused(data):
    with pytest.raises(ValueError):
        parse_object(data)
