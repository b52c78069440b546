"""The demo's story, run against a real daemon with the real client and commands. Everyone in it is fictional."""

import random
import shlex
import shutil
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from subjectd.client import Client
from subjectd.protocol.errors import Internal
from subjectd.testing import TemporaryDaemon

WORKERS = 200
CLAIMANT_KEY = 42
CLAIMANT, CLAIMANT_NAME = f"CAND-{CLAIMANT_KEY}", "Tomás Example-Ibarra"
POSITION = "warehouse-night-shift"

Say = Callable[[str], None]


def play(folder: Path, say: Say) -> dict[str, Path]:
    """Returns the files that it leaves behind. Raises if any step does not end as the story says."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {"report": folder / "report.json", "pdf": folder / "report.pdf", "public_key": folder / "signing.pub"}
    workers = _write_tables(folder)
    with TemporaryDaemon(folder / "firm") as daemon:
        shutil.copy(daemon.folder / "keys" / "signing.pub", files["public_key"])

        def run(*arguments: object, expect: int = 0, on: TemporaryDaemon = daemon) -> None:
            done = on.run(*arguments)
            shown = f"$ subjectd {shlex.join(map(str, arguments))}\n{done.stderr}{done.stdout}".replace(
                f"{folder}/", ""
            )
            for line in shown.splitlines():
                say(textwrap.fill(line.rstrip(), 110, initial_indent="   ", subsequent_indent="       "))
            if done.returncode != expect:
                raise Internal(f"the demo expected the exit code {expect}, and got {done.returncode}")

        say(f"1. A staffing firm starts subjectd, and loads {WORKERS} fictional workers from Parquet.")
        keyed = ("--key-column", "worker_id", "--id-prefix", "CAND-")
        run(
            "backfill",
            folder / "workers.parquet",
            "--dataset",
            "workers",
            *keyed,
            "--safe-columns",
            "role,years_experience",
        )
        run("backfill", folder / "demographics.parquet", "--dataset", "demographics", *keyed)

        say(f"\n2. Its services take in {CLAIMANT_NAME}, with consent, and rank him among others for a night shift.")
        _work(daemon.client(spool_dir=folder / "spool"), workers, say)

        say("\n3. Months later he complains. Counsel holds the records of everyone who was considered.")
        run("hold", "place", "--group", POSITION, "--reason", "charge-2026-117")
        run("impact", "--dataset", "demographics", "--by", "sex", "--group", POSITION)

        say("\n4. His lawyer asks for everything about him, and checks it with the public key alone.")
        run("report", CLAIMANT, "--out", files["report"], "--pdf", files["pdf"])
        run("verify-report", files["pdf"], "--public-key", files["public_key"])

        say("\n5. He asks to be erased. That is refused under the hold, and done once the case is over.")
        run("erase", CLAIMANT, "--reason", "subject-request", "--yes", expect=1)
        run("hold", "lift", "--group", POSITION, "--reason", "charge-2026-117")
        run("erase", CLAIMANT, "--reason", "subject-request", "--yes")
        run("verify")
        daemon.stop()

        say("\n6. Someone edits one byte in a copy of his log. It is caught.")
        copy = TemporaryDaemon(shutil.copytree(daemon.folder, folder / "edited-copy"))
        try:
            log = copy.folder / "data" / "_catalog" / "subjects" / f"{CLAIMANT}.audit.jsonl"
            log.write_bytes(log.read_bytes().replace(b'"phone"', b'"phony"', 1))
            run("verify", expect=1, on=copy)
        finally:
            copy.close()
            shutil.rmtree(copy.folder)
    return files


def _write_tables(folder: Path) -> list[dict[str, Any]]:
    chance = random.Random(42)
    first = ["Ada", "Bao", "Chidi", "Dara", "Elif", "Farid", "Greta", "Hana", "Ivo", "Joaquín"]
    last = ["Sampleton", "Testerly", "Fictionelli", "Mockridge", "Placeholm", "Demova", "Notreal", "Dummett"]
    workers = [
        {
            "worker_id": key,
            "name": CLAIMANT_NAME if key == CLAIMANT_KEY else f"{chance.choice(first)} {chance.choice(last)}",
            "email": f"worker{key}@example.com",
            "role": chance.choice(["picker", "packer", "forklift operator"]),
            "years_experience": 2 if key == CLAIMANT_KEY else chance.randint(0, 15),
        }
        for key in range(1, WORKERS + 1)
    ]
    answers = [{"worker_id": key, "sex": "Female" if key % 2 else "Male"} for key in range(1, WORKERS + 1)]
    pq.write_table(pa.Table.from_pylist(workers), folder / "workers.parquet")
    pq.write_table(pa.Table.from_pylist(answers), folder / "demographics.parquet")
    return workers


def _work(client: Client, workers: list[dict[str, Any]], say: Say) -> None:
    pool = {f"CAND-{worker['worker_id']}": worker for worker in workers[:120]}
    for subject, worker in pool.items():
        client.put_identity(subject, purpose="intake", fields={"name": worker["name"], "email": worker["email"]})
    client.set_consent(CLAIMANT, scope="general_pii", status="given", version="v1")
    ranked = sorted(pool, key=lambda subject: -pool[subject]["years_experience"])
    features = {
        subject: {"years_experience": pool[subject]["years_experience"], "zip_code": "60601"} for subject in pool
    }
    screened = client.screen_features({**features[CLAIMANT], "DateOfBirth": "1968-02-11"})
    say(f"   Before the model runs, screening removes {screened['removed']} and flags {screened['proxies']}.")
    parts = [
        {
            "candidate_id": subject,
            "input_features": features[subject],
            "output": {"rank": rank},
            "rationale": f"Ranked by experience; {pool[ranked[0]]['name']} ({ranked[0]}) has the most.",
            "selected": rank <= 40,
        }
        for rank, subject in enumerate(ranked, 1)
    ]
    results = [
        client.record_access(pool, kind="search", purpose="shortlist", fields=["role", "years_experience"]),
        client.record_decision(
            parts, decision_kind="search_rank", model="ranker-7", provider="in-house", group=POSITION
        ),
        client.record_access([CLAIMANT], kind="gateway_lookup", purpose="outreach", fields=["name", "phone"]),
    ]
    client.resolve_identity(CLAIMANT, purpose="fill_validation", fields=["name"])
    if any(result.status != "recorded" for result in results):
        raise Internal("the demo's accesses were not recorded")
    say(f"   Accesses and decisions recorded through the client: {sum(result.recorded for result in results)}.")
