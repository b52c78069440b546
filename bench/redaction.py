"""Recall and precision of redaction on the generated set, and its time on hostile text.

Run from the repository's root: python -m bench.redaction [--samples N] [--seed N] [--labelled FILE]
"""

import argparse
import json
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from bench.redaction_set import Sample, generate
from subjectd.config.text import Redacting
from subjectd.text.redact import redact

RECALL, PRECISION = 0.995, 0.95
# Four times the text takes 4 times as long if time is linear, and 16 times if it is quadratic.
MOST_GROWTH = 8
HOSTILE = ("1", "1 ", "1-", "1.", "(1)", "+1", "a@", "a@a.", "a.", ".", " ", "é", "王", "4111 ", "5550100,", "Maria ")
SUBJECT = {"CAND-1": {"name": "Maria Lopez", "phone": "+1 111 111 1112", "dob": "1990-01-02"}}
PUBLIC_RECALL, PUBLIC_PRECISION = 0.95, 0.90
PRESIDIO_KINDS = {"PHONE_NUMBER": "phone", "EMAIL_ADDRESS": "email", "US_SSN": "ssn", "CREDIT_CARD": "card"}


def read_labelled(path: Path) -> Iterator[Sample]:
    for sample in json.loads(path.read_bytes()):
        spans = [span for span in sample["spans"] if span["entity_type"] in PRESIDIO_KINDS]
        labels = [(span["start_position"], span["end_position"], PRESIDIO_KINDS[span["entity_type"]]) for span in spans]
        yield Sample(sample["full_text"], {}, labels)


def score(samples: Iterable[Sample]) -> dict[str, Counter[str]]:
    """A value is recalled if one span of its kind covers all of it. A span is right if it overlaps one of its kind."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for text, stored, labels in samples:
        spans = [(span["start"], span["end"], span["kind"]) for span in redact(text, stored, Redacting())["spans"]]
        for start, end, kind in labels:
            covered = any(a <= start and end <= b and kind == found for a, b, found in spans)
            counts[kind].update(labelled=1, recalled=int(covered))
        for start, end, kind in spans:
            right = any(a < end and start < b and kind == labelled for a, b, labelled in labels)
            counts[kind].update(found=1, right=int(right))
    return {**dict(sorted(counts.items())), "all": sum(counts.values(), Counter())}


def rates(count: Counter[str]) -> tuple[float, float]:
    return count["recalled"] / max(1, count["labelled"]), count["right"] / max(1, count["found"])


def seconds(unit: str, size: int) -> float:
    text = unit * (size // len(unit))
    started = time.process_time()
    redact(text, SUBJECT, Redacting())
    return time.process_time() - started


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--samples", type=int, default=12_000)
    options.add_argument("--seed", type=int, default=2026)
    options.add_argument("--size", type=int, default=1_000_000, help="characters of hostile text")
    options.add_argument("--labelled", type=Path, help="score this file in Presidio's JSON format, and nothing else")
    args = options.parse_args()

    counts = score(read_labelled(args.labelled) if args.labelled else generate(args.samples, args.seed))
    for kind, count in counts.items():
        print("{:8} {:6} values  recall {:.2%}  precision {:.2%}".format(kind, count["labelled"], *rates(count)))
    recall, precision = rates(counts["all"])
    if args.labelled:
        return 0 if recall >= PUBLIC_RECALL and precision >= PUBLIC_PRECISION else 1
    passed = recall >= RECALL and precision >= PRECISION
    for unit in HOSTILE:
        quarter, whole = seconds(unit, args.size // 4), seconds(unit, args.size)
        print(f"{unit!r:12} {whole:6.2f} s of CPU, {whole / quarter:.1f} times a quarter of the text")
        passed &= whole / quarter < MOST_GROWTH
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
