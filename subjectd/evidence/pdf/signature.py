"""The signature over a PDF: one last comment line, which covers every byte before it.

Nothing is drawn again to check it, so a PDF verifies under any later version of the rendering library.
"""

import sys
from io import BytesIO

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pypdf import PdfReader, apply_configuration
from pypdf.errors import PyPdfError

from subjectd.formats.signing import bytes_verify, sign_bytes
from subjectd.protocol.errors import Tampered

ATTACHMENT = "report.json"
MARKER = b"%subjectd-pdf-signature.v1 "
# The key also signs JSON documents and checkpoints, and neither can begin like this.
DOMAIN = b"subjectd-pdf-signature.v1\x00"


def sign(pdf: bytes, key: Ed25519PrivateKey) -> bytes:
    body = pdf if pdf.endswith(b"\n") else pdf + b"\n"
    return body + MARKER + sign_bytes(key, DOMAIN + body).encode() + b"\n"


def open_signed(pdf: bytes, keys: list[Ed25519PublicKey]) -> bytes:
    """The embedded report, if one of `keys` signed exactly this file. No byte is parsed before that is known."""
    body, marker, rest = pdf.rpartition(MARKER)
    if not marker:
        raise Tampered("the PDF has no subjectd signature: it was cut short or saved again; ask for the original file")
    signature, newline, after = rest.partition(b"\n")
    if after or not newline:
        raise Tampered("the end of the PDF was changed after it was signed; ask for the original file")
    if not any(bytes_verify(key, DOMAIN + body, signature.decode("latin-1")) for key in keys):
        raise Tampered("the PDF's signature does not match: the file was changed, or another key signed it")
    try:
        # The limits guard against hostile files. This one is signed, and a report has no largest size.
        with apply_configuration(maximum_declared_stream_length=sys.maxsize, zlib_maximum_output_length=sys.maxsize):
            reports = list(PdfReader(BytesIO(body)).attachments.get(ATTACHMENT, []))
    except PyPdfError:
        reports = []
    if len(reports) != 1:
        raise Tampered(f"the PDF is signed, but does not hold one readable {ATTACHMENT}; produce the report again")
    return reports[0]
