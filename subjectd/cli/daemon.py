"""Commands about the daemon itself."""

import shlex
from pathlib import Path

import click

from subjectd.cli import output
from subjectd.cli.context import FOLDER, OPERATOR, Run, with_run
from subjectd.protocol.errors import Conflict


@click.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
@with_run
def init(run: Run, folder: Path) -> None:
    """Make a new installation in DIR: configuration, keys, tokens and an empty catalog."""
    from subjectd.config import settings
    from subjectd.services import setup

    folder = folder.absolute()
    if (folder / "subjectd.toml").exists():
        raise Conflict(f"{folder} holds an installation already; nothing was changed")
    config = settings.load(setup.write_configuration(folder))
    try:
        setup.initialise(config)
    except BaseException:
        config.file.unlink()  # So that running it again goes on where this stopped.
        raise
    run.show(
        {"config": str(config.file), "socket": str(config.paths.socket), "key_dir": str(config.paths.key_dir)},
        f"Made an installation in {folder}. Keep a copy of {config.paths.key_dir}: nothing verifies without it.\n"
        f"Next:\n  export SUBJECTD_CONFIG={shlex.quote(str(config.file))}\n  subjectd serve",
    )


@click.command()
@with_run
def serve(run: Run) -> None:
    """Run the daemon in the foreground, until SIGTERM or Ctrl-C. SIGHUP reloads the configuration."""
    from subjectd.daemon import main

    main.serve(run.config)


@click.command()
@with_run
def status(run: Run) -> None:
    """Show whether the daemon is well, and its main figures."""
    figures = run.read(OPERATOR, "status")
    run.show(figures, lambda: output.pairs(figures))


@click.command()
@with_run
def flush(run: Run) -> None:
    """Wait until the JSON and JSONL files hold every acknowledged write."""
    result = run.read((*OPERATOR, "service"), "flush")
    run.show(result, f"Flushed. Rows parked by a quarantine: {result['parked']}.")
