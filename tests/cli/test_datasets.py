"""The dataset and view commands, against the real daemon."""

import pyarrow.parquet as pq

from tests.datasets.commands import Operator
from tests.datasets.tables import parquet


def test_a_view_is_registered_shown_and_used_in_reports(shared_daemon, tmp_path):
    operator = Operator(shared_daemon, tmp_path)
    operator.backfill(operator.file("id,Phone,role\n1,3125550142,Cook\n"))
    assert (operator.section("1")["row_count"], operator.rows("1")) == (1, [])
    register = ("view", "register", "masked", "--dataset", operator.name, "--columns", "phone, ROLE", "--redact")
    assert operator.run(*register, "phone=blur").returncode == 2
    operator.command(*register, "phone=mask:0:4")
    assert operator.rows("1") == [{"Phone": "******0142", "role": "Cook"}]
    assert "mask:0:4" in operator.run("view", "show", "masked").stdout
    assert "masked" in operator.run("view", "list").stdout
    assert operator.name in operator.run("dataset", "list").stdout
    assert all(column["is_pii"] for column in operator.command("dataset", "show", operator.name)["columns"])
    assert operator.run("dataset", "show", "absent").returncode == 1


def test_parquet_in_the_datasets_folder_is_read_and_compacted_in_place(shared_daemon, tmp_path):
    operator = Operator(shared_daemon, tmp_path)
    source = parquet(operator.home / "own.parquet", {"id": [1, 2], "role": ["Cook", "Welder"]})
    assert operator.backfill(source, "--safe-columns", "role")["copied"] is False
    operator.erase("1")
    assert operator.command("dataset", "compact", operator.name)["rows_removed"] == 1
    assert operator.copies() == [source]
    assert pq.read_table(source).to_pylist() == [{"id": 2, "role": "Welder"}]
    assert operator.rows("2") == [{"role": "Welder"}]
