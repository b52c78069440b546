"""A client service, run inside the container: it records accesses from several threads until told to stop."""

import json
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from subjectd.client import Client

HOME = Path("/var/lib/gateway")
THREADS, MOST_SECONDS = 8, 240


def work(client, subject):
    outcomes, longest, deadline = Counter(), 0.0, time.monotonic() + MOST_SECONDS
    while not (HOME / "stop").exists() and (began := time.monotonic()) < deadline:
        trace = f"t{outcomes.total()}"
        result = client.record_access([subject], kind="lookup", purpose="fill", fields=["name"], trace_id=trace)
        outcomes[result.status] += 1
        longest = max(longest, time.monotonic() - began)
        time.sleep(0.002)
    return {"subject": subject, "outcomes": outcomes, "longest": longest}


def main(prefix):
    with Client("/etc/lakehouse/gateway.token", HOME / "spool") as client, ThreadPoolExecutor(THREADS) as pool:
        results = list(pool.map(lambda number: work(client, f"{prefix}-{number}"), range(THREADS)))
    print(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
