"""Commands that write and verify reports."""

import base64
import json
import os
import sys
from pathlib import Path

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, Run, window_options, with_run
from subjectd.protocol.errors import Invalid


@click.command()
@click.argument("candidate_id", metavar="ID")
@click.option("--out", required=True, type=FILE, help="Where to write the signed JSON.")
@window_options
@click.option("--pdf", type=FILE, help="Also write a PDF for counsel, which embeds the JSON.")
@with_run
def report(run: Run, candidate_id: str, out: Path, start: str | None, end: str | None, pdf: Path | None) -> None:
    """Write the signed record of everything about one subject (legal token)."""
    from subjectd.store import files

    for path in filter(None, (out, pdf)):
        if not os.access(path.absolute().parent, os.W_OK) or (path.exists() and not path.is_file()):
            raise Invalid(f"cannot write {path}: it must be a plain file, in a folder that exists and is writable")
    if pdf and pdf.resolve() == out.resolve():
        raise Invalid("--out and --pdf name the same file")
    result = run.read("legal", "report.create", candidate_id=candidate_id, start=start, end=end, pdf=pdf is not None)
    files.write_file(out, result["report"].encode())
    if pdf:
        files.write_file(pdf, base64.b64decode(result["pdf"]))
    document = json.loads(result["report"])
    verified, counts = document["chain_verification"]["verified"], document["counts"]
    if not verified:
        output.warn(f"the record of {candidate_id} FAILED verification. The report says where.")
    run.show(
        {"report": str(out), "pdf": pdf and str(pdf), "verified": verified, **counts},
        f"Wrote {out}{f' and {pdf}' if pdf else ''}.\n{document['completeness_attestation']}",
    )


@click.command("verify-report")
@click.argument("file", type=FILE)
@click.option(
    "--public-key", "key_files", required=True, multiple=True, type=FILE, help="signing.pub. Repeat it for several."
)
@with_run
def verify_report(run: Run, file: Path, key_files: tuple[Path, ...]) -> None:
    """Check a report (JSON or PDF) or an erasure receipt, with the public key alone."""
    from subjectd.evidence import report_check
    from subjectd.formats import signing
    from subjectd.protocol.text import read_text

    keys = []
    for path in key_files:
        try:
            keys.append(signing.load_public_key(read_text(path, "public key").encode()))
        except ValueError as error:
            raise Invalid(f"{path} is {error}") from None
    outcome = report_check.check(file.read_bytes(), keys)
    subject = outcome.document.get("candidate_id")
    lines = [f"Verified: {file} ({subject})." if outcome.verified else f"FAILED: {file}"]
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
