"""Public files that other programs wrote, through backfill and report."""

import csv
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.datasets.commands import Operator

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public test files in ../shared/data are absent")

# For each file: its key column, the number of distinct keys, and one key with some of its first row.
PARQUET = {
    "alltypes_dictionary": ("id", 2, "1", {"timestamp_col": "2009-01-01T00:01:00", "string_col": "1"}),
    "alltypes_plain": ("id", 8, "4", {"date_string_col": "03/01/09", "bool_col": True}),
    "datapage_v2.snappy": ("a", 1, "abc", {"c": 2.0, "e": [1, 2, 3]}),
    "delta_encoding_optional_column": ("c_customer_sk", 100, "100", {"c_first_name": "Jeannette"}),
    "nullable.impala": ("id", 7, "1", {"int_map": [{"key": "k1", "value": 1}, {"key": "k2", "value": 100}]}),
    "sort_columns": ("a", 2, "2", {"b": "b"}),
}


@pytest.mark.parametrize("name", PARQUET)
def test_parquet_from_other_writers(shared_daemon, tmp_path, name):
    operator, source = Operator(shared_daemon, tmp_path), DATA / "parquet" / f"{name}.parquet"
    column, distinct, key, values = PARQUET[name]
    table = pq.read_table(source)
    result = operator.backfill(source, "--key-column", column, "--safe-columns", ",".join(table.column_names))
    assert (result["created"], result["unusable"]) == (distinct, table[column].null_count)
    assert values.items() <= operator.rows(key)[0].items()
    keys = [str(value) for value in table[column].drop_null().to_pylist()]
    for key in sorted(set(keys))[:8]:
        assert len(operator.rows(key)) == keys.count(key)

    if (answer := source.with_name(f"{name}_expect.csv")).exists():
        for expected in list(csv.reader(answer.read_text().splitlines(), skipinitialspace=True))[1::9]:
            row = operator.rows(expected[0])[0]
            assert ["" if row[it] is None else str(row[it]) for it in table.column_names] == expected


def test_the_attrition_table(shared_daemon, tmp_path):
    operator = Operator(shared_daemon, tmp_path)
    options = ("--key-column", "EmployeeNumber", "--safe-columns", "Age,Department,YearsWithCurrManager")
    result = operator.backfill(DATA / "emp_attrition.csv", *options)
    assert (result["created"], result["unusable"]) == (1470, 0)
    assert {"Age", "Gender", "MaritalStatus"} <= set(result["looks_like_pii"])
    assert operator.rows("1") == [{"Age": "41", "Department": "Sales", "YearsWithCurrManager": "5"}]
