"""Commands about the daemon itself."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from subjectd.cli import output
from subjectd.cli.context import FOLDER, OPERATOR, Run, with_run
from subjectd.protocol.errors import Conflict

if TYPE_CHECKING:
    from subjectd.config.settings import Config


@click.command()
@click.argument("folder", metavar="DIR", type=FOLDER, required=False)
@click.option("--installed", is_flag=True, help="In place of DIR: set up the system's installation, as root.")
@with_run
def init(run: Run, folder: Path | None, installed: bool) -> None:
    """Make a new installation in DIR: configuration, keys, tokens and an empty catalog."""
    if installed == (folder is not None):
        raise click.UsageError("give either DIR or --installed")
    if folder is None:
        _init_installed(run)
    else:
        _init_folder(run, folder)


def _init_installed(run: Run) -> None:
    from subjectd.daemon import installed

    installed.initialise(run.config)
    run.show(
        _places(run.config),
        f"Made keys and tokens in {run.config.paths.key_dir}. Keep a copy of them: nothing verifies without it.",
    )


def _init_folder(run: Run, folder: Path) -> None:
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
        _places(config),
        f"Made an installation in {folder}. Keep a copy of {config.paths.key_dir}: nothing verifies without it.\n"
        f"Next:\n  export SUBJECTD_CONFIG={shlex.quote(str(config.file))}\n  subjectd serve",
    )


def _places(config: "Config") -> dict[str, str]:
    return {"config": str(config.file), "socket": str(config.paths.socket), "key_dir": str(config.paths.key_dir)}


@click.command()
@click.option("--reload", "pid", type=click.IntRange(min=1), hidden=True)  # The unit's ExecReload.
@with_run
def serve(run: Run, pid: int | None) -> None:
    """Run the daemon in the foreground, until SIGTERM or Ctrl-C. SIGHUP reloads the configuration."""
    from subjectd.daemon import main, systemd

    if pid is None:
        main.serve(run.config)
    else:
        systemd.request_reload(pid)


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
