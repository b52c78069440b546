"""Commands for two-person legal access. Each change is a challenge, which both people sign and one hands in."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subjectd.cli import output, tokens
from subjectd.cli.context import FILE, OPERATOR, F, Run, Tier, names, reason_option, with_run
from subjectd.protocol.errors import Conflict, Invalid

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    from subjectd.formats.challenge import Challenge

_out_option = click.option("--out", required=True, type=FILE, help="Where to write the challenge.")


def _key_options(function: F) -> F:
    for role in ("counsel", "operator"):
        text = f"The {role}'s Ed25519 public key, in PEM form."
        function = click.option(f"--{role}-key", required=True, type=FILE, help=text)(function)
    return function


@click.group()
def legal() -> None:
    """Two-person legal access, and the notices of legal-tier actions."""


@legal.command()
@click.argument("file", type=FILE)
@with_run
def keygen(run: Run, file: Path) -> None:
    """Make a person's key, and its public half beside it as .pub. Run it on their own machine."""
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    from subjectd.store import files, keys

    public = file.with_suffix(".pub")
    if file == public:
        raise Invalid("name the private key, such as counsel.key")
    if os.path.lexists(file) or os.path.lexists(public):
        raise Conflict(f"{file} or {public} exists already")
    private = Ed25519PrivateKey.generate()
    files.write_file(file, keys.private_pem(private), 0o400)
    files.write_file(public, keys.public_pem(private.public_key()), 0o444)
    key = _public(public)
    run.show({"key": str(file), "public_key": key}, f"Wrote {file} and {public}. Challenges show this key as\n{key}")


@legal.command()
@_key_options
@_out_option
@with_run
def enable(run: Run, out: Path, **key_files: Path) -> None:
    """Ask to turn two-person access on (legal token). Token files are refused from then on."""
    _show(run, out, _ask(run, out, "enable", **{name: _public(path) for name, path in key_files.items()}))


@legal.command()
@_key_options
@_out_option
@with_run
def rekey(run: Run, out: Path, **key_files: Path) -> None:
    """Ask to change the keys. Both present keys sign, and each new one. It revokes every grant."""
    _show(run, out, _ask(run, out, "rekey", **{name: _public(path) for name, path in key_files.items()}))


@legal.command()
@_out_option
@with_run
def disable(run: Run, out: Path) -> None:
    """Ask to turn two-person access off. It revokes every grant, and token files work again."""
    _show(run, out, _ask(run, out, "disable"))


@legal.command()
@click.argument("name")
@click.option("--subject", "subjects", metavar="ID", multiple=True, help="A subject that it covers. Repeat it.")
@click.option("--purpose", default="legal_request", show_default=True)
@click.option(
    "--fields", metavar="A,B", help="The stored fields that it may read, and dataset:NAME for a report's rows."
)
@click.option("--allow", metavar="OP,OP", help="Operations on those subjects. The default is to read and report.")
@click.option("--allow-unlimited", metavar="OP,OP", help="Operations that are not limited to those subjects.")
@click.option("--hours", type=click.IntRange(1, 24), default=8, show_default=True)
@click.option("--daily-cap", type=click.IntRange(1), default=100, show_default=True, help="Requests in a UTC day.")
@reason_option
@click.option("--token-out", required=True, type=FILE, help="Where to write the token.")
@_out_option
@with_run
def request(run: Run, name: str, hours: int, reason: str, token_out: Path, out: Path, **given: Any) -> None:
    """Ask for a legal token, which works from 15 minutes after both signatures are handed in."""
    scope = {key: given[key] for key in ("subjects", "purpose", "daily_cap")}
    scope |= {"fields": names(given["fields"]), "unlimited": names(given["allow_unlimited"])}
    scope |= {"operations": names(given["allow"])} if given["allow"] is not None else {}
    if os.path.lexists(token_out) or token_out.resolve() == out.resolve():
        raise Conflict(f"{token_out} exists already, or is also the challenge's file")
    terms = {"name": name, "hours": hours, "reason": reason, "scope": scope}
    _show(run, out, tokens.issue(token_out, lambda sha256: _ask(run, out, "grant", sha256=sha256, **terms)))


@legal.command()
@click.argument("name")
@reason_option
@_out_option
@with_run
def emergency(run: Run, name: str, reason: str, out: Path) -> None:
    """Ask to skip the wait of a granted token. It is recorded as an emergency."""
    _show(run, out, _ask(run, out, "emergency", name=name, reason=reason))


@legal.command()
@click.argument("challenge_file", metavar="CHALLENGE", type=FILE)
@click.option("--key", "key_file", required=True, type=FILE, help="Your private key, in PEM form.")
@click.option("--out", required=True, type=FILE, help="Where to write the signature.")
@click.option("--yes", is_flag=True, help="Do not ask for confirmation.")
@with_run
def sign(run: Run, challenge_file: Path, key_file: Path, out: Path, yes: bool) -> None:
    """Read a challenge and sign it. It needs no configuration or daemon."""
    from subjectd.formats import signing
    from subjectd.store import files

    message = _read_challenge(challenge_file).message()
    if out.resolve() in (key_file.resolve(), challenge_file.resolve()):
        raise Invalid("--out must not name the key or the challenge")
    # What is shown comes from the very bytes that are signed, with every unusual character escaped.
    click.echo(json.dumps(json.loads(message), indent=2), err=True)
    if not yes:
        click.confirm("Sign this", abort=True, err=True)
    files.write_file(out, f"{signing.sign_bytes(_private(key_file), message)}\n".encode(), 0o644)
    run.show({"signature": str(out)}, f"Wrote {out}.")


@legal.command()
@click.argument("challenge_file", metavar="CHALLENGE", type=FILE)
@click.argument("signature_files", metavar="SIGNATURE...", type=FILE, nargs=-1, required=True)
@with_run
def submit(run: Run, challenge_file: Path, signature_files: tuple[Path, ...]) -> None:
    """Hand in the signatures, within five minutes of the challenge."""
    from subjectd.protocol.text import read_text

    challenge = _read_challenge(challenge_file)
    signatures = [read_text(path, "signature").strip() for path in signature_files]
    tiers = _tiers(str(challenge.terms.__struct_config__.tag))
    result = run.write(tiers, "legal.submit", nonce=challenge.nonce, signatures=signatures)
    run.show(result, lambda: output.pairs(result))


@legal.command()
@with_run
def status(run: Run) -> None:
    """Show the setting, the keys and the grants. `subjectd token revoke NAME` ends a grant at once."""
    result = run.read(OPERATOR, "legal.status")

    def show() -> None:
        output.pairs({"two_person": result["two_person"], **result["keys"]})
        output.table(result["grants"], ("name", "not_before", "expires_at", "emergency", "scope"), "No grants.")

    run.show(result, show)


@legal.command()
@with_run
def notices(run: Run) -> None:
    """List every notice with the action that its hash stands for (legal token)."""
    found = [queued for page in run.pages("legal", "notice.list") for queued in page["notices"]]
    rows = [{**queued["action"], "hash": queued["notice"]["hash"]} for queued in found]
    run.show({"notices": found}, lambda: output.table(rows, ("number", "time", "event", "token", "subjects", "hash")))


def _tiers(action: str) -> tuple[Tier, ...]:
    return ("legal",) if action == "enable" else ("admin",)


def _ask(run: Run, out: Path, action: str, **terms: Any) -> dict[str, Any]:
    from subjectd.store import files

    if not os.access(out.absolute().parent, os.W_OK):
        raise Invalid(f"cannot write {out}: its folder must exist and be writable")
    challenge = run.read(_tiers(action), "legal.challenge", terms={"action": action, **terms})
    files.write_file(out, f"{json.dumps(challenge, indent=2)}\n".encode())
    return {"challenge": str(out), "expires_at": challenge["expires_at"]}


def _show(run: Run, out: Path, result: dict[str, Any]) -> None:
    run.show(
        result,
        f"Wrote the challenge to {out}. Before {result['expires_at'][:19]}Z, both people run\n"
        f"  subjectd legal sign {out} --key KEY --out SIGNATURE\n"
        f"and then one runs\n  subjectd legal submit {out} SIGNATURE SIGNATURE",
    )


def _read_challenge(path: Path) -> "Challenge":
    import msgspec

    from subjectd.formats import challenge
    from subjectd.formats.canon import parse_object
    from subjectd.protocol.text import read_text

    try:
        found = msgspec.convert(parse_object(read_text(path, "challenge").encode()), challenge.Challenge)
        found.message()
    except ValueError as error:
        raise Invalid(f"{path} is not a challenge: {error}") from None
    if found.schema != challenge.SCHEMA:
        raise Invalid(f"{path} is not a challenge in a format that this version knows")
    return found


def _public(path: Path) -> str:
    from subjectd.formats import signing
    from subjectd.protocol.text import read_text

    try:
        return signing.load_public_key(read_text(path, "public key").encode()).public_bytes_raw().hex()
    except ValueError as error:
        raise Invalid(f"{path} is {error}") from None


def _private(path: Path) -> "Ed25519PrivateKey":
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    from subjectd.protocol.text import read_text

    pem = read_text(path, "private key").encode()
    password = click.prompt("Passphrase", hide_input=True, err=True).encode() if b"BEGIN ENCRYPTED" in pem else None
    try:
        key = load_pem_private_key(pem, password)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise Invalid(f"{path} is not an Ed25519 private key in PEM form, or the passphrase is wrong")
    return key
