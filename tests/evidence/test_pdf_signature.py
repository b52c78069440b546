import subprocess
import sys
from io import BytesIO

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from pypdf import PdfReader, PdfWriter

from subjectd.evidence.pdf.render import render
from subjectd.evidence.pdf.signature import MARKER, open_signed, sign
from subjectd.formats.canon import canon
from subjectd.formats.signing import sign_bytes
from subjectd.protocol.errors import Tampered
from tests.evidence.pdf_sample import report
from tests.evidence.test_pdf import poppler_text

KEY, OTHER = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
KEYS = [KEY.public_key()]
JSON = canon(report()) + b"\n"


@pytest.fixture(scope="module")
def unsigned():
    return render(report(), JSON)


@pytest.fixture(scope="module")
def signed(unsigned):
    return sign(unsigned, KEY)


def saved(writer):
    out = BytesIO()
    writer.write(out)
    return out.getvalue()


def test_the_report_comes_back_exactly_under_any_of_the_keys(signed):
    assert open_signed(signed, [OTHER.public_key(), *KEYS]) == JSON


def test_a_signed_file_opens_cleanly(signed, caplog):
    assert PdfReader(BytesIO(signed), strict=True).attachments["report.json"] == [JSON]
    assert not caplog.records
    assert "CAND-000042" in poppler_text(signed)


@pytest.mark.parametrize("keys", [[], [OTHER.public_key()]])
def test_no_key_or_a_wrong_one_fails(signed, keys):
    with pytest.raises(Tampered, match="does not match"):
        open_signed(signed, keys)


def test_a_changed_or_missing_byte_fails(signed):
    for at in [*range(0, len(signed), 211), *range(len(signed) - 140, len(signed))]:
        for changed in (signed[:at] + bytes([signed[at] ^ 1]) + signed[at + 1 :], signed[:at]):
            with pytest.raises(Tampered):
                open_signed(changed, KEYS)


@pytest.mark.parametrize("incremental", [False, True])
def test_an_edited_page_fails_even_with_the_signature_put_back(signed, incremental):
    writer = PdfWriter(BytesIO(signed), incremental=incremental)
    writer.pages[0].rotate(180)
    for edited in (saved(writer), saved(writer) + signed[signed.rindex(MARKER) :]):
        assert PdfReader(BytesIO(edited)).attachments["report.json"] == [JSON]
        with pytest.raises(Tampered):
            open_signed(edited, KEYS)


def test_a_signature_made_for_another_purpose_fails(unsigned):
    with pytest.raises(Tampered, match="does not match"):
        open_signed(unsigned + MARKER + sign_bytes(KEY, unsigned).encode() + b"\n", KEYS)


@pytest.mark.parametrize("content", [b"not a PDF", saved(PdfWriter())], ids=["text", "empty"])
def test_a_signed_file_without_a_report_fails(content):
    with pytest.raises(Tampered, match="does not hold"):
        open_signed(sign(content, KEY), KEYS)


def test_a_report_past_the_parsers_usual_limit_comes_back():
    large = JSON + b" " * 80_000_000
    assert open_signed(sign(render(report(), large), KEY), KEYS) == large


def test_checking_does_not_load_the_renderer():
    code = "import sys, subjectd.evidence.pdf.signature; sys.exit('fpdf' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
