"""Prometheus metrics. Labels are operations, error codes and modes, never a subject's id."""

from collections.abc import Iterator
from itertools import accumulate
from typing import TYPE_CHECKING

import anyio
import anyio.to_thread

from subjectd import __version__
from subjectd.formats import times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Unavailable
from subjectd.protocol.operations import MetricsRead
from subjectd.services import housekeeping, latency
from subjectd.services.app import REGISTRY, App, Call, every, operation
from subjectd.store import files
from subjectd.store.store import QUARANTINES

if TYPE_CHECKING:
    from prometheus_client import Metric

# The names in `app.counts`, each with its label and its meaning.
_COUNTERS = {
    "refusals": ("code", "Requests that were refused."),
    "redactions": ("mode", "Spans that were removed from text."),
    "spooled_records": (None, "Records that came late, from a client's spool."),
    "failed_verifications": (None, "Checks of a subject or the ledger that found damage."),
    "reverified_rows": (None, "Rows that the background verifier has checked."),
}
# Figures of `status`.
_GAUGES = {
    "open_gaps": "Audit gaps that nobody has reviewed.",
    "holds": "Legal holds in force.",
    "unfinished_erasures": "Erasures that have no receipt yet.",
    "notices_waiting": "Notices that are not delivered yet.",
}
_TIMES = {
    "last_backup_at": "last_backup",
    "last_verified_at": "last_full_verification",
    "last_sweep": "last_sweep",
    "last_seal_at": "last_seal",
    "last_anchor_at": "last_anchor",
}


class _Collector:
    def __init__(self, app: App) -> None:
        self._app = app

    def collect(self) -> Iterator["Metric"]:
        yield from self._counters()
        yield from self._gauges()

    def _counters(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily

        app = self._app
        yield CounterMetricFamily("subjectd_rows", "Audit rows committed.", app.store.rows_committed)
        for name, (label, meaning) in _COUNTERS.items():
            family = CounterMetricFamily(f"subjectd_{name}", meaning, labels=[label] if label else [])
            values = {value: count for (counted, value), count in app.counts.items() if counted == name}
            for value, count in sorted(values.items()) if label else [("", sum(values.values()))]:
                family.add_metric([value] if label else [], count)
            yield family
        requests = HistogramMetricFamily("subjectd_request_seconds", "From a request to its reply.", labels=["op"])
        bounds = [*map(str, latency.BOUNDS), "+Inf"]
        for name, counts in sorted(app.latencies.buckets.items()):
            requests.add_metric([name], list(zip(bounds, accumulate(counts), strict=True)), app.latencies.seconds[name])
        yield requests

    def _gauges(self) -> Iterator["Metric"]:
        from prometheus_client.core import GaugeMetricFamily, InfoMetricFamily

        app, store = self._app, self._app.store
        status = {name: value for section in REGISTRY.status for name, value in section(app).items()}
        gauges: dict[str, tuple[str, float]] = {
            "healthy": ("1 while `health` says ok, else 0.", housekeeping.health(app) == "ok"),
            "start_time_seconds": ("When the daemon started.", app.started_at.timestamp()),
            "connections": ("Open connections.", app.connections),
            "subjects": ("Subjects in the catalog.", store.count_subjects()),
            "ledger_events": ("Events in the ledger.", store.ledger_head.sequence),
            "backlog_bytes": ("Acknowledged writes that the synced files lack.", store.backlog),
            "backlog_limit_bytes": ("The backlog at which clients are slowed down.", app.writer.backlog_limit),
            "quarantined_subjects": ("Subjects whose files failed a check.", len(store.records.all(QUARANTINES))),
            "parked_rows": ("Rows that wait for a quarantine to end.", sum(store.heads.parked().values())),
        }
        gauges |= {name: (meaning, status[name]) for name, meaning in _GAUGES.items() if name in status}
        for figure, name in _TIMES.items():
            when = times.parse(status[figure]).timestamp() if status.get(figure) else 0
            gauges[f"{name}_timestamp_seconds"] = f"The time of the {name.replace('_', ' ')}, or 0.", when
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(f"subjectd_{name}", meaning, value)
        yield InfoMetricFamily("subjectd_build", "The daemon's version.", {"version": __version__})


def render(app: App) -> bytes:
    from prometheus_client import generate_latest  # Only an installation that uses metrics pays for loading it.

    return generate_latest(_Collector(app))


@operation(MetricsRead, ["admin", "legal"], writes=False)
def read(call: Call, request: MetricsRead) -> Json:
    return {"text": render(call.app).decode()}


@every(0.1)
async def write_textfile(app: App) -> None:
    settings = app.settings.metrics
    if settings.textfile:
        path, text = app.config.resolve(settings.textfile), render(app)
        try:
            await anyio.to_thread.run_sync(lambda: files.write_file(path, text, 0o644, sync=False))
        except OSError as error:
            raise Unavailable(f"cannot write metrics.textfile {path}: {error.strerror}") from None
    await anyio.sleep(settings.every_seconds - 0.1)
