import json
from datetime import datetime

import openpyxl
import pyarrow as pa
import pytest

from subjectd.datasets.sources import open_table
from subjectd.datasets.survey import Naming, survey
from subjectd.datasets.table import ReadOptions
from subjectd.protocol.errors import Invalid
from tests.datasets.tables import Imported, parquet

CLEAN = 'id,name,note\n00042,José Muñoz,"two\nlines, ""quoted"""\n12345678901234567890,Zoë O’Neil,\n7,NA,007\n'
PEOPLE = {
    "00042": [{"id": "00042", "name": "José Muñoz", "note": 'two\nlines, "quoted"'}],
    "12345678901234567890": [{"id": "12345678901234567890", "name": "Zoë O’Neil", "note": None}],
    "7": [{"id": "7", "name": "NA", "note": "007"}],
}
RECORDS = [rows[0] for rows in PEOPLE.values()]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
GRID = [list(RECORDS[0]), *(list(record.values()) for record in RECORDS)]


def delimited(mark):
    return CLEAN.replace(",", mark).replace(f"lines{mark}", "lines,")


SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": delimited("\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "semicolons": ("sep=;\n" + delimited(";")).encode(),
    "spaces after commas": delimited(", ").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "title": ('"Staff" list, May\nID\n,,\n' + CLEAN).encode(),
    "empty rows": ("\n" + CLEAN.replace("\n7", "\n\n , ,\n7") + ",,\n").encode(),
    "header case": CLEAN.replace("id,name,note", " ID , Name,NOTE ,").encode(),
    "padded key": CLEAN.replace("\n7,", "\n 7\u00a0,").encode(),
    "nul padding": CLEAN.replace("NA,", "NA\0\0,").encode(),
    "float key": CLEAN.replace("\n7,", "\n7.0,").replace("00042", '="00042"').encode(),
    "joined files": CLEAN.replace("\n7,", "\nid,name,note\n7,").encode(),
    "total": (CLEAN + "Total,3\n").encode(),
    "jsonl": JSONL.encode(),
    "jsonl from windows": ("\n" + JSONL).replace("\n", "\r\n").encode("utf-16"),
    "jsonl float key": JSONL.replace('"id": "7"', '" ID": 7.0').encode(),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Fictional staff"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def saved(tmp_path, data):
    (tmp_path / "table").write_bytes(data.encode() if isinstance(data, str) else data)
    return tmp_path / "table"


@pytest.mark.parametrize("variant", SAVED)
def test_every_way_of_saving_gives_the_same_people(tmp_path, variant):
    assert Imported(saved(tmp_path, SAVED[variant]), tmp_path, named=["name", "note"]).everything() == PEOPLE


def test_a_workbook_gives_the_same_people_from_a_later_sheet(tmp_path):
    path = workbook(tmp_path / "book", legend=[["id"]], staff=[["Staff list"], [], *([None, *row] for row in GRID)])
    imported = Imported(path, tmp_path)
    assert imported.everything() == PEOPLE
    assert imported.table.detected == {"sheet": "staff", "header_row": 3}


def test_two_sheets_with_the_key_need_a_choice(tmp_path):
    path = workbook(tmp_path / "book", old=[["id"], [1]], new=GRID)
    with pytest.raises(Invalid, match=r"'old', 'new'.*--sheet"):
        open_table(path, ReadOptions("id"))
    assert Imported(path, tmp_path, sheet="NEW").everything() == PEOPLE


def test_numbers_in_a_workbook_are_read_as_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "day"], [42.0, datetime(2026, 3, 4)], [43], [1234567890123456], [5.54563e15], [1e20], ["#N/A"]]:
        book.active.append(row)
    book.active["A3"].number_format = "00000"
    book.save(tmp_path / "book")
    imported = Imported(tmp_path / "book", tmp_path)
    assert list(imported.survey.links) == ["42", "00043", "1234567890123456"]
    assert imported.survey.unusable == {"ruined": [5, 6], "not_a_person": [7]}
    assert imported.rows("42", ["day"]) == [{"day": "2026-03-04"}]


def test_unusable_keys_are_listed_by_the_row_that_a_spreadsheet_shows(tmp_path):
    text = 'Title\nid;n\n1;"a\nb"\n\n5.54563E+15;x\n5,54563E+15;x\n;x\nAnn Lee;x\n12E45;x\n5545630000000000.0;x\n'
    found = Imported(saved(tmp_path, text), tmp_path).survey
    assert list(found.links) == ["1", "12E45"]
    assert found.unusable == {"ruined": [5, 6, 10], "no_key": [7], "not_an_id": [8]}


def test_keys_that_other_readers_retype_stay_text(tmp_path):
    keys = ["NA", "NULL", "TRUE", "1e5", "0x1F", "1.50", "42.000", "2026-03-04"]
    assert list(Imported(saved(tmp_path, "\n".join(["id", *keys])), tmp_path).survey.links) == keys


def test_json_values_keep_their_types_across_batches(tmp_path):
    last = {"id": 2**70, "v": {"a": [1.5, 2**60]}, "late": "2026-03-04"}
    text = '{"id": 1, "v": 5}\n' + '{"id": 2}\n' * 33000 + json.dumps(last)
    imported = Imported(saved(tmp_path, text), tmp_path)
    assert imported.rows("1", ["v", "late"]) == [{"v": 5, "late": None}]
    assert imported.rows(str(2**70), ["v", "late"]) == [{"v": {"a": [1.5, str(2**60)]}, "late": "2026-03-04"}]


def test_no_column_is_lost_to_a_blank_or_repeated_name(tmp_path):
    imported = Imported(saved(tmp_path, ",id,a,a,\n0,1,2,3,\n"), tmp_path)
    assert imported.rows("1") == [{"column_1": "0", "id": "1", "a": "2", "a_4": "3"}]


def test_partition_folders_become_columns(tmp_path):
    parquet(tmp_path / "t/state=New%20York/id=007/part-0", {"n": [1]})
    (tmp_path / "t/_SUCCESS").touch()
    assert Imported(tmp_path / "t", tmp_path).everything() == {"007": [{"n": 1, "state": "New York", "id": "007"}]}


@pytest.mark.parametrize(("name", "codec"), [("Иванов", "cp1251"), ("Wałęsa", "cp1250"), ("José", "mac-roman")])
def test_another_code_page_must_be_named(tmp_path, name, codec):
    path = saved(tmp_path, f"id,name\n1,{name}\n".encode(codec))
    with pytest.raises(Invalid, match=r"line 2.*--encoding"):
        open_table(path, ReadOptions("id"))
    assert Imported(path, tmp_path, encoding=codec).rows("1", ["name"]) == [{"name": name}]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "is empty"),
        ("idd;name\n1;Marker\n", "nearest names are 'idd'"),
        ("17,Marker,marker@example.org\n", "header row"),
        ("id,ID ,id\n1,2,Marker\n", "could be any"),
        ('id,name\n1,"Marker\n2,b\n', "row 2 .* quote"),
        ("id,name\n1,a\n2,Marker, Jr\n", "row 3 has 3 cells"),
        ('{"id": 1}\n{"id": "Marker\n', "line 2"),
        ('{"id": 1, "id": 2}\n', "line 1"),
        (b"PAR1\x15\x04Marker", "damaged"),
        (b"PK\x03\x04Marker", "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls"),
        ("id\n1\n".encode("utf-16")[:-1], "--encoding"),
    ],
)
def test_a_doubtful_file_is_refused_without_quoting_it(tmp_path, data, cause):
    with pytest.raises(Invalid, match=cause) as caught:
        open_table(saved(tmp_path, data), ReadOptions("id"))
    assert "marker" not in str(caught.value).lower()


def test_a_float_too_long_to_be_exact_is_ruined(tmp_path):
    path = parquet(tmp_path / "t", {"id": pa.array([42.0, 2.0**24 + 2], pa.float32())})
    assert survey(open_table(path, ReadOptions("id")), Naming()).unusable == {"ruined": [2]}


def test_pii_is_recognised_by_name_and_by_value(tmp_path):
    text = "id,LastName,contact,wage_band_page,role,usage\n1,Lee,ann@example.org,3,Welder,2026-03-04\n"
    found = Imported(saved(tmp_path, text), tmp_path).survey
    assert found.pii == {"LastName": "name", "contact": "e-mail address", "wage_band_page": "pay or account"}
