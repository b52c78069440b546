"""Appends over 100,000 subjects, taking turns with PostgreSQL."""

import os
import statistics
import time

from bench import rig
from bench.rig import Postgres, finish, say, spread, start_load, timed
from subjectd.testing import TemporaryDaemon

SUBJECTS = 100_000
ROUNDS = 5
SECONDS = 5
SHAPES = {"1 client": (1, 1), "32 clients": (32, 1), "2 clients, batches of 100": (2, 100)}


def main() -> None:
    with rig.filled(SUBJECTS, "--identity-columns", "name") as daemon, Postgres(SUBJECTS) as peer:
        say("bare fdatasync", f"{_syncs_a_second():,.0f}/s")
        for name, (clients, batch) in SHAPES.items():
            compare(name, daemon, peer, clients, batch, SECONDS, ROUNDS)
        compare("batches for 60 s", daemon, peer, 2, 100, 60, 3)
        _resolve(daemon)
        _shipped_client(daemon)
        _growth(daemon)


def compare(
    name: str, daemon: TemporaryDaemon, peer: Postgres, clients: int, batch: int, seconds: int, rounds: int
) -> None:
    client, ours, theirs, flushed = daemon.client(timeout=None), [], [], []
    for _ in range(rounds):
        theirs.append(peer.load(clients, seconds, batch))
        ours.append(finish(start_load(daemon, SUBJECTS, clients, seconds, batch=batch)))
        flushed.append(ours[-1].rows / (ours[-1].seconds + timed(client.flush)) / theirs[-1].rate)
    ratios = [mine.rate / other.rate for mine, other in zip(ours, theirs, strict=True)]
    say(name, f"{spread(ratios)}; with the flush {spread(flushed)}")
    for side, runs in (("subjectd", ours), ("PostgreSQL", theirs)):
        rate, p50, p99 = (statistics.median(getattr(run, key) for run in runs) for key in ("rate", "p50_ms", "p99_ms"))
        say(f"  {side}", f"{rate:,.0f} rows/s, p50 {p50:.2f} ms, p99 {p99:.2f} ms")


def _rate(daemon: TemporaryDaemon, subjects: int, clients: int, request: tuple[str, str] = rig.ACCESS) -> float:
    rate = finish(start_load(daemon, subjects, clients, 3, request=request)).rate
    daemon.client(timeout=None).flush()
    return rate


def _resolve(daemon: TemporaryDaemon) -> None:
    for clients in (1, 32):
        ratios = [_rate(daemon, SUBJECTS, clients, rig.RESOLVE) / _rate(daemon, SUBJECTS, clients) for _ in range(3)]
        say(f"identity.resolve to access.record, {clients}", spread(ratios))


def _shipped_client(daemon: TemporaryDaemon) -> None:
    client = daemon.client()
    for batch in (1, 100):
        rows, start = 0, time.perf_counter()
        while time.perf_counter() - start < SECONDS:
            ids = [f"CAND-{(rows + n) * 7919 % SUBJECTS + 1}" for n in range(batch)]
            rows += client.record_access(
                ids, kind="gateway_lookup", purpose="fill_validation", fields=["name"]
            ).recorded
        say(f"Python client, one thread, batches of {batch}", f"{rows / (time.perf_counter() - start):,.0f} rows/s")
        client.flush()


def _growth(daemon: TemporaryDaemon) -> None:
    short = [_rate(daemon, 1, 1) for _ in range(2)]
    finish(start_load(daemon, 1, 32, 15))
    long = [_rate(daemon, 1, 1) for _ in range(2)]
    size = (daemon.folder / "data/_catalog/subjects/CAND-1.audit.jsonl").stat().st_size
    say(f"one log at {size / 1e6:.0f} MB to the same when new", f"{sum(long) / sum(short):.2f}×")


def _syncs_a_second() -> float:
    """One row overwritten in a file and synced: the most that a single client could get."""
    with (rig.scratch() / "sync").open("wb", buffering=0) as file:
        file.write(bytes(400 * 5000))
        os.fsync(file.fileno())
        return 5000 / timed(
            lambda: [(os.pwrite(file.fileno(), b"x" * 400, 400 * n), os.fdatasync(file.fileno())) for n in range(5000)]
        )


if __name__ == "__main__":
    main()
