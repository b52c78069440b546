"""Time to render and sign large generated reports. Run from the repository's root: python -m bench.pdf"""

import time

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from subjectd.evidence.pdf.render import render
from subjectd.evidence.pdf.signature import sign
from subjectd.formats.canon import canon
from tests.evidence.pdf_sample import decision, report, row

ROWS = 10_000


def large(rationale: str | None) -> dict:
    """A report of accesses, or of decisions with this rationale. No two rows are alike, so caches do not flatter."""
    stamps = [f"2026-06-02T{at // 3600:02}:{at // 60 % 60:02}:{at % 60:02}.000000Z" for at in range(ROWS)]
    kind = ("decision", "search_rank", ()) if rationale else ()
    rows = [row(*kind, trace=f"t-{at}", ts=ts) for at, ts in enumerate(stamps)]
    decisions = [
        decision(row=at, ts=ts, score=at / ROWS, trace_id=f"t-{at}", rationale=rationale.format(at))
        for at, ts in enumerate(stamps)
        if rationale
    ]
    return report(audit_log_window={"rows": rows}, decisions=decisions)


def main() -> None:
    key = Ed25519PrivateKey.generate()
    reason = "Holds a forklift certificate, but has {} fewer recent shifts than those ranked higher."
    cases = {"accesses": None, "decisions": reason, "decisions, each with an Arabic name": f"{reason} محمد عبد الله"}
    for name, rationale in cases.items():
        content = large(rationale)
        data = canon(content)
        start = time.perf_counter()
        pdf = sign(render(content, data), key)
        print(f"{ROWS:,} {name}: {time.perf_counter() - start:.1f} s, {len(pdf) / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
