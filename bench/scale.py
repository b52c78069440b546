"""Cost at 50,000 against 500,000 subjects: backfill, start, memory, disk, report, sweep and verify."""

import hashlib
import hmac
import json
import os
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path

from bench import rig
from bench.rig import command, finish, say, spread, start_load, timed
from subjectd.testing import TemporaryDaemon


def main() -> None:
    for subjects in (50_000, 500_000):
        say(f"{subjects:,} subjects", "")
        with TemporaryDaemon(config=rig.EVERYTHING_ON) as daemon:
            _backfill(daemon, subjects)
            _register_csv(daemon, subjects)
            _report(daemon)
            say("  seal of all", f"{timed(lambda: command(daemon, 'seal')):.1f} s")
            _start(daemon)
            _sweep(daemon, subjects)
            rates = [finish(start_load(daemon, subjects, 32, 3)).rate for _ in range(3)]
            say("  appends, 32 clients", f"{statistics.median(rates):,.0f} rows/s")
            if subjects == 50_000:
                _verify(daemon, subjects)


def _bare_creation(subjects: int) -> float:
    """As many files of the same sizes, written by a plain loop and synced once."""
    folder = rig.scratch() / f"bare-{subjects}"
    folder.mkdir()
    os.sync()
    start = time.perf_counter()
    for number in range(subjects):
        for suffix, size in ((".json", 650), (".audit.jsonl", 430)):
            fd = os.open(f"{folder}/CAND-{number}{suffix}", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            os.write(fd, b"x" * size)
            os.close(fd)
    os.sync()
    return time.perf_counter() - start


def _disk(folder: Path) -> int:
    return int(subprocess.check_output(["du", "-s", "--block-size=1", folder]).split()[0])


def _backfill(daemon: TemporaryDaemon, subjects: int) -> None:
    arguments, bare = rig.backfill_arguments(subjects), _bare_creation(subjects)
    seconds, peak = _watched(daemon, arguments)
    say("  backfill", f"{seconds:.1f} s, {seconds / bare:.2f}× bare creation ({bare:.1f} s); peak {peak:.0f} MB in all")
    say("  disk for each subject", f"{_disk(daemon.folder) / subjects / 1024:.1f} KiB")


def _register_csv(daemon: TemporaryDaemon, rows: int) -> None:
    path = rig.scratch() / "shifts.csv"
    path.write_text("id;name;hours\n" + "".join(f"{n:07};Worker {n};{n % 40}\n" for n in range(rows)))
    seconds, peak = _watched(daemon, ["dataset", "register", path, "--dataset", "shifts", "--key-column", "id"])
    say("  import of a CSV file, without subjects", f"{seconds:.1f} s; peak {peak:.0f} MB in all")


def _watched(daemon: TemporaryDaemon, arguments: list[object]) -> tuple[float, float]:
    """A command's seconds, and the most memory that it and the daemon's processes held together."""
    start, peak = time.perf_counter(), 0.0
    line = [sys.executable, "-m", "subjectd", "--config", daemon.config_file, *arguments]
    with subprocess.Popen(list(map(str, line)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, rig.resident_mb([process.pid, *rig.family(daemon.process.pid)]))
            time.sleep(0.1)
    assert process.returncode == 0
    return time.perf_counter() - start, peak


def _report(daemon: TemporaryDaemon) -> None:
    rig.grow_first_log(daemon)
    rows, out = daemon.rows("CAND-1"), rig.scratch() / "report.json"
    size = (daemon.folder / "data/_catalog/subjects/CAND-1.audit.jsonl").stat().st_size
    say("  disk for each row", f"{size / len(rows):.0f} bytes")
    times = [timed(lambda: command(daemon, "report", "CAND-1", "--out", out)) for _ in range(5)]
    say(f"  report on {len(rows):,} rows, whole command", f"{spread(times, ' s')}; the first {times[0]:.2f} s")
    say(
        "  the same with a PDF",
        f"{timed(lambda: command(daemon, 'report', 'CAND-1', '--out', out, '--pdf', f'{out}.pdf')):.1f} s",
    )


def _start(daemon: TemporaryDaemon) -> None:
    times = []
    for _ in range(3):
        daemon.stop()
        times.append(timed(daemon.start))
    time.sleep(5)
    say("  start after a clean stop", spread(times, " s"))
    say("  idle memory, all processes", f"{rig.resident_mb(rig.family(daemon.process.pid)):.0f} MB")


def make_due(daemon: TemporaryDaemon, count: int) -> None:
    def create() -> None:
        for _ in range(count // 10):
            client.create_subject(retention_until="2020-01-01")

    client, threads = daemon.client(), [threading.Thread(target=create) for _ in range(10)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    client.flush()


def _sweep(daemon: TemporaryDaemon, subjects: int) -> None:
    make_due(daemon, subjects // 100)
    load = start_load(daemon, subjects, 8, 120, rate=2000)
    seconds = timed(lambda: command(daemon, "sweep"))
    load.terminate()
    say("  sweep with 1% due, under 2,000 appends/s", f"{seconds:.1f} s; appends' p99 {finish(load).p99_ms:.1f} ms")


def _verify(daemon: TemporaryDaemon, subjects: int) -> None:
    finish(start_load(daemon, subjects, 2, 15, batch=100))
    command(daemon, "seal")
    daemon.stop()
    ours, plain = [], []
    for _ in range(3):
        plain.append(timed(lambda: _plain_loop(daemon.folder)))
        ours.append(timed(lambda: command(daemon, "verify")))
    ratios = [other / mine for mine, other in zip(ours, plain, strict=True)]
    say(
        "  verify to a plain loop",
        f"{spread(ratios)}; {statistics.median(ours):.1f} s. {command(daemon, 'verify').strip()}",
    )


def _plain_loop(folder: Path) -> None:
    key = (folder / "keys" / "subject_audit.key").read_bytes()
    for log in (folder / "data/_catalog/subjects").glob("*.audit.jsonl"):
        previous = "GENESIS"
        for line in log.read_bytes().split(b"\n")[:-1]:
            row = json.loads(line)
            stored = row.pop("row_hmac")
            body = json.dumps(row, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
            assert stored == "hmac-sha256:" + hmac.new(key, (previous + body).encode(), hashlib.sha256).hexdigest()
            previous = stored
        manifest = json.loads(log.with_name(log.name.replace(".audit.jsonl", ".json")).read_bytes())
        assert manifest["audit_log_chain_root"] == previous


if __name__ == "__main__":
    main()
