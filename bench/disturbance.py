"""The p99 of appends at half load while a slow job runs, against the same with none."""

import itertools
import statistics
import time
from collections.abc import Callable

from bench import rig, scale
from bench.rig import command, finish, say, spread, start_load

SUBJECTS = 20_000
CLIENTS = 32
ROUNDS = 5
SECONDS = 8


def main() -> None:
    with rig.filled(SUBJECTS) as daemon:
        client, numbers = daemon.client(timeout=None), itertools.count()
        rig.grow_first_log(daemon)
        half = finish(start_load(daemon, SUBJECTS, CLIENTS, 10)).rate / 2
        say("half load", f"{half:,.0f} rows/s")

        def p99(name: str, job: Callable[[], object]) -> float:
            """Over the same span each time, or until the job ends if that is later."""
            command(daemon, "seal")
            load, end = start_load(daemon, SUBJECTS, CLIENTS, 600, rate=half), time.monotonic() + SECONDS
            time.sleep(2)
            job()
            time.sleep(max(0, end - time.monotonic()))
            load.terminate()
            run = finish(load)
            say(f"  {name}", f"p99 {run.p99_ms:.1f} ms")
            return run.p99_ms

        jobs = {
            "report": lambda: command(daemon, "report", "CAND-1", "--out", rig.scratch() / "report.json"),
            "sweep": lambda: command(daemon, "sweep"),
            "seal": lambda: command(daemon, "seal"),
            "backfill": lambda: command(daemon, *rig.backfill_arguments(2000, f"d{(n := next(numbers))}", f"D{n}-")),
        }
        calm, ratios = [], {name: [] for name in jobs}
        for _ in range(ROUNDS):
            scale.make_due(daemon, SUBJECTS // 100)
            calm.append(p99("undisturbed", lambda: None))
            for name, job in jobs.items():
                ratios[name].append(p99(name, job) / calm[-1])
        client.flush()
        say("p99 undisturbed", f"{statistics.median(calm):.1f} ms")
        for name, values in ratios.items():
            say(f"p99 during a {name}", spread(values))


if __name__ == "__main__":
    main()
