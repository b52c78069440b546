"""An operator at the real command line, with a dataset name and an id prefix that no other test uses."""

import io
import itertools
import json
from contextlib import redirect_stderr, redirect_stdout
from subprocess import CompletedProcess

import pyarrow.parquet as pq
import pytest

from subjectd.cli.main import main

_numbers = itertools.count(1000)


class Operator:
    def __init__(self, daemon, folder):
        self.daemon, self.folder, self.name = daemon, folder, f"d{next(_numbers)}"
        self.home = daemon.folder / "data" / "datasets" / self.name
        self._legal = daemon.client("legal")

    def id(self, key):
        return f"{self.name}-{key}"

    def file(self, text):
        # The empty rows tell the tests' files apart: equal files would be taken to hold the same people.
        path = self.folder / f"table{next(_numbers)}.csv"
        path.write_text(text + "\n" * int(self.name[1:]), "utf-8")
        return path

    def run(self, *arguments):
        """The real entry point, in this process: a new one would spend most of its time loading pyarrow."""
        argv = ["subjectd", "--config", str(self.daemon.config_file), *map(str, arguments)]
        out, err = io.StringIO(), io.StringIO()
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
            patch.setattr("sys.argv", argv)
            with pytest.raises(SystemExit) as ended:
                main()
        return CompletedProcess(argv, ended.value.code, out.getvalue(), err.getvalue())

    def _arguments(self, source, options, dataset):
        fixed = ("--dataset", dataset or self.name, "--key-column", "id", "--id-prefix", self.id(""))
        return ("backfill", source, *fixed, *options)

    def attempt(self, source, *options):
        return self.run(*self._arguments(source, options, None))

    def backfill(self, source, *options, dataset=None):
        return self.command(*self._arguments(source, options, dataset))

    def command(self, *arguments):
        done = self.run(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def manifest(self, key):
        return self._legal.call("subject.get", candidate_id=self.id(key))

    def erase(self, key):
        return self._legal.call("subject.erase", candidate_id=self.id(key), reason="request")

    def section(self, key):
        report = json.loads(self._legal.call("report.create", candidate_id=self.id(key))["report"])
        assert report["chain_verification"]["verified"]
        return report["datasets"][self.name]

    def rows(self, key):
        return self.section(key)["rows"]

    def subjects(self):
        manifests = self.daemon.folder.glob(f"data/_catalog/subjects/{self.id('*')}.json")
        return [path.stem.removeprefix(self.id("")) for path in manifests]

    def copies(self):
        return list(self.home.rglob("*.parquet"))

    def stored(self, column):
        return [value for copy in self.copies() for value in pq.read_table(copy)[column].to_pylist()]

    def is_untouched(self):
        self._legal.flush()
        return not self.home.exists() and not list(self.daemon.folder.rglob(f"{self.name}*"))

    def files_holding(self, marker):
        """Any of the daemon's files but the tables."""
        self._legal.flush()
        files = (path for path in self.daemon.folder.rglob("*") if path.is_file() and path.suffix != ".parquet")
        return [path for path in files if marker in path.read_bytes()]
