"""The entry point. A command's module is imported when it is needed, so that the start stays quick."""

import importlib
import os
import sys

import click

from subjectd import __version__
from subjectd.cli import context, output
from subjectd.protocol.errors import Invalid, SubjectdError, TooLarge, Unreachable

# For each heading of the help: the commands, and the modules that hold them under the same names.
COMMANDS = {
    "Getting started": {"demo": "demo", "init": "daemon", "serve": "daemon", "status": "daemon"},
    "Data": {"backfill": "backfill", "dataset": "datasets", "view": "datasets", "subject": "subjects"},
    "Evidence": {
        "report": "reports",
        "verify-report": "reports",
        "verify": "verify",
        "impact": "impact",
        "ledger": "ledger",
        "export": "export",
        "seal": "seals",
        "deliver": "deliver",
        "legal": "legal",
    },
    "Life cycle": {
        "consent": "consent",
        "identity": "subjects",
        "purpose": "purposes",
        "vertical": "verticals",
        "sweep": "review",
        "review": "review",
        "hold": "holds",
        "erase": "erase",
    },
    "Operation": {
        "token": "tokens",
        "key": "keys",
        "backup": "backup",
        "restore": "backup",
        "doctor": "doctor",
        "metrics": "metrics",
        "quarantine": "quarantine",
        "adopt": "adopt",
        "rebuild": "adopt",
        "flush": "daemon",
    },
}
_MODULES = {name: module for section in COMMANDS.values() for name, module in section.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"subjectd.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, section in COMMANDS.items():
            commands = {name: self.get_command(ctx, name) for name in section}
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(13), it.get_short_help_str(90)) for name, it in commands.items() if it])


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit codes: 0 done; 1 refused, or verification failed; 2 bad usage or input; 3 daemon not reachable.",
)
@click.version_option(__version__, prog_name="subjectd")
@context.common_options
def cli() -> None:
    """Prove what was done with each person's data. Start with `subjectd demo`."""


def main() -> None:
    import sqlite3

    run = context.Run()
    try:
        cli(prog_name="subjectd", obj=run)
    except SubjectdError as error:
        hint = (
            ". Start it with `systemctl start subjectd`, or for a DIR with `subjectd serve`"
            if "cannot reach" in str(error)
            else ""
        )
        status = 3 if isinstance(error, Unreachable) else 2 if isinstance(error, Invalid | TooLarge) else 1
        _fail(run, error.code, f"{error}{hint}", status)
    except OSError as error:
        _fail(run, "invalid", f"{os.fsdecode(error.filename)}: {error.strerror}" if error.filename else str(error), 2)
    except sqlite3.Error as error:
        _fail(run, "unavailable", f"the store cannot be used: {error}. If it is damaged, run `subjectd rebuild`", 1)


def _fail(run: context.Run, code: str, message: str, status: int) -> None:
    if run.as_json:
        output.print_json({"error": {"code": code, "message": message}})
    click.echo(f"error: {output.printable(message)} [{code}]", err=True)
    sys.exit(status)
