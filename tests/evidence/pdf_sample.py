"""A report about a fictional worker, for the PDF's tests."""

from subjectd.config.impact import Impact
from subjectd.evidence.suppression import appendix
from tests.evidence.test_impact import population

HASH = "hmac-sha256:" + "5e" * 32
GROUP = "warehouse-2026-06"


def row(kind="gateway_lookup", purpose="fill_validation", fields=("name",), trace="", **more):
    return {
        "schema": "subject_audit.v1",
        "ts": "2026-06-02T10:15:00.123456Z",
        "candidate_id": "CAND-000042",
        "accessor": {"kind": kind, "daemon": "gateway", "purpose": purpose, "trace_id": trace},
        "fields_accessed": list(fields),
        "result": "success",
        "prev_chain_hash": HASH,
        "row_hmac": HASH,
        **more,
    }


def decision(**changes):
    return {
        "row": 4,
        "ts": "2026-06-02T10:15:00.123456Z",
        "decision_kind": "search_rank",
        "daemon": "gateway",
        "model": "ranker-3",
        "provider": "local",
        "model_version_hash": "9f2c41d07a",
        "input_features": {"years_experience": 6, "skills": ["forklift", "packing"], "zip_code": "60608"},
        "output": {"rank": 14},
        "rationale": "Holds a forklift certificate, but has fewer recent shifts than those ranked higher.",
        "trace_id": "t-81",
        "session_id": "",
        "group": GROUP,
        "selected": False,
        "score": 0.62,
        "comparator_pool_size": 243,
        "protected_seen": [],
        "proxies_seen": ["zip_code"],
        "redactions": [{"where": "rationale", "kind": "other_subject"}],
        "salt": "00" * 16,
        **changes,
    }


def comparators():
    counts = {("Female", "Black"): (44, 12), ("Female", "White"): (52, 24), ("Male", "Black"): (48, 17)}
    counts |= {("Male", "White"): (61, 33), ("Female", "Asian"): (17, 7), ("Male", "Asian"): (19, 9)}
    counts |= {("Male", "Samoan"): (2, 1)}
    lines = [(GROUP, values, *count) for values, count in counts.items()] + [("night-shift", ("Male", "White"), 9, 1)]
    return appendix(*population(lines), ["sex", "race"], Impact())


def report(**changes):
    rows = [
        row("subject_created", "intake", ()),
        row("consent_changed", "intake", (), detail={"scope": "general_pii", "status": "given", "version": "v1"}),
        row(trace="t-81"),
        row("decision", "search_rank", (), sealed={"ciphertext": "AAAA"}),
    ]
    access = {"daemon": "gateway", "kind": "gateway_lookup", "purpose": "fill_validation", "result": "success"}
    return {
        "schema": "subject_audit_response.v1",
        "candidate_id": "CAND-000042",
        "generated_at": "2026-12-01T14:30:05Z",
        "generated_by": "subjectd@example",
        "identity": {"name": "Tomás Example (fictional)", "fields_held": ["email", "name"]},
        "under_hold": True,
        "manifest": {
            "status": "active",
            "vertical": "general",
            "created_at": "2026-06-01T09:00:00Z",
            "consent": {
                "general_pii": {"status": "given", "version": "v1", "given_at": "2026-06-01T09:00:00Z"},
                "biometric": {"status": "never_collected", "retention_until": None},
            },
            "retention": {"general_pii_until": "2030-06-01T09:00:00Z", "policy": "4_year_default"},
            "holds": [{"reason": "eeoc_charge", "placed_at": "2026-11-30T08:00:00Z"}],
        },
        "datasets": {
            "workers": {"row_count": 1, "rows": [{"role": "picker"}], "view": "workers_safe", "status": "ok"},
            "payroll": {"row_count": None, "rows": [], "view": None, "status": "unreadable", "problem": "No file."},
        },
        "audit_log_window": {"from": "2026-06-01T00:00:00Z", "to": "2026-06-30T23:59:59.999999Z", "rows": rows},
        "chain_verification": {"verified": True, "rows_checked": 6, "chain_root": HASH, "problems": []},
        "access_summary": [{**access, "fields": ["name"], "count": 1, "first": rows[2]["ts"], "last": rows[2]["ts"]}],
        "counts": {"rows": 4, "accesses": 1, "decisions": 1, "decisions_unreadable": 0},
        "omissions": [{"kind": "window", "text": "2 entries lie outside the period."}],
        "completeness_attestation": "Every entry in the period is shown. 2 entries lie outside the period.",
        "decisions": [decision()],
        "erased": None,
        "comparator_appendix": comparators(),
        "proof": {"checkpoint": "subjectd/example\n7\n" + "A" * 43 + "=\n\n— subjectd/example " + "B" * 91 + "=\n"},
        "signing_key": "ab" * 16,
        "signature": "ed25519:" + "C" * 86 + "==",
        **changes,
    }
