import hashlib
import json
import shutil
import subprocess
from io import BytesIO
from pathlib import Path

import pytest
from fpdf import FPDF
from hypothesis import given, settings
from hypothesis import strategies as st
from pypdf import PdfReader

from subjectd.evidence.pdf.fonts import PACKAGED, Fonts
from subjectd.evidence.pdf.render import render
from subjectd.evidence.pdf.sheet import CELL
from subjectd.evidence.pdf.text import PLAIN, Typesetter
from tests.evidence.pdf_sample import decision, report, row

NO_FONTS = Path(__file__).with_name("no-such-folder")
FAILED = {"verified": False, "rows_checked": 3, "problems": [{"row": 4, "kind": "bad_hmac", "detail": "It differs."}]}


def made(system_fonts=NO_FONTS, **changes):
    content = report(**changes)
    return render(content, json.dumps(content).encode(), system_fonts=system_fonts)


def pages(**changes):
    return [" ".join(page.extract_text().split()) for page in PdfReader(BytesIO(made(**changes)), strict=True).pages]


def poppler_text(pdf):
    if not shutil.which("pdftotext"):
        pytest.skip("poppler-utils is not installed")
    done = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True)
    assert done.stderr == b""
    return done.stdout.decode()


@pytest.fixture(scope="module")
def ordinary():
    return pages()


@pytest.fixture(scope="module")
def fonts(tmp_path_factory):
    pdf = FPDF(unit="pt")
    return pdf, Fonts(pdf, tmp_path_factory.mktemp("fonts"), NO_FONTS)


def test_page_one_gives_the_findings(ordinary):
    for finding in (
        "Tomás Example (fictional)",
        "CAND-000042",
        "1 June 2026 to 30 June 2026",
        "The record verified",
        "1 access to",
        "1 automated decision about this person. Not selected in 1.",
        "None was found in the recorded inputs of any decision",
        "zip_code (in 1 decision)",
        "A legal hold is in place",
        "2 entries lie outside the period.",
        f"8. Certification page {len(ordinary)}",
    ):
        assert finding in ordinary[0]


def test_the_sections_hold_the_record(ordinary):
    body = " ".join(ordinary[1:])
    for content in (
        "Consent changed",
        "fewer recent shifts",
        "fill_validation (gateway_lookup)",
        "2030-06-01",
        "role: picker",
        "Black 92 29 31.5% 0.625, flagged",
        "The rates are withheld",
        "subjectd verify-report FILE --public-key signing.pub",
    ):
        assert content in body
    assert "Samoan" not in body
    assert "penalty of perjury" in ordinary[-1]
    assert hashlib.sha256(json.dumps(report()).encode()).hexdigest() in ordinary[-1]


@pytest.mark.parametrize("check", [FAILED, {"verified": "false"}, None])
def test_anything_but_a_pass_is_a_failure_on_every_page(check):
    found = pages(chain_verification=check)
    assert all("VERIFICATION FAILED" in page and "ecord verified" not in page for page in found)
    assert "Protected attributes Not known" in found[0]
    assert "The check FAILED" in found[-1]


def test_earlier_damage_is_not_a_plain_pass():
    check = {"verified": True, "rows_checked": 9, "incidents": [{"row": 3, "ts": None, "detail": "cut short"}]}
    found = pages(chain_verification=check)
    assert "it was damaged earlier" in found[0] and "The record verified" not in found[0]
    assert "cut short" in " ".join(found)


def test_a_window_that_ends_at_midnight_is_not_given_as_the_whole_day():
    window = {"from": None, "to": "2026-06-30T00:00:00.000000Z", "rows": []}
    assert "to 30 June 2026, 00:00:00, inclusive" in pages(audit_log_window=window)[0]


def test_a_protected_attribute_is_named_on_page_one():
    found = pages(decisions=[decision(protected_seen=["age"]), decision(protected_seen=["age", "race"])])
    assert "Yes. A model was given: age (in 2 decisions), race (in 1 decision)." in found[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"erased": {"erasures": [], "rows": [{"row": 2, "ts": None, "kind": "decision", "decision_kind": "outcome"}]}},
        {"counts": {"decisions_unreadable": 1}},
        {"decisions": []},
        {"decisions": [decision(protected_seen=None)]},
        {"audit_log_window": {"rows": [], "parked_rows": [row("decision", "outcome")] * 2}},
    ],
)
def test_nothing_is_claimed_of_a_decision_that_cannot_be_read(changes):
    assert "Protected attributes Not known" in pages(**changes)[0]


def test_foreign_rows_and_empty_sections():
    rows = [
        {},
        {"ts": 5, "accessor": "batch", "fields_accessed": "ssn", "region": {"a": 1}},
        {"accessor": {"kind": []}},
    ]
    empty = dict.fromkeys(("manifest", "identity", "proof", "datasets", "decisions", "omissions", "access_summary"))
    unavailable = {"available": False, "reason": "no demographics"}
    body = " ".join(pages(**empty, audit_log_window={"rows": rows}, comparator_appendix=unavailable))
    for content in ("Fields: ssn", "Accessor: batch", 'region: {"a": 1}', "no demographics", "No name is available"):
        assert content in body


def test_every_row_is_printed():
    rows = [row(purpose=f"p{number}x") for number in range(400)]
    found = pages(audit_log_window={"rows": rows})
    assert [word for word in " ".join(found).split() if word[1:-1].isdigit() and word[0] == "p"] == [
        one["accessor"]["purpose"] for one in rows
    ]
    assert all("Time (UTC)" in page for page in found if "Purpose: p" in page)


def test_a_value_taller_than_a_page_is_whole_and_leaves_page_one_alone():
    found = pages(identity={"name": "Ж" * 9000}, decisions=[decision(rationale="Ω" * 9000)])
    assert "shortened; in full under" in found[0] and "What is left out" in found[0]
    body = "".join(found[1:])
    assert (body.count("Ж"), body.count("Ω")) == (9000, 9000)


def test_other_scripts_and_markup_without_system_fonts():
    shown = ["Nguyễn Łukasz", "Ωμέγα", "Жуков", "李小龍", "김민준", "क्षितिज शर्मा", "สมชาย", "محمد", "דוד כהן"]
    shown += ["<b>x</b> &amp; **y** {nb} (\\) Tj"]
    marked = {"ሰላ": "[U+1230][U+120B]", "a\u202eb\x00c\u200bd\ufe0f": "a[U+202E]b[U+0000]c[U+200B]d[U+FE0F]"}
    found = poppler_text(made(decisions=[decision(rationale=value) for value in [*shown, *marked]]))
    for value in [*shown, *marked.values()]:
        assert value in found


def test_a_name_that_counsel_may_not_read_is_also_spelt():
    assert "U+674E U+660E" in pages(identity={"name": "李明"})[0]


def test_a_system_font_is_used_and_a_damaged_one_is_passed_over(tmp_path):
    source = next(Path("/usr/share/fonts").rglob("DejaVuSans.ttf"), None)
    if not source:
        pytest.skip("DejaVu Sans is not installed")
    shutil.copy(source, tmp_path)
    (tmp_path / "NotoSansArmenian-Regular.ttf").write_bytes(b"damaged")
    assert "Արամ" in poppler_text(made(tmp_path, identity={"name": "Արամ"}))


def test_right_to_left_text_is_laid_out_from_the_right(fonts):
    runs = Typesetter(*fonts)._runs("to דוד (12) ok", "regular")
    assert [(run.text, run.backwards) for run in runs] == [
        ("to ", False),
        (")", True),
        ("12", False),
        ("(", True),
        ("דוד ", True),
        (" ok", False),
    ]


@pytest.mark.parametrize("face", PACKAGED)
def test_the_fast_path_takes_only_what_the_first_font_has(fonts, face):
    plain = "".join(filter(PLAIN.fullmatch, map(chr, range(0x10000))))
    assert fonts[1].covering(plain, face) == fonts[1].main(face)


@settings(deadline=None)
@given(st.text(st.characters() | st.sampled_from(" \nWبשि\u0301李"), max_size=80))
def test_wrapping_loses_nothing_and_stays_in_its_column(fonts, value):
    typesetter = Typesetter(*fonts)
    lines = typesetter.wrap(value, CELL, 90)
    rest = "".join(lines).replace(" ", "")
    for character in value.replace(" ", ""):
        mark = f"[U+{ord(character):04X}]"
        assert rest.startswith((mark, character))
        rest = rest.removeprefix(mark) if rest.startswith(mark) else rest[1:]
    assert rest == ""
    # Shaping may take up a little of the gutter.
    assert all(typesetter.width(line, CELL) <= 96 for line in lines)
