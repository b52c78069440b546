"""Commands about tokens. A secret is made here and written to a file; the daemon gets only its hash."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from subjectd.cli import output
from subjectd.cli.context import FILE, OPERATOR, Run, Tier, with_run
from subjectd.protocol.errors import Conflict, NotFound, SubjectdError, Unavailable

_out_option = click.option(
    "--out", type=FILE, help="Where to write the token. The default is NAME.token in the key folder."
)


@click.group()
def token() -> None:
    """Create, list, rotate and revoke tokens. Legal tokens are managed with a legal token."""


@token.command()
@click.argument("name")
@click.option("--tier", required=True, type=click.Choice(["service", "admin", "legal"]))
@click.option("--tenant", "tenant_id", default="default", show_default=True)
@click.option("--project", "project_id", default="default", show_default=True)
@_out_option
@with_run
def create(run: Run, name: str, tier: Tier, out: Path | None, **scope: str) -> None:
    """Make a token. Its NAME stands in every row that it records."""
    path = _path(run, name, out)
    if os.path.lexists(path):
        raise Conflict(f"{path} exists already; `subjectd token rotate` replaces a token")
    result = issue(
        path, lambda sha256: run.write(_manager(tier), "token.create", name=name, tier=tier, sha256=sha256, **scope)
    )
    run.show(result, f"Wrote the {tier} token {name} to {path}.")


@token.command()
@click.argument("name")
@click.option("--operator", metavar="CODE", help="Who rotates it. Needed for a legal token.")
@click.option("--witness", metavar="CODE", help="Who watches. Needed for a legal token.")
@_out_option
@with_run
def rotate(run: Run, name: str, out: Path | None, **people: str | None) -> None:
    """Give a token a new secret. The old one fails from the next request on."""
    path, tier = _path(run, name, out), _tier(run, name)
    result = issue(path, lambda sha256: run.write(_manager(tier), "token.rotate", name=name, sha256=sha256, **people))
    run.show(result, f"Rotated {name}. The new token is in {path}.")


@token.command()
@click.argument("name")
@with_run
def revoke(run: Run, name: str) -> None:
    """Revoke a token, from the next request on."""
    run.show(run.write(OPERATOR, "token.revoke", name=name), f"Revoked {name}.")


@token.command("list")
@with_run
def list_tokens(run: Run) -> None:
    """List the tokens, without their secrets."""
    result = run.read(OPERATOR, "token.list")
    columns = ("name", "tier", "tenant_id", "project_id", "created_at", "revoked_at")
    run.show(result, lambda: output.table(result["tokens"], columns))


def _manager(tier: Tier) -> Tier:
    return "legal" if tier == "legal" else "admin"


def _tier(run: Run, name: str) -> Tier:
    tiers: dict[str, Tier] = {token["name"]: token["tier"] for token in run.read(OPERATOR, "token.list")["tokens"]}
    if name not in tiers:
        raise NotFound(f"there is no token named {name}")
    return tiers[name]


def _path(run: Run, name: str, out: Path | None) -> Path:
    if os.sep in name:
        raise click.BadParameter("a name has letters, digits, dots, dashes and underscores", param_hint="NAME")
    return out or run.config.paths.key_dir / f"{name}.token"


def issue(path: Path, register: Callable[[str], Any]) -> dict[str, Any]:
    """The secret is on disk before the daemon hears of it, so no crash can leave a token that nobody has."""
    from subjectd.services.tokens import digest, new_secret
    from subjectd.store import files

    secret, new = new_secret(), path.with_name(path.name + ".new")
    if new.exists():
        raise Conflict(
            f"{new} is left from a run that was cut off. If that token works, rename it to {path.name}; else delete it"
        )
    files.write_file(new, f"{secret}\n".encode(), 0o400)
    if path.exists():
        files.hand_over(new, like=path)
    try:
        result = register(digest(secret))
    except SubjectdError as error:
        if not isinstance(error, Unavailable):  # Else the daemon may have taken it.
            new.unlink()
        raise
    new.replace(path)
    files.sync_path(path.parent)
    return {**result, "token_file": str(path)}
