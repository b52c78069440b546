"""A signed report as a PDF that embeds it."""

import hashlib
from pathlib import Path
from tempfile import TemporaryDirectory

from fpdf import FPDF

from subjectd.evidence.pdf import closing, record
from subjectd.evidence.pdf.comparison import comparison
from subjectd.evidence.pdf.fonts import SYSTEM_FOLDER, Fonts
from subjectd.evidence.pdf.sheet import Sheet
from subjectd.evidence.pdf.signature import ATTACHMENT
from subjectd.evidence.pdf.summary import TITLE, status, summary
from subjectd.evidence.pdf.text import Typesetter
from subjectd.evidence.pdf.wording import text
from subjectd.formats.canon import Json
from subjectd.formats.times import parse


def render(report: Json, report_bytes: bytes, *, system_fonts: Path = SYSTEM_FOLDER) -> bytes:
    """The PDF, not yet signed. `report_bytes` is `report` as it was written, and is attached unchanged."""
    pdf = _document(report)
    pdf.embed_file(bytes=report_bytes, basename=ATTACHMENT, desc="The signed report", compress=True)
    digest = hashlib.sha256(report_bytes).hexdigest()
    # Only fonts go into this folder.
    with TemporaryDirectory(prefix="subjectd-fonts-") as scratch:
        sheet = Sheet(Typesetter(pdf, Fonts(pdf, Path(scratch), system_fonts)))
        _lay_out(sheet, report, digest)
        footer = f"Confidential: contains personal data. Report {digest[:16]}"
        sheet.paint(pdf, f"Record of {text(report.get('candidate_id'))}", status(report), footer)
        return bytes(pdf.output())


def _document(report: Json) -> FPDF:
    pdf = FPDF(unit="pt", format="letter")
    pdf.set_auto_page_break(False)
    pdf.c_margin = 0
    # Otherwise "{nb}" in anyone's text would turn into the number of pages.
    pdf.alias_nb_pages("")
    pdf.set_title(f"{TITLE}: {text(report.get('candidate_id'))}")
    pdf.set_creator("subjectd")
    pdf.set_lang("en")
    pdf.set_creation_date(parse(report["generated_at"]))
    return pdf


def _lay_out(sheet: Sheet, report: Json, digest: str) -> None:
    summary(sheet, report)
    sheet.new_page()
    for title, section in (
        ("1. Timeline", record.timeline),
        ("2. Automated decisions", record.decisions),
        ("3. Who read what, and why", record.accesses),
        ("4. Consent and retention", record.consent),
        ("5. Data held", record.data_held),
        ("6. Comparison with others", comparison),
    ):
        sheet.heading(title)
        section(sheet, report)
    sheet.heading("7. How to verify this report")
    closing.verification(sheet, report, digest)
    sheet.new_page()
    sheet.heading("8. Certification")
    closing.certification(sheet, report, digest)
    sheet.contents()
