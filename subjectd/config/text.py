"""The tables [screening], [routing] and [redaction]."""

import re

import msgspec

from subjectd.config.section import Section


def _terms(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


PROTECTED = {
    "race": _terms("race, racial, skin color, skin colour, skin tone, caucasian, african american, is black, is white"),
    "ethnicity": _terms("ethnicity, ethnic, hispanic, latino, latina, latinx, is asian, caste, tribal affiliation"),
    "national_origin": _terms(
        "national origin, nationality, citizenship, ancestry, country of origin, origin country, native country, "
        "birth country, country of birth, birth place, place of birth, birth city, city of birth, foreign born"
    ),
    "sex": _terms("sex, male, female, is man, is woman, intersex"),
    "gender": _terms("gender, pronoun"),
    "gender_identity": _terms("gender identity, gender expression, transgender, cisgender, non binary"),
    "sexual_orientation": _terms(
        "sexual orientation, sex orientation, sexual preference, sexuality, lgbt, lgbtq, lgbtqia, gay, lesbian, "
        "bisexual, homosexual, heterosexual"
    ),
    "marital_status": _terms(
        "marital, married, unmarried, marriage, divorced, widowed, spouse, civil status, relationship status"
    ),
    "pregnancy": _terms("pregnancy, pregnant, maternity, childbirth, breastfeeding, lactation"),
    "age": _terms("age, aged, years old, how old, over 40, under 40"),
    "birth_date": _terms("birth, date of birth, birth date, birth day, birth year, birth month, born, dob, yob, bday"),
    "religion": _terms("religion, religious, creed, faith"),
    "disability": _terms(
        "disability, disabled, handicap, handicapped, impairment, wheelchair, medical condition, health condition"
    ),
    "genetic_information": _terms("genetic, genome, genomic, genotype, dna, family medical history"),
    "veteran_status": _terms("veteran, vet status, military status, military service, military discharge"),
}
PROXIES = {
    "zip_code": _terms("zip, zip code, postal code, post code, postal"),
    "surname": _terms("surname, last name, family name, maiden name, lname"),
    "photo": _terms("photo, photograph, headshot, picture, portrait, selfie, avatar, profile image, profile pic"),
    "graduation_year": _terms(
        "graduation year, graduation date, graduation yr, grad year, grad yr, grad date, year of graduation, "
        "date of graduation, year graduated, graduated year, graduated in, graduated at, graduated on, class of"
    ),
}
HARMLESS = _terms(
    "race condition, account age, cache age, posting age, job age, record age, account disabled, good faith, "
    "zip file, big picture"
)

HEALTHCARE = (
    r"\b(?:RNs?|BSN|MSN(?!\.)|LPNs?|LVNs?|CNAs?|APRN|ARNP|CRNA|DNP|FNP|PA-C|EMTs?|DDS|DMD|MBBS|PharmD)\b",
    r"\b(?:ICU|NICU|PICU|PACU|ACLS|NCLEX|EHR)\b|\b(?:R\.N|B\.S\.N|L\.P\.N|C\.N\.A|M\.D)\b",
    r"(?i)(?<![@./])\b(?:rn|bsn|lpn|lvn|cna|aprn|crna|icu)\b(?![@/-]|\.\w)",
    r"(?i)\b(?:hospitals?|hospitalists?|hospices?|clinics?|clinical|clinicians?|nurses?|nursing|physicians?)\b",
    r"(?i)\b(?:surgeons?|surgery|surgical|paramedics?|pharmac(?:y|ies|ists?)|midwi(?:fe|ves|fery)|dentists?|dialysis)\b",
    r"(?i)\b(?:phlebotom|radiolog|oncolog|cardiolog|pa?ediatric|psychiatr|ana?esthe|sonograph|physiotherap)",
    r"(?i)\b(?:health[ -]?care|home health|hipaa|med[ /-]?surg|(?:in|out)patients?|patients|assisted living)\b",
    r"(?i)\b(?:patient|urgent|intensive|long[ -]term|palliative) care\b|\bemergency (?:room|department)\b",
    r"(?i)\b(?:medical|dental) (?:assistant|cent(?:er|re)|doctor|hygien|school|record|cod|bill|techn|office|lab)",
    r"(?i)\b(?:physical|occupational|respiratory|speech|radiation) therap",
    # MD is also Maryland, so it counts only beside a sign of the degree.
    r"\bDr\.? (?:[A-Z][\w.'-]{0,30},? ){1,4}MD\b(?!,? \d{5})|\bMD(?:, ?|/)(?:PhD|MPH|FAC[A-Z])\b",
    r"\b(?:[Aa]n|[Hh]er|[Hh]is|[Mm]y|[Ll]icensed|[Cc]ertified) MD\b(?! [a-z]{0,8}(?:resident|driver|address|licen))"
    r"|\bMD (?:degree|from)\b",
)


class Screening(Section, frozen=True):
    """An entry of `protected` or `proxies` replaces the built-in entry of that name, and leaves the others."""

    protected: dict[str, tuple[str, ...]] = msgspec.field(default_factory=PROTECTED.copy)
    proxies: dict[str, tuple[str, ...]] = msgspec.field(default_factory=PROXIES.copy)
    harmless: tuple[str, ...] = HARMLESS
    veteran_roles: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for terms in (*self.protected.values(), *self.proxies.values(), self.harmless):
            for term in terms:
                if not any(char.isalpha() for char in term):
                    raise ValueError(f"the screening term {term!r} has no letter; write words, such as 'birth date'")


class Routing(Section, frozen=True):
    healthcare_patterns: tuple[str, ...] = HEALTHCARE
    # Whether "Jane Doe, MD" counts where nothing marks it as a place.
    md_after_name: bool = True

    def __post_init__(self) -> None:
        for pattern in self.healthcare_patterns:
            try:
                matches_nothing = re.search(pattern, "")
            except (re.error, OverflowError) as error:
                raise ValueError(f"the healthcare pattern {pattern!r} is no regular expression: {error}") from None
            if matches_nothing:
                raise ValueError(f"the healthcare pattern {pattern!r} matches empty text; make it require a word")


class Redacting(Section, frozen=True):
    # A spaCy package or folder. Without one, names that are not stored are not searched for.
    names_model: str | None = None
    name_labels: tuple[str, ...] = ("PERSON", "PER")
