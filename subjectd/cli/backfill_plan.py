"""Everything that an import checks and decides before it writes."""

import os
import re
import secrets
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec

from subjectd.cli.backfill import Request
from subjectd.cli.context import Run
from subjectd.datasets import survey as surveys
from subjectd.datasets.copying import Omissions, stripped_schema
from subjectd.datasets.errors import Unreadable
from subjectd.datasets.lookup import column_values
from subjectd.datasets.names import column_list, find_column, fold, matching
from subjectd.datasets.sources import open_table, source_hash
from subjectd.datasets.survey import Naming, Survey
from subjectd.datasets.table import ReadOptions, Table
from subjectd.formats.dataset import Column, Dataset, Source, View, namesakes
from subjectd.protocol.base import ID_PATTERN
from subjectd.protocol.datasets import MAX_VALUE_LENGTH
from subjectd.protocol.errors import Conflict, Invalid, SubjectdError
from subjectd.store import keys

_ROWS_NAMED = 20
_LIKE_NO_KEY = ("NULL", "null", "None", "NA", "NaN", "nan", "unknown", "Unknown")


@dataclass(frozen=True)
class Registry:
    datasets: list[Dataset]
    views: list[View]


@dataclass
class Plan:
    request: Request
    registry: Registry | None  # None in a dry run that could not ask the daemon.
    known: Dataset | None  # The dataset as it is registered now.
    table: Table
    naming: Naming
    survey: Survey
    record: Dataset  # As yet without its files.
    view: View | None
    erased: set[str] = field(default_factory=set)  # Link values in the table that belong to erased people.
    notes: list[str] = field(default_factory=list)

    @property
    def omissions(self) -> Omissions:
        return Omissions(set(self.record.identity_columns), self.erased)


def read_registry(run: Run) -> Registry:
    return msgspec.convert(run.read(("admin", "legal"), "dataset.list"), Registry)


def rows_text(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _ROWS_NAMED:,} more" if len(numbers) > _ROWS_NAMED else ""
    return f"{'row' if len(numbers) == 1 else 'rows'} {', '.join(map(str, numbers[:_ROWS_NAMED]))}{more}"


def make_plan(run: Run, request: Request) -> Plan:
    if not re.match(ID_PATTERN, request.dataset) or len(request.dataset) > 123:
        raise Invalid("--dataset takes up to 123 letters, digits, '.', '_' and '-', starting with a letter or digit")
    notes: list[str] = []
    try:
        registry = read_registry(run)
        index_key = keys.read_secret(run.config.paths.key_dir / keys.INDEX_KEY) if request.make_ids else None
    except SubjectdError as error:
        if not request.dry_run:
            raise
        # Any key gives the same counts.
        registry, index_key = None, secrets.token_bytes(32) if request.make_ids else None
        notes.append(f"Only the file was checked, and not against existing subjects: {error}")
    naming = Naming(request.id_prefix, index_key)
    known = next((it for it in registry.datasets if it.name == request.dataset), None) if registry else None

    # The dataset keeps its spellings, whatever the next export does to its header.
    spelt = [column.name for column in known.columns] if known else []
    key = known.key_column if known and fold(known.key_column) == fold(request.key_column) else request.key_column
    named = [*column_list(request.safe_columns), *spelt]
    table = open_table(request.source, ReadOptions(key, named, request.sheet, request.encoding, request.delimiter))
    source = Source(str(request.source.resolve()), source_hash(request.source), table.format)
    identity = _identity_columns(request, table, known)
    view = _safe_view(request, table, registry, identity)
    found = surveys.survey(table, naming, list(identity))

    safe = set(view.columns) if view else {c.name for c in known.columns if not c.is_pii} if known else set()
    columns = [Column(name, kind, name not in safe) for name, kind in table.types.items() if name not in identity]
    prefix = known.id_prefix if known and request.id_prefix is None else request.id_prefix
    record = Dataset(request.dataset, table.key_column, [], columns, request.make_ids, source, prefix, identity)
    plan = Plan(request, registry, known, table, naming, found, record, view, notes=table.notes + notes)
    _check_keys(plan)
    _check_stripped_copy(run, plan)
    if registry:
        _check_against_registry(plan, registry)
        _check_rows(run, plan, registry)
    if exposed := [f"{name} ({kind})" for name, kind in found.pii.items() if name in safe]:
        plan.notes.append(f"Reports will show these columns, which look like PII: {', '.join(exposed)}.")
    if not safe and not (registry and any(it.base_dataset == record.name for it in registry.views)):
        plan.notes.append("Without --safe-columns, reports count a subject's rows and show none of their values.")
    return plan


def _identity_columns(request: Request, table: Table, known: Dataset | None) -> dict[str, str]:
    names = list(table.types)
    # A column that was moved once is moved again, or a later import would put it back in the clear.
    earlier = known.identity_columns if known else {}
    fields = {find_column(column, names): name for column, name in earlier.items() if matching(column, names)}
    if fields and request.id_prefix is None:
        raise Conflict(f"{request.dataset} keeps columns in the identity store: import it with `subjectd backfill`")
    for entry in column_list(request.identity_columns):
        column, _, name = (entry, "", "") if matching(entry, names) else entry.partition("=")
        fields[find_column(column, names)] = name.strip() or "_".join(column.lower().split())
    if len(set(fields.values())) < len(fields) or any(len(name) > 128 for name in fields.values()):
        raise Invalid("--identity-columns must give each column a field of its own, named in at most 128 characters")
    if table.key_column in fields and not request.make_ids:
        raise Invalid("the key column becomes part of each id, so it can be an identity column only with --make-ids")
    return fields


def _safe_view(request: Request, table: Table, registry: Registry | None, identity: dict[str, str]) -> View | None:
    if request.safe_columns is None:
        return None
    name = f"{request.dataset}_safe"
    columns = list(dict.fromkeys(find_column(it, list(table.types)) for it in column_list(request.safe_columns)))
    if both := [column for column in columns if column in identity]:
        raise Invalid(f"{both[0]!r} cannot be both a safe column and an identity column")
    old = next((it for it in registry.views if it.name == name), None) if registry else None
    if old and old.base_dataset != request.dataset:
        raise Conflict(f"the view {name} belongs to the dataset {old.base_dataset}: choose another --dataset")
    redactions = {column: rule for column, rule in old.column_redactions.items() if column in columns} if old else {}
    return View(name, request.dataset, columns, redactions)


def _check_keys(plan: Plan) -> None:
    found, request, key = plan.survey, plan.request, plan.table.key_column
    if (ruined := found.unusable.get(surveys.RUINED)) and not request.skip_ruined_keys:
        raise Invalid(
            f"a spreadsheet has turned the key in {rows_text(ruined)} into a rounded number, and its digits are lost. "
            f"Export {key!r} as text, or give --skip-ruined-keys to go on without a subject for these rows"
        )
    if found.personal_key and not request.make_ids and (found.personal_key != "phone number" or not found.links):
        raise Invalid(
            f"the keys in {key!r} are personal data ({found.personal_key}), and ids and tombstones are never erased: "
            "give --make-ids to use keyed hashes in their place"
        )
    if not found.rows:
        raise Invalid(f"{request.source.name} has a header and no rows")
    if not found.links:
        rows = rows_text(sorted(number for numbers in found.unusable.values() for number in numbers))
        advice = "give --make-ids" if surveys.NOT_AN_ID in found.unusable else "check --key-column"
        raise Invalid(f"no key in {key!r} can be used ({rows}): {advice}. An id has letters, digits, '.', '_' and '-'")
    if (kind := found.pii.get(key)) and not request.make_ids:
        plan.notes.append(f"The key column looks like PII ({kind}), and ids are never erased. Consider --make-ids.")
    if any(plan.naming.link(word) in found.links for word in _LIKE_NO_KEY):
        plan.notes.append("A key such as NULL or None was taken as it stands. If it means no key, empty those cells.")
    for place, column in enumerate(plan.record.identity_columns):
        if any(len(values[place] or "") > MAX_VALUE_LENGTH for values in found.links.values()):
            raise Invalid(f"{column!r} has a value of over {MAX_VALUE_LENGTH:,} characters, too long for an identity")


def _check_stripped_copy(run: Run, plan: Plan) -> None:
    target, source = plan.request.stripped_copy, plan.request.source
    if target is None:
        return
    if not plan.record.identity_columns:
        raise Invalid("--stripped-copy needs --identity-columns, which names the columns to leave out")
    if target.suffix.lower() not in (".parquet", ".csv"):
        raise Invalid("--stripped-copy must end in .parquet or .csv")
    if target.resolve().is_relative_to(source.resolve()):
        raise Invalid("--stripped-copy must not be the source or lie inside it: check the copy, then replace it")
    for dataset in plan.registry.datasets if plan.registry else ():
        if any((run.config.paths.data_dir / file.path).resolve() == target.resolve() for file in dataset.files):
            raise Invalid(f"--stripped-copy would overwrite a file of the dataset {dataset.name}")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise Invalid(f"--stripped-copy cannot be written: {target.parent} is not a folder that you may write in")
    stripped_schema(plan.table, plan.omissions)


def _check_against_registry(plan: Plan, registry: Registry) -> None:
    known, record = plan.known, plan.record
    if known is None:
        return
    for option, before, now in (
        ("--key-column", known.key_column, record.key_column),
        ("--make-ids", known.hashed_keys, record.hashed_keys),
        ("--id-prefix", record.id_prefix if known.id_prefix is None else known.id_prefix, record.id_prefix),
    ):
        if before != now:
            how = f"with {option} {before!r}" if isinstance(before, str) else f"with{'' if before else 'out'} {option}"
            raise Conflict(f"{record.name} was imported {how}: do the same again, or choose another --dataset")
    names = {column.name for column in record.columns}
    for view in registry.views:
        is_kept = view.base_dataset == record.name and not (plan.view and plan.view.name == view.name)
        if is_kept and (gone := [name for name in view.columns if name not in names]):
            raise Conflict(
                f"the view {view.name} shows {gone[0]!r}, which the dataset would no longer have: "
                "change the view first, with --safe-columns or `subjectd view register`"
            )


def _check_rows(run: Run, plan: Plan, registry: Registry) -> None:
    """Find the rows of erased people, and refuse to drop anyone else's unasked."""
    record, known = plan.record, plan.known
    dead = {
        key
        for name in namesakes(record, registry.datasets)
        for key in run.read("admin", "dataset.tombstones", name=name)["keys"]
    }
    if record.id_prefix is not None:
        pages = run.pages("admin", "subject.list", status="erased", limit=10_000)
        if erased := {subject["candidate_id"] for page in pages for subject in page["subjects"]}:
            naming = Naming(record.id_prefix, plan.naming.index_key)
            dead |= {link for link in plan.survey.links if naming.candidate_id(link) in erased}
    is_new_source = known is not None and known.source != record.source
    if known and known.source and record.source and known.source.sha256 != record.source.sha256:
        plan.notes.append(f"This file takes the place of the one that {record.name} was imported from before.")
    if not dead and not is_new_source:
        return
    rows = surveys.rows_by_link(plan.table, plan.naming)
    plan.erased = {link for link in dead if link in rows}
    if known and is_new_source and not plan.request.replace:
        with suppress(Unreadable):  # Importing again is how a moved or changed file is mended.
            before = Counter(link for link, _ in column_values(run.config.paths.data_dir, known, []))
            if lost := sum(max(0, count - rows[link]) for link, count in before.items() if link not in dead):
                raise Conflict(
                    f"{plan.request.source.name} lacks {lost:,} of the rows that {record.name} has now, and reports "
                    "would no longer show them: give --replace if that is meant, or choose another --dataset"
                )
