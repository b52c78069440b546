"""Record what a release promises: `python -m tests.releases.record`.

It writes the public surface and a small installation into a folder named after the version. A folder that has been
released is never written again.
"""

import inspect
import json
import shutil
import sys
from pathlib import Path

import click
import pyarrow as pa
import pyarrow.parquet as pq

import subjectd.client
from subjectd import __version__
from subjectd.cli.main import cli
from subjectd.testing import TemporaryDaemon
from tests.support import access, run_json

HERE = Path(__file__).parent


def surface():
    """One line for each public name, argument, command and flag. A later release may only add lines."""
    lines = set()
    for name in subjectd.client.__all__:
        lines |= set(_members(name, getattr(subjectd.client, name)))
    lines |= set(_members("TemporaryDaemon", TemporaryDaemon))
    return lines | set(_commands(cli, "subjectd"))


def _members(name, kind):
    yield name
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:] if base.__name__ in subjectd.client.__all__)
    yield from (f"{name}.{field}" for field in vars(kind).get("__annotations__", ()))
    for member, value in vars(kind).items():
        if not member.startswith("_") or member == "__init__":
            yield f"{name}.{member}"
            if inspect.isfunction(value):
                yield from _parameters(f"{name}.{member}", value)


def _parameters(name, function):
    parameters = list(inspect.signature(function).parameters.values())[1:]
    yield f"{name} needs {sorted(it.name for it in parameters if it.default is it.empty and it.kind != it.VAR_KEYWORD)}"
    for place, parameter in enumerate(parameters):
        yield f"{name}({parameter.name})"
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) at {place}"


def _commands(command, name):
    yield f"{name} needs {sorted(it.opts[0] for it in command.params if it.required)}"
    for parameter in command.params:
        for flag in (*parameter.opts, *parameter.secondary_opts):
            yield f"{name} {flag}"
            yield from (f"{name} {flag} {choice}" for choice in getattr(parameter.type, "choices", ()))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for inner in command.list_commands(context):
            yield from _commands(command.get_command(context, inner), f"{name} {inner}")


def write_installation(folder):
    """Fictional people under throwaway keys, with one of everything, and a row still in the outbox."""
    with TemporaryDaemon() as daemon:
        # Read in place, so that no path of the machine that wrote it is stored.
        table = daemon.folder / "data" / "datasets" / "workers.parquet"
        pq.write_table(pa.table({"id": [1, 2, 3], "skill": ["welding", "baking", "driving"]}), table)
        keyed = ("--key-column", "id", "--id-prefix", "W-", "--safe-columns", "skill")
        run_json(daemon, "backfill", table, "--dataset", "workers", *keyed)
        client = daemon.client()
        for number, name in enumerate(("Ada Sampleton", "Bao Testerly", "Chidi Mockridge"), 1):
            client.put_identity(f"W-{number}", purpose="intake", fields={"name": name})
        client.set_consent("W-1", scope="general_pii", status="given", version="v1")
        parts = [{"candidate_id": f"W-{n}", "input_features": {"years": n / 2}, "output": n} for n in (1, 2, 3)]
        assert client.record_decision(parts, decision_kind="search_rank", model="m", provider="p", group="shift")
        for key in ("hmac", "signing", "master"):
            run_json(daemon, "key", "rotate", key)
        run_json(daemon, "erase", "W-3", "--reason", "request", "--yes")
        run_json(daemon, "hold", "place", "W-2", "--reason", "case-1")
        run_json(daemon, "report", "W-1", "--out", folder / "report.json", "--pdf", folder / "report.pdf")
        run_json(daemon, "seal", "--anchor-dir", folder / "anchors")
        daemon.stop()
        daemon.start()
        access(client, "W-1", trace_id="in-the-outbox", event_id="kept")
        daemon.kill()
        ignored = shutil.ignore_patterns("*.sock", "*.log", "*-shm")
        shutil.copytree(daemon.folder, folder / "installation", ignore=ignored)


if __name__ == "__main__":
    target = HERE / __version__
    if target.exists():
        sys.exit(f"{target} exists; raise the version first")
    target.mkdir()
    (target / "surface.json").write_text(json.dumps(sorted(surface()), indent=0) + "\n")
    write_installation(target)
