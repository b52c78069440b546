"""Commands that write and verify reports."""

import base64
import json
import os
import re
import sys
from pathlib import Path

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, Run, window_options, with_run
from subjectd.cli.verify import accept_option
from subjectd.protocol.errors import Invalid


@click.command()
@click.argument("candidate_id", metavar="ID")
@click.option("--out", required=True, type=FILE, help="Where to write the signed JSON.")
@window_options
@click.option("--pdf", type=FILE, help="Also write a PDF for counsel, which embeds the JSON.")
@click.option("--since", type=FILE, metavar="CHECKPOINT", help="Also prove that the log begins as it was sealed then.")
@with_run
def report(run: Run, candidate_id: str, out: Path, pdf: Path | None, since: Path | None, **window: str | None) -> None:
    """Write the signed record of everything about one subject (legal token)."""
    from subjectd.store import files

    for path in filter(None, (out, pdf)):
        if not os.access(path.absolute().parent, os.W_OK) or (path.exists() and not path.is_file()):
            raise Invalid(f"cannot write {path}: it must be a plain file, in a folder that exists and is writable")
    if pdf and pdf.resolve() == out.resolve():
        raise Invalid("--out and --pdf name the same file")
    note = _read_checkpoint(since)
    result = run.read("legal", "report.create", candidate_id=candidate_id, pdf=pdf is not None, since=note, **window)
    files.write_file(out, result["report"].encode())
    if pdf:
        files.write_file(pdf, base64.b64decode(result["pdf"]))
    document = json.loads(result["report"])
    verified, counts = document["chain_verification"]["verified"], document["counts"]
    if not verified:
        output.warn(f"the record of {candidate_id} FAILED verification. The report says where.")
    elif since and document["proof"]["since"]["slot"] is None:
        output.warn(f"the checkpoint does not cover {candidate_id}, so `verify-report --checkpoint` will fail.")
    run.show(
        {"report": str(out), "pdf": pdf and str(pdf), "verified": verified, **counts},
        f"Wrote {out}{f' and {pdf}' if pdf else ''}.\n{document['completeness_attestation']}",
    )


def _read_checkpoint(path: Path | None) -> str | None:
    if path is None:
        return None
    from subjectd.evidence import anchors

    return anchors.read_note(path)


@click.command("verify-report")
@click.argument("file", type=FILE)
@click.option(
    "--public-key", "key_files", required=True, multiple=True, type=FILE, help="signing.pub. Repeat it for several."
)
@click.option("--checkpoint", type=FILE, help="A checkpoint kept from earlier, whose rows must be unchanged.")
@accept_option
@with_run
def verify_report(
    run: Run, file: Path, key_files: tuple[Path, ...], checkpoint: Path | None, accepted: tuple[str, ...]
) -> None:
    """Check a report (JSON or PDF), an erasure receipt or a notice, with the public key alone."""
    from subjectd.evidence import report_check
    from subjectd.formats import signing
    from subjectd.protocol.text import read_text

    keys = []
    for path in key_files:
        text = read_text(path, "public key")
        try:
            blocks = re.findall(r"(?s)-----BEGIN .*?-----END [A-Z ]+-----", text) or [text]
            keys += [signing.load_public_key(block.encode()) for block in blocks]
        except ValueError as error:
            raise Invalid(f"{path} is {error}") from None
    outcome = report_check.check(file.read_bytes(), keys, _read_checkpoint(checkpoint), accepted)
    subject = outcome.document.get("candidate_id")
    about = f" ({subject})" if subject else ""
    lines = [f"Verified: {file}{about}." if outcome.verified else f"FAILED: {file}"]
    sections = {
        "Problems": outcome.problems,
        "Proved": outcome.proved,
        "Rests on the signature alone": outcome.on_signature_alone,
    }
    for heading, statements in sections.items():
        lines += [f"{heading}:", *(f"  {statement}" for statement in statements)] if statements else []
    result = {"verified": outcome.verified, "candidate_id": subject, "problems": outcome.problems}
    run.show(result | {"proved": outcome.proved, "on_signature_alone": outcome.on_signature_alone}, "\n".join(lines))
    sys.exit(0 if outcome.verified else 1)
