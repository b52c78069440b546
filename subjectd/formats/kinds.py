"""The kinds of row that the daemon writes itself. A client may use any other."""

CREATED = "subject_created"
ADOPTED = "adopted"
LINKED = "dataset_linked"
UNLINKED = "dataset_unlinked"
CONSENT = "consent_changed"
CHANGED = "manifest_changed"
RETENTION = "retention_changed"
HOLD_PLACED = "hold_placed"
HOLD_LIFTED = "hold_lifted"
PUT = "identity_put"
RESOLVE = "identity_resolve"
REDACT = "text_redact"
DECISION = "decision"
ERASURE = "erasure"
REPORT = "audit_response"
RESUMED = "log_resumed"

RESERVED = frozenset(value for name, value in globals().copy().items() if name.isupper())
# Rows of these kinds keep the record. Every other row says that someone read, or tried to read, personal data.
BOOKKEEPING = RESERVED - {RESOLVE, REDACT, REPORT}
