"""Fifteen minutes of steady appends with reports and seals between, watching for anything that grows."""

import os
import time

from bench import rig
from bench.rig import command, finish, say, start_load

SUBJECTS = 100_000
MINUTES = 15
RATE = 1500


def main() -> None:
    with rig.filled(SUBJECTS) as daemon:
        admin, pid = daemon.client("admin"), daemon.process.pid
        load, start = start_load(daemon, SUBJECTS, 32, MINUTES * 60, rate=RATE), time.monotonic()
        for minute in range(1, MINUTES + 1):
            if minute % 3 == 1:
                command(daemon, "report", f"CAND-{minute}", "--out", rig.scratch() / "report.json")
            backlog = 0
            while time.monotonic() < start + minute * 60:
                backlog = max(backlog, admin.call("status")["backlog_bytes"])
                time.sleep(1)
            state = sum(path.stat().st_size for path in (daemon.folder / "state").glob("state.db*"))
            say(
                f"minute {minute}",
                f"daemon {rig.resident_mb([pid]):.0f} MB, with children {rig.resident_mb(rig.family(pid)):.0f} MB, "
                f"{len(os.listdir(f'/proc/{pid}/fd'))} descriptors, outbox at most {backlog / 1e6:.0f} MB, "
                f"state.db {state / 1e6:.0f} MB",
            )
        run = finish(load)
        say("appends", f"{run.rows:,} rows, p50 {run.p50_ms:.2f} ms, p99 {run.p99_ms:.1f} ms")
        say("verify", command(daemon, "verify").strip())


if __name__ == "__main__":
    main()
