"""What the benchmarks share: a filled installation, the load generator, and PostgreSQL beside it."""

import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from subjectd.testing import TemporaryDaemon

HERE = Path(__file__).parent
ACCESS = (
    '{"id":1,"op":"access.record","candidate_ids":[',
    '],"kind":"gateway_lookup","purpose":"fill_validation","fields":["name"],"trace_id":"t-1"}',
)
RESOLVE = '{"id":1,"op":"identity.resolve","candidate_id":', ',"purpose":"fill_validation","fields":["name"]}'
# Seals are always on. This turns on the rest of what runs beside the appends.
EVERYTHING_ON = '[metrics]\ntextfile = "metrics.prom"\n[verifier]\nstart_after_seconds = 0\n'


@dataclass(frozen=True)
class Run:
    rows: int
    seconds: float
    p50_ms: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.rows / self.seconds


class Steal:
    """The share of the cores' time that a virtual machine's host kept for itself. It swamps any tail latency."""

    def __init__(self) -> None:
        self._before = self._ticks()

    @staticmethod
    def _ticks() -> tuple[int, int]:
        ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
        return ticks[-1], sum(ticks)

    def since_last(self) -> float:
        (stolen_before, total_before), self._before = self._before, self._ticks()
        stolen, total = self._before
        return (stolen - stolen_before) / max(1, total - total_before)


_steal = Steal()


def say(name: str, text: str) -> None:
    stolen = _steal.since_last()
    print(f"{name:<44} {text}" + (f" [steal {stolen:.0%}]" if stolen >= 0.01 else ""), flush=True)


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def spread(values: list[float], unit: str = "×") -> str:
    return f"{statistics.median(values):.2f}{unit} ({min(values):.2f}–{max(values):.2f})"


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="subjectd-bench-")


def scratch() -> Path:
    return Path(_scratch().name)


@cache
def _generator() -> Path:
    subprocess.run(["cc", "-O2", "-Wall", "-o", scratch() / "load", HERE / "load.c"], check=True)
    return scratch() / "load"


def start_load(
    daemon: TemporaryDaemon,
    subjects: int,
    clients: int,
    seconds: float,
    *,
    batch: int = 1,
    rate: float = 0,
    request: tuple[str, str] = ACCESS,
) -> subprocess.Popen[bytes]:
    token = daemon.token_file().read_text().strip()  # Of a scratch installation, so it may stand in an argument.
    command = [_generator(), daemon.socket_path, token, clients, seconds, subjects, batch, rate, *request]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE)


def finish(load: subprocess.Popen[bytes]) -> Run:
    return Run(**json.loads(load.communicate()[0]))


def command(daemon: TemporaryDaemon, *arguments: object) -> str:
    done = daemon.run(*arguments)
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout


def backfill_arguments(subjects: int, name: str = "workers", prefix: str = "CAND-") -> list[object]:
    """Write a table of fictional workers, and return the command that imports it."""
    keys, path = range(1, subjects + 1), scratch() / f"{subjects}.parquet"
    if not path.exists():
        columns = {"worker_id": keys, "name": [f"Worker {key}" for key in keys], "years": [key % 30 for key in keys]}
        pq.write_table(pa.table(columns), path)
    options = ["--key-column", "worker_id", "--id-prefix", prefix, "--safe-columns", "years"]
    return ["backfill", path, "--dataset", name, *options]


@contextmanager
def filled(subjects: int, *more: str) -> Iterator[TemporaryDaemon]:
    with TemporaryDaemon(config=EVERYTHING_ON) as daemon:
        command(daemon, *backfill_arguments(subjects), *more)
        command(daemon, "seal")
        yield daemon


def grow_first_log(daemon: TemporaryDaemon) -> None:
    """Give CAND-1 at least 10,000 rows."""
    rows = 0
    while rows < 10_000:
        rows += finish(start_load(daemon, 1, 16, 0.1)).rows


def family(pid: int) -> list[int]:
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *map(int, children)]


def resident_mb(pids: list[int]) -> float:
    """Resident memory, summed over processes. Shared pages count in each."""
    total = 0
    for pid in pids:
        try:
            total += int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        except OSError:
            continue  # A worker has just ended.
    return total * os.sysconf("SC_PAGE_SIZE") / 1e6


class Postgres:
    """A scratch cluster on a Unix socket only, with `shared_buffers=1GB` and durability left on."""

    def __init__(self, subjects: int) -> None:
        self._subjects = subjects
        self._folder = Path(tempfile.mkdtemp(prefix="subjectd-peer-"))
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self._user = "postgres" if os.geteuid() == 0 else None

    def __enter__(self) -> "Postgres":
        shutil.copytree(HERE / "postgres", self._folder, dirs_exist_ok=True)
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "-D", "data", "--auth", "peer")
        options = f"-c listen_addresses='' -c unix_socket_directories={self._folder} -c shared_buffers=1GB"
        self._run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")
        self._run("psql", "-v", f"subjects={self._subjects}", "-v", "ON_ERROR_STOP=1", "-f", "schema.sql")
        return self

    def __exit__(self, *details: object) -> None:
        self._run("pg_ctl", "-D", "data", "-m", "immediate", "stop")
        shutil.rmtree(self._folder)

    def _run(self, program: str, *arguments: object) -> str:
        environment = {"PGHOST": str(self._folder), "PGDATABASE": "postgres", "LC_ALL": "C"}
        line = [self._programs / program, *map(str, arguments)]
        return subprocess.check_output(line, cwd=self._folder, env=environment, user=self._user, text=True)

    def load(self, clients: int, seconds: int, batch: int) -> Run:
        script = "one.sql" if batch == 1 else "batch.sql"
        options = ("-n", "-M", "prepared", "-D", f"subjects={self._subjects}", "-l", "--log-prefix", "latency")
        out = self._run("pgbench", *options, "-T", seconds, "-c", clients, "-f", script)
        (log,) = self._folder.glob("latency.*")
        samples = sorted(int(line.split()[2]) / 1000 for line in log.read_text().splitlines())
        log.unlink()
        # Untimed, so that its dirty pages are not written during subjectd's turn.
        self._run("psql", "-c", "checkpoint")
        elapsed = len(samples) / float(re.findall(r"tps = ([\d.]+)", out)[0])
        return Run(len(samples) * batch, elapsed, samples[len(samples) // 2], samples[len(samples) * 99 // 100])
