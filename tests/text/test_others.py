"""Everyone here is fictional."""

import pytest

from subjectd.text.others import PLACEHOLDER, Scrubber

NAMES = {
    "CAND-1": ["Juan Lopez"],
    "CAND-10": ["María Elena López"],
    "CAND-1.b": [],
    "CAND-2": ["Will Young", "May Li"],
    "CAND-3": ["Seán O'Brien-Müller"],
    "CAND-4": ["王小明", "김민수", "สมชาย ใจดี"],
    "CAND-5": ["Juan Garcia"],
    "CAND-6": ["Ирина Петрова", "Ana de la Cruz"],
    "42": [],
}
SCRUBBER = Scrubber(NAMES)


@pytest.mark.parametrize(
    "marked",
    [
        "CAND-1 beat «cand-10», «CAND-1.b» and «CAND-2». cand-1 is not CAND-100.",
        "«MARIA LOPEZ», «Lopez, Maria», then «Mari\u0301a E. Lo\u0301pez»'s turn",
        "Juan Lopez, «Maria Lopez», Lopez, Juan",
        "«Maria Lopez», Juan Lopez, «Juan Garcia»",
        "«Garcia», Juan Lopez",
        "«Lopez, Maria», Lopez, Juan",
        "Mr. Lopez and J. Lopez, not «M. Lopez» or «Maria Luisa Lopez»",
        "«maria.lopez»92@example.org, «MariaLopez», «mlopez», «maria_lopez»; «elena»",
        "He will start in May 2026, and may suit a young team. Will start early.",
        "«will young» and «Young» rank lower. «Young» scored 3. «Will»'s file. «Li» too",
        "«Sean» «OBrien», «Mueller» and «o’brien»",
        "他比«王小明»和«小明»好, 王先生, «김민수»는, คุณ«สมชาย»ครับ",
        "«ПЕТРОВА Ирина», «Ana de la Cruz», de facto",
        "«42» scored 0.42 of 420",
        "«Ma\u200bria»",
    ],
)
def test_others_go_and_the_subject_stays(marked):
    text = marked.replace("«", "").replace("»", "")
    pieces = marked.replace("»", "«").split("«")
    assert SCRUBBER.scrub("CAND-1", text)[0] == PLACEHOLDER.join(pieces[::2])


def test_keys_are_scrubbed_without_losing_entries_and_paths_hold_nothing_removed():
    value = {"a/b": [{"CAND-10": 1, "CAND-2": "Garcia", PLACEHOLDER: 3, "CAND-1": None}]}
    copy, removed = SCRUBBER.scrub("CAND-1", value)
    assert copy == {"a/b": [{f"{PLACEHOLDER}#2": 1, f"{PLACEHOLDER}#3": PLACEHOLDER, PLACEHOLDER: 3, "CAND-1": None}]}
    assert removed == [
        (f"/a~1b/0/{PLACEHOLDER}#2", "id"),
        (f"/a~1b/0/{PLACEHOLDER}#3", "id"),
        (f"/a~1b/0/{PLACEHOLDER}#3", "name"),
    ]
    assert "CAND-10" in value["a/b"][0]


def test_ids_that_differ_only_in_case():
    assert Scrubber({"ab-1": [], "AB-1": []}).scrub("ab-1", "ab-1 AB-1")[0] == f"ab-1 {PLACEHOLDER}"


def test_a_name_that_extends_the_subjects_own_goes_whole():
    scrubber = Scrubber({"A1": ["Maria Lopez"], "A2": ["Maria Lopez Garcia"]})
    assert scrubber.scrub("A1", "Maria Lopez Garcia and Maria Lopez")[0] == f"{PLACEHOLDER} and Maria Lopez"


@pytest.mark.parametrize(("own", "other"), [("Ana Maria Lopez", "Maria Lopez"), ("James Thomas", "Thomas James")])
def test_a_name_made_of_the_subjects_own_parts_goes(own, other):
    scrubber = Scrubber({"A1": [own], "A2": [other]})
    assert scrubber.scrub("A1", f"{own}, {other}")[0] == f"{own}, {PLACEHOLDER}"


def test_a_full_pool_of_similar_names():
    names = {f"W-{n}": [f"Worker{n} Example"] for n in range(10_000)}
    scrubbed, _ = Scrubber(names).scrub("W-7", "W-7 (Worker7 Example) beat W-70 (Worker70 Example)")
    assert scrubbed == f"W-7 (Worker7 Example) beat {PLACEHOLDER} ({PLACEHOLDER})"
