"""The blocking client."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Self, cast

from subjectd.client.payloads import map_texts
from subjectd.client.recorder import Recorder
from subjectd.client.results import Change, Recorded, Redacted, Resolved, Route, Screened
from subjectd.client.spool import Spool
from subjectd.client.transport import Transport, encode
from subjectd.protocol.base import MAX_ROW_BYTES, MAX_SUBJECTS
from subjectd.protocol.errors import SubjectdError, Unavailable
from subjectd.protocol.ids import uuid7

INSTALLED_SOCKET = "/run/lakehouse/subjectd.sock"
INSTALLED_KEYS = Path("/etc/lakehouse")

# How long a call goes on trying while nothing listens on the socket, as during a restart without systemd.
_PATIENCE_SECONDS = 2.0


class Client:
    """Safe across threads and `fork`. It connects on first use, and again whenever it has to."""

    def __init__(
        self,
        token_file: str | Path | None = None,
        spool_dir: str | Path | None = None,
        *,
        socket_path: str | Path | None = None,
        token: str | None = None,
        spool_key_file: str | Path | None = None,
        timeout: float | None = 30.0,
        record_timeout: float = 2.0,
    ) -> None:
        path = socket_path or os.environ.get("SUBJECTD_SOCKET") or INSTALLED_SOCKET
        token_file = token_file and Path(token_file).absolute()
        self._transport = Transport(str(path), token_file or None, token)
        self._timeout, self._record_timeout = timeout, record_timeout
        spool_key = Path(spool_key_file or (token_file.parent if token_file else INSTALLED_KEYS) / "spool.pub")
        self._recorder = Recorder(self._transport, Spool(spool_dir) if spool_dir else None, spool_key, record_timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        """Replay what is in the spool if the daemon is there, and close the connections."""
        self._recorder.close()
        self._transport.close()

    def call(self, op: str, /, **arguments: Any) -> Any:
        """Run any operation, and return its result. Arguments that are None are left out."""
        return self._transport.send(encode(_request(op, arguments)), self._timeout, _PATIENCE_SECONDS)

    def _write(self, op: str, event_id: str | None = None, /, **arguments: Any) -> Any:
        return self.call(op, event_id=event_id or uuid7(), **arguments)

    def record_access(
        self,
        candidate_ids: Iterable[str],
        *,
        kind: str,
        purpose: str,
        fields: Iterable[str],
        trace_id: str | None = None,
        result: Literal["success", "denied", "not_found", "error"] = "success",
        event_id: str | None = None,
    ) -> Recorded:
        """Report a read of personal data. It neither raises nor hangs: look at what it returns."""
        ids, event_id = _listed(candidate_ids), event_id or uuid7()
        shared = {"kind": kind, "purpose": purpose, "fields": _listed(fields), "trace_id": trace_id, "result": result}
        row_bytes = 1024 + len(ascii(shared))  # At least a row's size, with room for a new subject's first.
        step, parts = max(1, min(MAX_SUBJECTS, MAX_ROW_BYTES // 2 // row_bytes)), []
        for start in range(0, len(ids), step):
            own = {
                "candidate_ids": ids[start : start + step],
                "event_id": f"{event_id}+{start}" if start else event_id,
            }
            parts.append(self._recorder.record(_request("access.record", shared | own)))
        if len(parts) == 1:
            return parts[0]
        worst = max(parts, key=lambda part: (not part.ok, part.spooled), default=Recorded("recorded"))
        return Recorded(worst.status, sum(part.recorded for part in parts), worst.error)

    def record_decision(
        self,
        subjects: Iterable[Mapping[str, Any]],
        *,
        decision_kind: str,
        model: str,
        provider: str,
        model_version_hash: str | None = None,
        trace_id: str | None = None,
        session_id: str | None = None,
        group: str | None = None,
        role: str | None = None,
        event_id: str | None = None,
    ) -> Recorded:
        """Report one automated decision. Like `record_access`, it neither raises nor hangs."""
        arguments = {
            "subjects": _listed(subjects),
            "decision_kind": decision_kind,
            "model": model,
            "provider": provider,
            "model_version_hash": model_version_hash,
            "trace_id": trace_id,
            "session_id": session_id,
            "group": group,
            "role": role,
            "event_id": event_id or uuid7(),
        }
        return self._recorder.record(_request("decision.record", arguments))

    def replay_spool(self) -> int:
        """Send what is in the spool now, and return how many records are left. The client also does so by itself."""
        return self._recorder.replay(None)

    def route(self, candidate_id: str) -> Route:
        """Whether the subject's data must stay on this machine. Any failure answers local-only."""
        try:
            request = encode(_request("subject.route", {"candidate_id": candidate_id}))
            return cast(Route, self._transport.send(request, self._record_timeout))
        except SubjectdError:
            return {"vertical": "unknown", "consent_status": "unknown", "local_only": True}

    def health(self) -> str:
        """`ok` or `degraded`."""
        return str(self.call("health")["status"])

    def flush(self) -> int:
        """Replay the spool, and wait until the files hold every acknowledged write. Returns the parked rows."""
        self.replay_spool()
        return int(self.call("flush")["parked"])

    def create_subject(
        self,
        candidate_id: str | None = None,
        *,
        vertical: str | None = None,
        retention_until: datetime | str | None = None,
        retention_policy: str | None = None,
        datasets: Sequence[Mapping[str, Any]] | None = None,
        eu_resident: bool | None = None,
        lawful_basis: str | None = None,
        transfer_mechanism: str | None = None,
        event_id: str | None = None,
    ) -> str:
        """Register a subject, and return its id."""
        result = self._write(
            "subject.create",
            event_id,
            candidate_id=candidate_id,
            vertical=vertical,
            retention_until=retention_until,
            retention_policy=retention_policy,
            datasets=datasets,
            eu_resident=eu_resident,
            lawful_basis=lawful_basis,
            transfer_mechanism=transfer_mechanism,
        )
        return str(result["candidate_id"])

    def get_subject(self, candidate_id: str) -> dict[str, Any]:
        """The manifest. It needs an admin or legal token."""
        return dict(self.call("subject.get", candidate_id=candidate_id))

    def update_subject(
        self,
        candidate_id: str,
        *,
        eu_resident: bool | None = None,
        lawful_basis: str | None = None,
        transfer_mechanism: str | None = None,
        groups: Sequence[str] | None = None,
    ) -> None:
        basis = {"eu_resident": eu_resident, "lawful_basis": lawful_basis, "transfer_mechanism": transfer_mechanism}
        self._write("subject.update", candidate_id=candidate_id, groups=groups, **basis)

    def set_consent(
        self, candidate_id: str, *, scope: Literal["general_pii", "biometric"], status: str, version: str | None = None
    ) -> None:
        self._write("consent.set", candidate_id=candidate_id, scope=scope, status=status, version=version)

    def record_interaction(self, candidate_id: str, at: datetime | str | None = None) -> None:
        """Report that the person was in touch, which moves the deadline for biometric data."""
        self._write("subject.interaction", candidate_id=candidate_id, at=at)

    def classify(self, candidate_id: str, text: str) -> str:
        """Let text raise the subject to `healthcare`, and return the vertical. The text is not stored."""
        return str(self._write("subject.classify", candidate_id=candidate_id, text=text)["vertical"])

    def put_identity(
        self, candidate_id: str, *, purpose: str, fields: Mapping[str, Any], trace_id: str | None = None
    ) -> None:
        self._write("identity.put", candidate_id=candidate_id, purpose=purpose, fields=dict(fields), trace_id=trace_id)

    def resolve_identity(
        self, candidate_id: str, *, purpose: str, fields: Iterable[str], trace_id: str | None = None
    ) -> Resolved:
        arguments = {"candidate_id": candidate_id, "purpose": purpose, "fields": _listed(fields), "trace_id": trace_id}
        return cast(Resolved, self.call("identity.resolve", **arguments))

    def screen_features(self, features: Any, role: str | None = None) -> Screened:
        """Remove protected attributes, and flag proxies, before a model sees the features."""
        return cast(Screened, self.call("features.screen", features=features, role=role))

    def redact(
        self,
        text: str,
        *,
        candidate_ids: Sequence[str] | None = None,
        purpose: str | None = None,
        mode: Literal["replace", "drop"] = "replace",
    ) -> Redacted:
        return cast(
            Redacted, self.call("text.redact", text=text, candidate_ids=candidate_ids, purpose=purpose, mode=mode)
        )

    def redact_payload(
        self,
        payload: Any,
        *,
        candidate_ids: Sequence[str] | None = None,
        purpose: str | None = None,
        mode: Literal["replace", "drop"] = "replace",
    ) -> Any:
        """A copy of a nested payload with every text redacted, in one request."""
        texts: dict[str, str] = {}
        map_texts(payload, lambda text: texts.setdefault(text, text))
        result = self.call("text.redact", text=list(texts), candidate_ids=candidate_ids, purpose=purpose, mode=mode)
        redacted = dict(zip(texts, (each["text"] for each in result["texts"]), strict=True))
        return map_texts(payload, redacted.__getitem__)

    def append_event(
        self,
        event_type: str,
        *,
        resource_type: str,
        resource_id: str,
        metadata: Mapping[str, Any],
        subject_id: str | None = None,
        user_id: str | None = None,
        request_id: str | None = None,
        job_id: str | None = None,
        event_id: str | None = None,
    ) -> int:
        """Add an event to the ledger, and return its sequence number."""
        about = {"event_type": event_type, "resource_type": resource_type, "resource_id": resource_id}
        ids = {"subject_id": subject_id, "user_id": user_id, "request_id": request_id, "job_id": job_id}
        return int(self._write("ledger.append", event_id, metadata=dict(metadata), **about, **ids)["sequence_number"])

    def query_events(
        self,
        *,
        event_type: str | None = None,
        subject_id: str | None = None,
        request_id: str | None = None,
        job_id: str | None = None,
        start: datetime | str | None = None,
        end: datetime | str | None = None,
        after: int = 0,
        limit: int = 100,
    ) -> list[dict[str, Any]]:
        """One page of events. For the next, pass the last one's `sequence_number` as `after`."""
        ids = {"event_type": event_type, "subject_id": subject_id, "request_id": request_id, "job_id": job_id}
        return list(self.call("ledger.query", start=start, end=end, after=after, limit=limit, **ids)["events"])

    def poll_changes(self, cursor: int = 0, *, wait: float = 0) -> list[Change]:
        """Erasures, withdrawals and restrictions after `cursor`, waiting up to `wait` seconds for the first."""
        request = encode(_request("changes.poll", {"cursor": cursor, "wait": wait}))
        return list(self._transport.send(request, self._timeout and self._timeout + wait, _PATIENCE_SECONDS)["changes"])

    def subscribe(self, cursor: int = 0) -> Iterator[Change]:
        """Every change after `cursor`, without end and through restarts. Store each one's cursor once it is handled."""
        while True:
            for change in self._next_changes(cursor):
                cursor = change["cursor"]
                yield change

    def _next_changes(self, cursor: int) -> list[Change]:
        try:
            return self.poll_changes(cursor, wait=5)
        except Unavailable:
            time.sleep(0.5)
            return []


def _request(op: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {"id": 1, "op": op, **{name: value for name, value in arguments.items() if value is not None}}


def _listed(values: Any) -> list[Any]:
    """One text is one value, not a list of its letters."""
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
