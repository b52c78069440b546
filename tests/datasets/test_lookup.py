import uuid
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from subjectd.datasets.compact import rewrite
from subjectd.datasets.errors import Unreadable
from subjectd.datasets.lookup import column_values, subject_rows
from subjectd.formats.canon import canon
from subjectd.formats.dataset import Redaction, keyed_hash
from subjectd.protocol.errors import Invalid
from tests.datasets.tables import INDEX_KEY, Imported, parquet

SPELLINGS = [
    (pa.array([float("nan")]), "NaN"),
    (pa.array([float("-inf")]), "-Infinity"),
    (pa.array([-0.0]), "-0.0"),
    (pa.array([1e20]), 1e20),
    (pa.array([1.5], pa.float16()), 1.5),
    (pa.array([2**53 - 1]), 2**53 - 1),
    (pa.array([2**64 - 1], pa.uint64()), "18446744073709551615"),
    (pa.array([Decimal("0.00000010")]), "0.00000010"),
    (pa.array([b"text"]), "text"),
    (pa.array([b"\xff\x00"]), {"base64": "/wA="}),
    (pa.array([b"\xff\x00"]).view(pa.string()), {"base64": "/wA="}),
    (pa.array([-1], pa.timestamp("ns")), "1969-12-31T23:59:59.999999999"),
    (pa.array([0], pa.timestamp("ms", "America/Chicago")), "1970-01-01T00:00:00Z"),
    (pa.array([2932897], pa.date32()), "+010000-01-01"),
    (pa.array([3_600_000_000_001], pa.time64("ns")), "01:00:00.000000001"),
    (pa.array([-1500], pa.duration("ms")), "-PT1.500S"),
    (pa.array([[(1, "a"), (1, "b")]], pa.map_(pa.int8(), pa.string())), [{"key": 1, "value": v} for v in "ab"]),
    (pa.array([{"a": [2**60, None]}]), {"a": [str(2**60), None]}),
    (pa.array([[1, 2]], pa.list_(pa.int8(), 2)), [1, 2]),
    (pa.array(["x"]).dictionary_encode(), "x"),
    (pa.array(["x"], pa.string_view()), "x"),
    (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), str(uuid.UUID(int=1))),
    (pa.nulls(1), None),
]


@pytest.mark.parametrize(("column", "spelt"), SPELLINGS, ids=lambda value: str(getattr(value, "type", "")))
def test_a_value_keeps_its_spelling_also_through_compaction(tmp_path, column, spelt):
    source = parquet(tmp_path / "t", {"id": [1, 2], "v": pa.concat_arrays([column, column])})
    imported = Imported(source, tmp_path)
    assert canon(imported.rows("1", ["v"])) == canon([{"v": spelt}])
    imported.dataset, _ = rewrite(tmp_path, imported.dataset, {"2"}, tmp_path / "new")
    assert imported.everything(["v"]) == {"1": [{"v": spelt}], "2": []}


def test_a_far_date_from_spark_does_not_wrap_around(tmp_path):
    column = pa.array([253402214400 * 10**6], pa.timestamp("us"))
    source = parquet(tmp_path / "t", {"id": [1], "v": column}, use_deprecated_int96_timestamps=True, store_schema=False)
    assert Imported(source, tmp_path).rows("1", ["v"]) == [{"v": "9999-12-31T00:00:00"}]


@pytest.mark.parametrize(
    ("keys", "link"),
    [
        (pa.array([42, 420, None]), "42"),
        (pa.array([42.0, 42.5, float("nan")]), "42"),
        (pa.array([42.0, 4.0, None]), "42"),
        (pa.array([" 00042\u00a0", "42", ""]), "00042"),
        (pa.array(["42.0", "42", None], pa.large_string()), "42.0"),
        (pa.array([b"42", b"\xff", None]), "42"),
        (pa.array([Decimal("42.00"), Decimal("4.20"), None]), "42"),
        (pa.array(["a", "b", None]).dictionary_encode(), "a"),
        (pa.array(["a", "b", None], pa.string_view()), "a"),
        (pa.array([2**63 - 1, 2**63 - 2, None]), "9223372036854775807"),
    ],
)
def test_a_key_finds_its_own_row_only(tmp_path, keys, link):
    imported = Imported(parquet(tmp_path / "t", {"id": keys, "n": [1, 2, 3]}), tmp_path)
    assert next(iter(imported.survey.links)) == link
    assert imported.survey.unusable == {"no_key": [2, 3] if keys.type == pa.binary() else [3]}
    assert imported.rows(link, ["n"]) == [{"n": 1}]


def test_rows_come_from_every_batch_group_and_part(tmp_path):
    size = 80_000
    parquet(tmp_path / "t/a.parquet", {"id": [n % 9999 for n in range(size)], "n": range(size)}, row_group_size=70_000)
    parquet(tmp_path / "t/b.parquet", {"id": ["7", "7"], "other": [1, 2]})
    imported = Imported(tmp_path / "t", tmp_path)
    assert [row["n"] for row in imported.rows("7")] == [*range(7, size, 9999), None, None]
    assert subject_rows(tmp_path, imported.dataset, None, "7", INDEX_KEY) == [{}] * 11


def test_a_view_redacts(tmp_path):
    columns = {"id": [1], "a": ["secret"], "b": ["secret"], "c": [5551234], "d": ["abc"], "hidden": ["x"]}
    mask = Redaction("mask", 1, 2)
    imported = Imported(parquet(tmp_path / "t", columns), tmp_path)
    rows = imported.rows("1", list("abcd"), a=Redaction("null"), b=Redaction("hash"), c=mask, d=mask, hidden=mask)
    assert rows == [{"a": None, "b": keyed_hash(INDEX_KEY, "secret"), "c": "5****34", "d": "***"}]


@pytest.mark.parametrize("reason", ["moved", "changed"])
def test_a_moved_or_changed_file_is_not_an_empty_one(tmp_path, reason):
    imported = Imported(parquet(tmp_path / "t", {"id": [1]}), tmp_path)
    file = tmp_path / imported.dataset.files[0].path
    file.unlink()
    if reason == "changed":
        parquet(file, {"id": [2]})
    for read in (
        lambda: imported.rows("1"),
        lambda: list(column_values(tmp_path, imported.dataset, ["id"])),
        lambda: rewrite(tmp_path, imported.dataset, {"1"}, tmp_path / "new"),
    ):
        with pytest.raises(Unreadable, match=reason) as caught:
            read()
        assert "/" not in caught.value.reason


def test_column_values_are_trimmed_text_by_link(tmp_path):
    columns = {"id": ["A@example.org", None, "b c"], "Sex": [" F ", "M", " "], "age": [30, 40, None]}
    dataset = Imported(parquet(tmp_path / "t", columns), tmp_path, make_ids=True).dataset
    assert list(column_values(tmp_path, dataset, ["sex", "AGE"])) == [
        (keyed_hash(INDEX_KEY, "a@example.org"), ("F", "30")),
        (keyed_hash(INDEX_KEY, "b c"), (None, None)),
    ]
    with pytest.raises(Invalid, match="nearest names are 'Sex'"):
        list(column_values(tmp_path, dataset, ["sexx"]))


def test_compaction_leaves_no_trace_and_keeps_the_schema(tmp_path):
    names = pa.array(["MARKER", "kept", "keyless"]).dictionary_encode()
    nested = pa.ListArray.from_arrays([0, 1, 2, 3], names)
    table = pa.table({"id": [1, 2, None], "name": names, "nested": nested}, metadata={"origin": "hr"})
    parquet(tmp_path / "t/a.parquet", table)
    parquet(tmp_path / "t/b.parquet", table.slice(1, 1).select(["id"]))
    before = Imported(tmp_path / "t", tmp_path).dataset
    after, removed = rewrite(tmp_path, before, {"1", "99"}, tmp_path / "new")
    assert (removed, after.files[0].rows, after.files[1]) == (1, 2, before.files[1])
    kept = pq.read_table(tmp_path / after.files[0].path)
    assert kept.schema.equals(pq.read_schema(tmp_path / "t/a.parquet"), check_metadata=True)
    assert kept["name"].to_pylist() == ["kept", "keyless"]
    assert "MARKER" not in str(kept["name"].chunks) + str(kept["nested"].chunks)
    assert rewrite(tmp_path, after, {"1"}, tmp_path / "again") == (after, 0)
