"""The seal command, and copying checkpoints into an anchor folder."""

import sys
from pathlib import Path

import click

from subjectd.cli import output
from subjectd.cli.context import FOLDER, OPERATOR, Run, with_run


@click.command()
@click.option("--anchor-dir", type=FOLDER, help="Copy each checkpoint here once. The default is [seals] anchor_dir.")
@with_run
def seal(run: Run, anchor_dir: Path | None) -> None:
    """Seal every log that changed under a signed checkpoint, which outsiders can check."""
    result = run.read(OPERATOR, "seal.run")
    lines = [f"Sealed {result['sealed']} subjects. The checkpoint:", result["checkpoint"].rstrip()]
    lines += [f"NOT SEALED {it['candidate_id']}: {it['reason']}" for it in result["not_sealed"]]
    added, problems = 0, list[str]()
    if folder := anchor_dir or configured_folder(run):
        added, problems = anchor(run, folder, is_configured=anchor_dir is None)
        lines += [f"Anchors added to {folder}: {added}.", *(f"FAILED: {problem}" for problem in problems)]
    run.show({**result, "anchored": added, "problems": problems}, "\n".join(lines))
    if result["not_sealed"]:
        output.warn("some subjects failed verification and are quarantined; see `subjectd quarantine list`")
    sys.exit(1 if result["not_sealed"] or problems else 0)


def configured_folder(run: Run) -> Path | None:
    folder = run.config.settings.seals.anchor_dir
    return run.config.resolve(folder) if folder else None


def anchor(run: Run, folder: Path, *, is_configured: bool) -> tuple[int, list[str]]:
    """Bring the folder up to date. Returns the number of anchors added, and what went wrong."""
    from subjectd.evidence import anchors
    from subjectd.formats import checkpoint
    from subjectd.store import files

    # An unattended run must not mistake the empty mount point of a share for the share.
    if is_configured and not folder.parent.is_dir():
        return 0, [f"{folder} cannot be reached: {folder.parent} does not exist"]
    try:
        files.make_folder(folder, 0o755)
        # Listed first: an anchor that another run adds meanwhile is then among the checkpoints too.
        present = anchors.listed(folder)
        notes = [note for page in run.pages(OPERATOR, "seal.list") for note in page["checkpoints"]]
        written = anchors.write(folder, present, notes)
    except OSError as error:
        return 0, [f"{folder} cannot be written: {error.strerror}"]
    if written.foreign:
        return written.added, [
            f"{written.foreign[0]} in {folder} is not a checkpoint of these seals. Either it or the installation was "
            f"replaced; run `subjectd verify --anchors {folder}`"
        ]
    if notes:
        run.read(OPERATOR, "anchor.record", size=checkpoint.parse(notes[-1]).size)
    return written.added, []
