"""Recovery rewrites what was not settled, and leaves damage as it is."""

import shutil
from contextlib import closing

import pytest

from subjectd.config import settings
from subjectd.evidence import installation
from subjectd.formats import kinds
from subjectd.services import manifests
from subjectd.store.applier import Applier
from subjectd.store.store import QUARANTINES, Store


def add_row(store, *, consent=False):
    change = store.change()
    if consent:
        manifests.save(change, store.manifest("S") | {"vertical": "general"}, kinds.CHANGED, "test")
    else:
        change.append("S", change.row("lookup", "fill", ["name"]))
    store.stage(change)
    store.commit()


def apply_without_settling(store):
    with closing(Applier(store.paths)) as applier:
        return applier.run(settle=False)


def problems(store):
    return {found.kind for found in installation.verify(store.paths, store.keys.macs).problems}


def test_a_tail_cut_at_any_byte_is_written_again(store):
    log, settled = store.paths.log("S"), store.paths.log("S").stat().st_size
    add_row(store)
    add_row(store)
    apply_without_settling(store)
    whole = log.read_bytes()
    for length in range(settled, len(whole)):
        log.write_bytes(whole[:length] + b"\0" * (length % 2) * (len(whole) - length))
        assert apply_without_settling(store).kept == []
        assert log.read_bytes() == whole
    log.write_bytes(whole[: settled + 7])
    add_row(store)
    store.flush_here()
    assert problems(store) == set()
    assert log.read_bytes().count(b"\n") == 4


@pytest.mark.parametrize("name", ["log", "manifest"])
def test_unrecognised_unsettled_bytes_are_kept_aside(store, name):
    add_row(store, consent=True)
    with getattr(store.paths, name)("S").open("ab") as file:
        file.write(b"planted")
    store.flush_here()
    assert problems(store) == set()
    assert [b"planted" in path.read_bytes() for path in (store.paths.kept / "recovery").iterdir()] == [True]


@pytest.mark.parametrize("name", ["log", "manifest"])
def test_damage_before_the_settled_end_is_left_and_rows_are_parked(store, name):
    add_row(store)
    path = getattr(store.paths, name)("S")
    damaged = path.read_bytes()[:-20]
    path.write_bytes(damaged)
    store.flush_here()
    assert path.read_bytes() == damaged
    assert "S" in store.records.all(QUARANTINES)
    assert store.heads.parked() == {"S": 1}
    assert "quarantined" in problems(store)


def test_rows_written_into_a_log_that_is_then_deleted_are_not_lost(store):
    with closing(Applier(store.paths)) as applier:
        applier.run(settle=False)
        add_row(store)
        applier.run(settle=False)
        written = store.paths.log("S").read_bytes().splitlines(keepends=True)[1]
        store.paths.log("S").unlink()
        assert "S" in applier.run(settle=True).frozen
    assert store.paths.parked_log("S").read_bytes() == written


def test_a_damaged_ledger_keeps_failing_and_loses_no_new_event(store):
    (path,) = store.paths.ledger.iterdir()
    damaged = path.read_bytes()[:-30]
    path.write_bytes(damaged)
    change = store.change()
    change.event("token.created", "token", "later")
    store.stage(change)
    store.flush_here()
    assert path.read_bytes().startswith(damaged + b"\n")
    assert b'"resource_id":"later"' in path.read_bytes()
    assert problems(store) == {"edited"}


def test_a_copy_of_the_folder_works_by_itself(store, tmp_path):
    add_row(store)
    config = settings.load(shutil.copytree(tmp_path / "live", tmp_path / "copy") / "subjectd.toml")
    with Store(config.paths, store.keys) as copy:
        assert copy.head("S") == store.head("S")
        add_row(copy)
        copy.flush_here()
        assert (problems(copy), copy.head("S").rows) == (set(), 3)
    assert store.paths.log("S").read_bytes().count(b"\n") == 1


def test_recovery_does_not_cut_a_ledger_that_was_lengthened_before_its_settled_end(store):
    change = store.change()
    change.event("token.created", "token", "later")
    store.stage(change)
    store.commit()
    (path,) = store.paths.ledger.iterdir()
    damaged = path.read_bytes().replace(b'"admin"', b'"administrator"', 1)
    path.write_bytes(damaged)
    store.flush_here()
    assert path.read_bytes().startswith(damaged)
    assert b"ledger.damaged" in path.read_bytes()
