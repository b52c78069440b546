"""The demo command."""

import tempfile
from pathlib import Path

import click

from subjectd.cli import output
from subjectd.cli.context import FOLDER, Run, with_run
from subjectd.protocol.errors import Conflict


@click.command()
@click.option("--dir", "folder", type=FOLDER, help="An empty folder to work in. The default is a new temporary one.")
@with_run
def demo(run: Run, folder: Path | None) -> None:
    """Play a whole discrimination claim through, with fictional workers. It needs no set-up."""
    from subjectd.cli.demo_case import play

    if folder and folder.exists() and any(folder.iterdir()):
        raise Conflict(f"{folder} is not empty")
    folder = (folder or Path(tempfile.mkdtemp(prefix="subjectd-demo-"))).absolute()
    files = play(folder, lambda text: click.echo(output.printable(text), err=run.as_json))
    run.show(
        {name: str(path) for name, path in files.items()},
        f"\nThe report is in {files['report']}\nThe PDF for counsel is in {files['pdf']}\n"
        f"Check either yourself:\n  subjectd verify-report {files['pdf']} --public-key {files['public_key']}",
    )
