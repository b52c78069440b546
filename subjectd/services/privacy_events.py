"""The ledger events of privacy jobs, which all carry the same keys."""

from subjectd.protocol.ids import uuid7
from subjectd.store.change import DAEMON, Change

RESTRICTED = "privacy.user.soft_deleted"
UNLINKED = "privacy.user.unlinked"
ORPHANED = "privacy.user.orphaned"
RETENTION_DONE = "privacy.retention.anonymize"
RETENTION_FAILED = "privacy.retention.failed"
REPORT_DONE = "privacy.dsar.completed"
REPORT_FAILED = "privacy.dsar.failed"
JOB_FAILED = "privacy.jobs.failed"
ERASED = {
    "all": "privacy.user.forgotten",
    "identity": "privacy.user.anonymized",
    "biometric": "privacy.evidence.deleted",
}


def add(
    change: Change, event_type: str, job_type: str, subject: str, job_id: str | None = None, **more: object
) -> None:
    job_id, by_daemon = job_id or uuid7(), change.actor == DAEMON
    metadata = {
        "job_id": job_id,
        "job_type": job_type,
        "status": "failed" if event_type.endswith(".failed") else "completed",
        "subject_user_id": subject,
        "occurred_at": change.stamp,
        "actor_type": "SYSTEM" if by_daemon else "USER",
        "actor_id": None if by_daemon else change.actor.name,
        **more,
    }
    change.event(event_type, "subject", subject, metadata, audience="legal", subject=subject, job_id=job_id)
