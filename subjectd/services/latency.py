"""Requests by operation and duration, counted cheaply enough for the write path."""

from bisect import bisect_left

BOUNDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)


class Latencies:
    def __init__(self) -> None:
        self.buckets: dict[str, list[int]] = {}  # One count for each bound, and one for everything slower.
        self.seconds: dict[str, float] = {}

    def observe(self, operation: str, seconds: float) -> None:
        if operation not in self.buckets:
            self.buckets[operation], self.seconds[operation] = [0] * (len(BOUNDS) + 1), 0.0
        self.buckets[operation][bisect_left(BOUNDS, seconds)] += 1
        self.seconds[operation] += seconds
