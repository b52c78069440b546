import hashlib
import json
from datetime import UTC, datetime, timedelta

import pyarrow.parquet as pq
import pytest

from subjectd.protocol.errors import Forbidden
from tests.operations.steps import NAME, edit, populate, quarantined
from tests.support import access, events, paths, run_json


def test_every_row_is_exported_over_several_pages(daemon, tmp_path):
    client, subjects, out = daemon.client(), [f"S{number:04}" for number in range(2100)], tmp_path / "all.parquet"
    access(client, *subjects)
    for _ in range(3):
        access(client, *subjects)
    for _ in range(25):  # One log that is longer than a page.
        access(client, "S0007", fields=[f"{number:0128}" for number in range(2000)])
    result = run_json(daemon, "export", "--out", out)
    table = pq.read_table(out)
    assert result["rows"] == table.num_rows == 2100 * 5 + 25
    logs = b"".join(paths(daemon).log(subject).read_bytes() for subject in subjects)
    assert "".join(f"{line}\n" for line in table["line"].to_pylist()).encode() == logs
    assert table["row_number"].to_pylist()[35:66] == [*range(1, 31), 1]
    pages = [event["metadata"] for event in events(daemon, "export.rows") if event["job_id"] == result["export_id"]]
    assert len(pages) > 2 and sum(page["rows"] for page in pages) == table.num_rows and pages[-1]["last_page"]


def test_a_window_named_subjects_and_damage(clocked, tmp_path):
    out, day = tmp_path / "some.parquet", clocked.now.date().isoformat()
    populate(clocked)
    clocked.now += timedelta(days=2)
    access(clocked.client(), "A")
    late = {"kind": "k", "purpose": "late", "fields": ["é"], "occurred_at": f"{day}T00:00:00Z"}
    clocked.client().call("access.record", candidate_ids=["A"], **late)
    edit(paths(clocked).log("B"))

    result = run_json(clocked, "export", "A", "B", "--to", day, "--out", out, expect=1)
    rows = pq.read_table(out).to_pylist()
    assert (list(result["left_out"]), quarantined(clocked)) == (["B"], {"B"})
    assert pq.read_metadata(out).metadata[b"subjectd.left_out"] == b"B"
    assert [(row["candidate_id"], row["row_number"]) for row in rows] == [("A", number) for number in (1, 2, 3, 4, 6)]
    assert (rows[-1]["purpose"], rows[-1]["fields_accessed"], rows[-1]["ts"]) == ("late", ["é"], clocked.now)
    assert rows[-1]["occurred_at"] == datetime.fromisoformat(day).replace(tzinfo=UTC)
    assert NAME not in str(rows) and "ciphertext" in json.loads(rows[3]["line"])["sealed"]
    digest = hashlib.sha256("".join(row["line"] + "\n" for row in rows).encode()).hexdigest()
    assert events(clocked, "export.rows")[0]["metadata"]["sha256"] == digest
    assert out.stat().st_mode & 0o777 == 0o600

    with pytest.raises(Forbidden):
        clocked.client("admin").call("export.rows", export_id="x")
    assert run_json(clocked, "export", "NOBODY", "--out", tmp_path / "none", expect=1)["error"]["code"] == "not_found"
    assert list(tmp_path.iterdir()) == [out]
