"""What every command shares: the common options, the configuration, and a client with the right token."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import click

from subjectd.cli import output
from subjectd.protocol.errors import Forbidden

if TYPE_CHECKING:
    from subjectd.client import Client
    from subjectd.config.settings import Config

F = TypeVar("F", bound=Callable[..., Any])
Tier = Literal["service", "admin", "legal"]

TOKEN_NAMES: dict[Tier, str] = {"service": "gateway", "admin": "admin", "legal": "legal_audit"}
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


class Run:
    """One run of a command. `tiers` are those whose token would do, the preferred one first."""

    def __init__(self) -> None:
        self.config_file: Path | None = None
        self.token_file: Path | None = None
        self.as_json = False
        self._config: Config | None = None
        self._clients: dict[Path, Client] = {}

    @property
    def config(self) -> "Config":
        if self._config is None:
            from subjectd.config import settings

            self._config = settings.load(self.config_file)
        return self._config

    def client(self, *tiers: Tier) -> "Client":
        from subjectd.client import Client
        from subjectd.protocol.text import read_token

        path = self.token_path(tiers)
        if path not in self._clients:
            # Read once and here: the file may be a pipe, and a bad one is bad input, not a daemon that is down.
            self._clients[path] = Client(token=read_token(path), socket_path=self.config.paths.socket, timeout=None)
        return self._clients[path]

    def token_path(self, tiers: tuple[Tier, ...]) -> Path:
        if self.token_file:
            return self.token_file
        paths = [self.config.paths.key_dir / f"{TOKEN_NAMES[tier]}.token" for tier in tiers]
        for path in paths:
            if os.access(path, os.R_OK):
                return path
        raise Forbidden(
            f"this needs the {tiers[0]} token, and {paths[0]} cannot be read; pass --token-file, or use sudo"
        )

    def read(self, tiers: Tier | tuple[Tier, ...], op: str, /, **arguments: Any) -> Any:
        return self.client(*((tiers,) if isinstance(tiers, str) else tiers)).call(op, **arguments)

    def write(self, tiers: Tier | tuple[Tier, ...], op: str, /, **arguments: Any) -> Any:
        """Like `read`, with an event id so that a retry across a restart is stored once."""
        from subjectd.protocol.ids import uuid7

        return self.read(tiers, op, event_id=uuid7(), **arguments)

    def pages(self, tiers: Tier | tuple[Tier, ...], op: str, /, **arguments: Any) -> Iterator[Any]:
        while True:
            page = self.read(tiers, op, **arguments)
            yield page
            if page["next"] is None:
                return
            arguments["after"] = page["next"]

    def show(self, result: Any, for_people: str | Callable[[], None]) -> None:
        """Print the result as JSON under --json, and else the text, or whatever the function prints."""
        if self.as_json:
            output.print_json(result)
        elif isinstance(for_people, str):
            output.say(for_people)
        else:
            for_people()


OPERATOR: tuple[Tier, ...] = ("admin", "legal")


def _remember(attribute: str) -> Callable[[click.Context, click.Parameter, Any], None]:
    def remember(context: click.Context, parameter: click.Parameter, value: Any) -> None:
        if value:
            setattr(context.ensure_object(Run), attribute, value)

    return remember


def common_options(function: F) -> F:
    """--config, --token-file and --json, which may stand before or after the command."""
    options: list[tuple[str, str, dict[str, Any]]] = [
        ("--json", "as_json", {"is_flag": True, "help": "Print JSON, for scripts."}),
        ("--token-file", "token_file", {"type": FILE, "help": "A token, in place of the one in the key folder."}),
        (
            "--config",
            "config_file",
            {"type": FILE, "help": "The configuration; else $SUBJECTD_CONFIG, else the installed one."},
        ),
    ]
    for flag, attribute, details in options:
        function = click.option(flag, expose_value=False, callback=_remember(attribute), **details)(function)
    return function


def with_run(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the common options, and the `Run` as its first argument."""
    return common_options(click.make_pass_decorator(Run, ensure=True)(function))


def reason_option(function: F) -> F:
    text = "A code, such as a case number. It is recorded for good, so never a name."
    return click.option("--reason", required=True, metavar="CODE", help=text)(function)


def window_options(function: F) -> F:
    """--from and --to, passed on as `start` and `end` in ISO 8601."""

    def parse(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
        from subjectd.cli.dates import parse_moment

        return None if text is None else parse_moment(text, end=parameter.name == "end").isoformat()

    for flag, name, text in (
        ("--to", "end", "The last day or moment, in UTC."),
        ("--from", "start", "The first day or moment, in UTC."),
    ):
        function = click.option(flag, name, metavar="DATE", callback=parse, help=text)(function)
    return function


def names(text: str | None) -> list[str]:
    """A comma-separated option."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]
