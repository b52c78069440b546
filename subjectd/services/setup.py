"""Making a new installation."""

import os
import re
import tomllib
from pathlib import Path

from subjectd import __version__
from subjectd.config.settings import Config
from subjectd.protocol.text import read_token
from subjectd.services import consent, purposes, retention, tokens
from subjectd.services.app import Token
from subjectd.store import files, keys, store
from subjectd.store.change import Change

CONFIGURATION = """\
# Relative paths count from this file's folder. docs/configuration.md lists every setting.
instance = "main"

[paths]
socket = "subjectd.sock"
data_dir = "data"
state_dir = "state"
keyring_dir = "keyring"
key_dir = "keys"
"""
_OUTSIDE = {"paths", "backup", "metrics", "seals", "notices"}


def write_configuration(folder: Path) -> Path:
    files.make_folder(folder)
    files.write_file(folder / "subjectd.toml", CONFIGURATION.encode(), 0o644)
    return folder / "subjectd.toml"


def carry_over(text: str) -> str:
    """An installation's configuration, for a copy of it in a folder of its own.

    The tables that name places outside are commented out, so that the copy writes to none of the original's.
    """
    lines, is_outside = [], False
    for line in text.splitlines():
        if header := re.match(r"\s*\[+\s*\"?(\w+)[\w.\"' -]*\]+\s*(#.*)?$", line):
            is_outside = header[1] in _OUTSIDE
        lines.append(f"# {line}" if is_outside and line.strip() else line)
    carried = "\n".join([*lines, "", CONFIGURATION[CONFIGURATION.index("[paths]") :]])
    try:
        is_clean = tomllib.loads(carried).keys() & _OUTSIDE == {"paths"}
    except tomllib.TOMLDecodeError:
        is_clean = False
    return carried if is_clean else CONFIGURATION + "".join(f"\n# {line}" for line in text.splitlines()) + "\n"


def initialise(config: Config) -> None:
    """Make the keys, tokens, folders and first records that are not there yet. It replaces nothing."""
    paths = config.paths
    files.make_folder(paths.key_dir)
    keys.create_missing(paths.key_dir)
    for name in tokens.INITIAL:
        if not os.path.lexists(token_file(config, name)):
            files.write_file(token_file(config, name), f"{tokens.new_secret()}\n".encode(), 0o400)
    store.create(paths)
    with store.Store(paths, keys.load(paths.key_dir)) as opened:
        if not opened.records.all(tokens.TOKENS):
            change = opened.change()
            change.event("installation.created", "installation", config.settings.instance, {"version": __version__})
            add_first_records(change, config)
            opened.stage(change)
        opened.flush_here()


def add_first_records(change: Change, config: Config) -> None:
    for name, tier in tokens.INITIAL.items():
        secret = read_token(token_file(config, name))
        tokens.add(change, tokens.digest(secret), Token(name, tier, change.stamp))
    for purpose in purposes.INITIAL:
        purposes.define(change, purpose)
    consent.add_template(change, "v1", consent.EXAMPLE_TEMPLATE)
    change.put(retention.MARKS, "sweep", change.stamp)


def token_file(config: Config, name: str) -> Path:
    return config.paths.key_dir / f"{name}.token"
