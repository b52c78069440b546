"""Reading the small text files that people edit: tokens and the configuration."""

import codecs
from pathlib import Path

from subjectd.protocol.errors import Invalid

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, what: str) -> str:
    """The text of a file, whatever byte-order mark and line ends an editor gave it."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise Invalid(f"cannot read the {what} {path}: {error.strerror}") from None
    try:
        text = data.decode(next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Invalid(f"the {what} {path} is not UTF-8 at line {line}; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_token(path: str | Path) -> str:
    token = read_text(path, "token file").strip()
    if not token:
        raise Invalid(f"the token file {path} is empty")
    return token
