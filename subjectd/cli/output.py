"""Printing. Stored text is shown as text: it is never markup, and never a terminal's control sequence."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click


def printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def say(text: str) -> None:
    click.echo(printable(text))


def warn(text: str) -> None:
    click.echo(f"warning: {printable(text)}", err=True)


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(cell, value)) or "-"
    if isinstance(value, dict):
        return " ".join(f"{key}={cell(item)}" for key, item in value.items()) or "-"
    return printable(str(value))


def table(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], empty: str = "None.") -> None:
    """Print these keys of each row."""
    cells = [[cell(row.get(column)) for column in columns] for row in rows]
    if cells:
        _grid([column.replace("_", " ") for column in columns], cells)
    else:
        say(empty)


def pairs(values: Mapping[str, Any]) -> None:
    _grid(None, [[name.replace("_", " "), cell(value)] for name, value in values.items()])


def _grid(headers: list[str] | None, cells: list[list[str]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, show_header=headers is not None, pad_edge=False)
    for header in headers or ("", ""):
        grid.add_column(Text(header), overflow="fold")
    for row in cells:
        grid.add_row(*map(Text, row))
    if sys.stdout.isatty():
        Console().print(grid)
    else:  # One line a row, for grep.
        console = Console(width=100_000)
        with console.capture() as captured:
            console.print(grid)
        click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar, on a terminal only. Call what it yields with the amount done and the total."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
