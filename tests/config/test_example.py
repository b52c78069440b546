"""etc/subjectd.toml and docs/configuration.md hold every setting, and say nothing false about a default."""

import re
import tomllib

import msgspec
import pytest

from subjectd.client import Invalid
from subjectd.client.blocking import INSTALLED_SOCKET
from subjectd.config import settings
from subjectd.config.section import Section
from subjectd.store import keys
from subjectd.testing import TemporaryDaemon
from tests.support import REPOSITORY, events

EXAMPLE = REPOSITORY / "etc/subjectd.toml"
TEXT = EXAMPLE.read_text()
WITH_DEFAULTS = re.sub(r"(?m)^#(?=\w+ = )", "", TEXT)
WITH_EVERYTHING = WITH_DEFAULTS.replace("\n#e.g. ", "\n")


def every_setting():
    """Each setting's table, or None at the top, and its name."""
    for name, value in msgspec.structs.asdict(settings.Settings()).items():
        if isinstance(value, Section):
            yield from ((name, inner) for inner in value.__struct_fields__)
        else:
            yield None, name


def load(text, folder):
    (folder / "subjectd.toml").write_text(text)
    return settings.load(folder / "subjectd.toml").settings


def test_the_defaults_shown_are_the_defaults(tmp_path):
    assert WITH_DEFAULTS != TEXT
    assert load(WITH_DEFAULTS, tmp_path) == settings.load(EXAMPLE).settings


def test_every_setting_is_shown_with_a_value_that_loads(tmp_path):
    load(WITH_EVERYTHING, tmp_path)
    shown = tomllib.loads(WITH_EVERYTHING)
    assert [(table, name) for table, name in every_setting() if name not in shown.get(table, shown)] == []


def test_the_reference_lists_exactly_the_settings():
    listed, table = set(), None
    for line in (REPOSITORY / "docs/configuration.md").read_text().splitlines():
        if heading := re.fullmatch(r"## `\[(\w+)\]`", line):
            table = heading[1]
        elif line.startswith("| `"):
            listed |= {(table, name) for name in re.findall(r"`(\w+)`", line.split("|")[1])}
    assert listed == set(every_setting())


def test_the_declared_event_types_can_be_appended():
    declared = settings.load(EXAMPLE).settings.ledger.event_types
    assert declared.keys() == {
        *("assignment.override.changed", "assignment.schedule.run", "remediation.apply", "remediation.revert"),
        *("results.reap", "certificate.issued"),
    }
    samples = {"code": "c-1", "count": 3, "hash": "ab" * 32, "bool": True, "time": "2026-06-01T09:00:00Z"}
    with TemporaryDaemon(config=TEXT[TEXT.index("[ledger.") :]) as daemon:
        client, resource = daemon.client(), {"resource_type": "job", "resource_id": "j-1"}
        for name, kind in declared.items():
            metadata = {key: samples[value] for key, value in (kind.required | kind.optional).items()}
            client.call("ledger.append", event_type=name, metadata=metadata, **resource)
            assert events(daemon, name)[0]["metadata"] == metadata
        with pytest.raises(Invalid, match="must hold certificate_id"):
            client.call("ledger.append", event_type="certificate.issued", metadata={}, **resource)


def test_the_units_fit_the_defaults_and_the_key_files(tmp_path):
    paths = settings.load(EXAMPLE).paths
    assert str(paths.socket) == INSTALLED_SOCKET
    assert f"ListenStream={paths.socket}\n" in (REPOSITORY / "systemd/subjectd.socket").read_text()
    keys.create_missing(tmp_path)
    secrets = {path.name: str(paths.key_dir / path.name) for path in tmp_path.iterdir() if path.suffix != ".pub"}
    unit = (REPOSITORY / "systemd/subjectd.service").read_text()
    assert dict(re.findall(r"(?m)^LoadCredential=(.*):(.*)", unit)) == secrets
