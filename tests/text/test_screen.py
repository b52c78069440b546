import msgspec
import pytest

from subjectd.config.text import Screening
from subjectd.text.screen import Screen, Screened

SCREEN = Screen(Screening(veteran_roles=("federal_contract",)))
KEYS = {
    "birth_date": "dob DOB d.o.b. DateOfBirth birth-date dateofbirth BIRTHDAY yearOfBirth candidateDOB dob2 birthdate",
    "age": "age Age AGE candidate_age candidateage ageInYears age2 ages agegroup ａｇｅ aGe",
    "race": "race Races applicant.race skinColor",
    "ethnicity": "ethnicities ethnic_group isHispanic",
    "national_origin": "nationalOrigin NATIONAL_ORIGIN nationality country_of_birth placeofbirth",
    "sex": "sex sexes is_female",
    "gender": "gender GENDERS applicantgender pronouns",
    "gender_identity": "genderIdentity",
    "sexual_orientation": "sexual-orientation",
    "marital_status": "MaritalStatus maritalstatus is_married",
    "pregnancy": "is_pregnant ispregnant pregnancies",
    "religion": "religion religiousaffiliation",
    "disability": "disabilities hasDisability",
    "genetic_information": "geneticinformation genetics DNATest",
    "veteran_status": "veteran_status isVeteran",
}
ORDINARY = (
    "average_rating years_experience language manager page trace_id essex sussex_branch mileage usage wage stage agent "
    "agency percentage embrace bracelet adobe engender orientation_completed photoshop_skill zipper race_condition "
    "account_age_days message coverage"
)


@pytest.mark.parametrize(("attribute", "keys"), KEYS.items())
def test_a_protected_key_goes_in_any_spelling(attribute, keys):
    for key in keys.split():
        assert SCREEN.screen({key: 1, "skill": 2}) == Screened({"skill": 2}, [key], [], [attribute])


def test_ordinary_keys_stay():
    features = dict.fromkeys(ORDINARY.split(), "age")
    assert SCREEN.screen(features) == Screened(features, [], [], [])


def test_proxies_are_flagged_and_kept():
    features = dict.fromkeys(["ZIPCode", "zip5", "homezip", "last_name", "Surname", "photoUrl", "graduation_year"], 1)
    assert SCREEN.screen(features) == Screened(features, [], sorted(features), [])


def test_any_depth_and_the_input_is_untouched():
    features = {"jobs": [[{"Age": 1, "zip": 2}], {"Age": 3}], "race_ethnicity": {"religion": 4}}
    assert SCREEN.screen(features) == Screened(
        {"jobs": [[{"zip": 2}], {}]},
        ["Age", "race_ethnicity", "religion"],
        ["zip"],
        ["age", "ethnicity", "race", "religion"],
    )
    assert features["jobs"][1] == {"Age": 3}


def test_attributes_given_as_pairs():
    kept = [{"name": "skill", "value": "age"}, {"name": "Ana Race", "score": 1}, ["shift", 2]]
    features = {"list": [{"Name": "gender", "Value": "F"}, ["dob", "1990"], *kept], "one": {"key": "age", "val": 4}}
    screened = SCREEN.screen(features)
    assert (screened.features, screened.removed) == ({"list": kept}, ["age", "dob", "gender"])
    assert SCREEN.screen({"name": "sex", "value": "F"}).features == {}


def test_veteran_status_is_allowed_only_for_listed_roles():
    features = {"veteran": True, "disabled_veteran": True}
    assert SCREEN.screen(features, role="federal_contract").features == {"veteran": True}
    assert SCREEN.screen(features, role="picker").features == {}


def test_configured_entries_leave_the_other_defaults_in_force():
    settings = msgspec.toml.decode('protected = {union = ["union member"]}\nproxies = {photo = []}', type=Screening)
    screened = Screen(settings).screen({"isUnionMember": 1, "age": 2, "photo": 3, "zip": 4})
    assert screened == Screened({"photo": 3, "zip": 4}, ["age", "isUnionMember"], ["zip"], ["age", "union"])


def test_a_term_without_letters_is_refused():
    with pytest.raises(ValueError, match="no letter"):
        Screening(protected={"age": ("-",)})
