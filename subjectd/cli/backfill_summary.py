"""What an import tells the operator. It holds counts, row numbers and column names, and never a value."""

from pathlib import PurePath

from subjectd.cli import output
from subjectd.cli.backfill_plan import Plan, rows_text
from subjectd.datasets import survey
from subjectd.formats.canon import Json

_FAULTS = {
    survey.NO_KEY: "the key is empty",
    survey.RUINED: "a spreadsheet has rounded the key",
    survey.NOT_AN_ID: "the key cannot be an id; --make-ids, with a new --dataset, takes such keys",
    survey.NOT_A_PERSON: "the key is a placeholder or a total",
}
_OUTCOMES = {
    "created": "created",
    "linked": "linked",
    "unchanged": "already there",
    "erased": "erased and not brought back",
    "quarantined": "quarantined",
}


def of_plan(plan: Plan) -> Json:
    found, record = plan.survey, plan.record
    return {
        "dataset": record.name,
        "dry_run": plan.request.dry_run,
        "source": str(plan.request.source),
        "source_sha256": record.source and record.source.sha256,
        "format": plan.table.format,
        "detected": plan.table.detected,
        "columns": list(plan.table.types),
        "key_column": record.key_column,
        "made_ids": record.hashed_keys,
        "view": plan.view and plan.view.name,
        "safe_columns": plan.view.columns if plan.view else [],
        "identity_columns": record.identity_columns,
        "looks_like_pii": found.pii,
        "rows": found.rows,
        "keys": len(found.links),
        "erased": len(plan.erased),
        "unusable": sum(map(len, found.unusable.values())),
        "unusable_rows": dict(found.unusable),
        "notes": plan.notes,
    }


def problems(result: Json) -> list[str]:
    found = []
    if result.get("missing"):
        found.append(f"{result['missing']:,} keys have no subject. See `subjectd quarantine list`, and run this again.")
    if (lost := result.get("values", 0) - result.get("values_stored", 0)) > 0:
        found.append(
            f"{lost:,} identity values were not stored, {result['values_refused']:,} of them for want of consent. "
            "Keep the original file: the daemon's copy is without them, and no stripped copy was written."
        )
    return found


def show(result: Json) -> None:
    how = "".join(f", {name.replace('_', ' ')} {value}" for name, value in result["detected"].items())
    lines = {
        "source": f"{result['source']} ({result['format']}{how})",
        "rows": f"{result['rows']:,}, in {len(result['columns']):,} columns",
        "distinct keys": f"{result['keys']:,}, in {result['key_column']}" + ", hashed" * result["made_ids"],
        "looks like PII": [f"{name} ({kind})" for name, kind in result["looks_like_pii"].items()],
    }
    if result["view"]:
        lines["reports show"] = f"{', '.join(result['safe_columns']) or 'no column'} (the view {result['view']})"
    if result["identity_columns"]:
        lines["identity fields"] = [f"{name} (from {column})" for column, name in result["identity_columns"].items()]
    if "to_do" in result:
        lines["to create or link"] = f"{result['to_do']:,}"
    if "missing" in result:
        lines["subjects"] = [f"{result[name]:,} {text}" for name, text in _OUTCOMES.items() if result[name]]
    elif result["erased"]:
        lines["erased, so left out"] = f"{result['erased']:,}"
    if result.get("values"):
        lines["identity values"] = f"{result['values_stored']:,} of {result['values']:,} stored and read back"
    if "files" in result:
        lines["copied to" if result["copied"] else "read in place"] = str(PurePath(result["files"][0]).parent)
    if "stripped_copy" in result:
        lines["stripped copy"] = result["stripped_copy"]
    output.pairs(lines)
    for fault, numbers in result["unusable_rows"].items():
        output.say(f"No subject for {len(numbers):,} of the rows, because {_FAULTS[fault]}: {rows_text(numbers)}.")
    for note in result["notes"]:
        output.say(note)
    for problem in result["problems"]:
        output.warn(problem)
    if result["dry_run"]:
        output.say("This was a dry run: nothing was written.")
    elif not result["problems"]:
        checked = " Checked: every usable key has its subject." if "missing" in result else ""
        output.say(f"The dataset {result['dataset']} is registered.{checked}")
