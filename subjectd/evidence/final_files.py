"""Verifying the files that are written once: receipts, tombstones and consent texts."""

import hashlib
from contextlib import closing

from subjectd.config.paths import Paths
from subjectd.formats.chain import Problem
from subjectd.store import files, outbox
from subjectd.store.change import FINAL_FILES
from subjectd.store.reader import Reader
from subjectd.store.records import Records


def check(paths: Paths) -> list[Problem]:
    with closing(Reader(paths).connect()[0]) as state:
        expected = Records(state).all(FINAL_FILES)
        missing = [name for name in expected if not (paths.catalog / name).is_file()]
        # The outbox is read second: a file that has left it by then is on disk by then.
        waiting = {name for _, entry in outbox.read(state, 0) for name, _ in entry.files} if missing else set()
    problems = []
    for name in sorted(expected.keys() - waiting):
        path = paths.catalog / name
        if not path.is_file():
            problems.append(Problem(None, "file_deleted", f"{name} is missing"))
        elif hashlib.sha256(files.read_file(path) or b"").hexdigest() != expected[name]:
            problems.append(Problem(None, "edited", f"{name} is not what was written"))
    return problems
