"""A reader that lives on while rows are committed and settled."""

from contextlib import closing

from subjectd.evidence.subject import SubjectVerifier
from subjectd.store import outbox
from subjectd.store.applier import Applier
from subjectd.store.reader import Reader
from tests.store.test_recovery import add_row


def settle_without_dropping(store):
    with closing(Applier(store.paths)) as applier:
        applier.run(settle=True)


def rows_verified(store, reader):
    checked = SubjectVerifier(reader, store.keys.macs).one("S")
    assert checked.problems == []
    return len(checked.rows)


def test_it_follows_a_log_across_settles(store):
    reader = Reader(store.paths)
    for rows in range(2, 12):
        add_row(store, consent=rows == 5)
        assert rows_verified(store, reader) == rows
        if rows % 3 == 0:
            store.flush_here()


def test_a_row_committed_and_settled_between_its_two_reads_is_counted_once(store, monkeypatch):
    reader, read = Reader(store.paths), outbox.read

    def overtaken(state, after):
        yield from read(state, after)
        monkeypatch.undo()
        add_row(store)
        settle_without_dropping(store)

    monkeypatch.setattr(outbox, "read", overtaken)
    assert rows_verified(store, reader) == 2
