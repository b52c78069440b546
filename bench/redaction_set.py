"""A generated, seeded set of labelled texts. Everyone in it is fictional.

Values come from Faker's locales and from libphonenumber's example numbers, so the redactor's author chose only the
sentences and the hard negatives.
"""

import random
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

import phonenumbers
from faker import Faker

LATEST = datetime(2026, 1, 1)
LOCALES = (
    "en_US en_GB en_AU en_IN en_NZ de_DE de_CH fr_FR es_ES es_MX it_IT nl_NL pl_PL pt_BR pt_PT ru_RU sv_SE da_DK "
    "cs_CZ tr_TR ja_JP ko_KR zh_CN he_IL"
)
SENTENCES = {
    "phone": (
        "Call me on {} after lunch.",
        "Phone: {}",
        '{{"homePhone": "{}", "active": true}}',
        "level=info mobile={} sent",
        "Her number is {}.",
        "You can reach the night supervisor at {}, he said.",
        "{} (mobile)",
        "Tel. {}",
        "Rufen Sie uns unter {} an.",
    ),
    "international": ("Left a note for {} yesterday.", "{}", "row 7,{},active", "Try {} instead."),
    "email": ("Write to {}.", "From: <{}>", '{{"to":"{}"}}', "user={}&next=home", "({})", "请发到{}谢谢"),
    "ssn": ("SSN: {}", "The form gave {} for him.", '{{"social_security_number": "{}"}}', "w4,{},single"),
    "card": ("Charge card {} today.", "Paid with {}.", "pan={} declined", "{} exp 04/29"),
    "stored": ("The note mentions {} twice.", '{{"value": "{}"}}', "Checked: {}.", "{}"),
}


class Sample(NamedTuple):
    text: str
    stored: dict[str, dict[str, str]]
    spans: list[tuple[int, int, str]]


def _negatives(fake: Faker) -> list[Callable[[], str]]:
    digits = fake.numerify
    return [
        lambda: digits("Order %######### has shipped."),
        lambda: digits("Order number %##-#######-####### is late."),
        lambda: digits("Invoice no. %##-###-#### is due."),
        lambda: digits("See PO-20##-###### and INV%#######."),
        lambda: digits("Ticket #%####### was closed."),
        lambda: f"Starts {fake.date(end_datetime=LATEST)} {fake.time(end_datetime=LATEST)}.",
        lambda: f"Signed {fake.date('%d.%m.%Y', LATEST)}, renewed {fake.date('%m-%d-%Y', LATEST)}.",
        lambda: f"At {fake.iso8601(end_datetime=LATEST)}+02:00 it stopped.",
        lambda: digits("Pays $%#.## an hour, or %#,###.## a year."),
        lambda: digits("The band is %#000-9#500, the budget % ### ### EUR."),
        lambda: digits("Worked 201#-202# on shift 0800-1630."),
        lambda: f"Ship to {fake.street_address()}, {fake.city()}, IL {fake.zipcode_plus4()}.",
        lambda: f"Peer {fake.ipv4()}:8443 and {fake.ipv6()} timed out.",
        lambda: f"Wire it to {fake.iban()}.",
        lambda: digits("IBAN DE## #### #### #### #### ##."),
        lambda: digits("Upgraded to 10.#.%####.%### from v%.##.#."),
        lambda: f"trace {fake.uuid4()} commit {fake.sha1()}",
        lambda: digits("Driver's licence D###-####-####, permit %########."),
        lambda: f"Site at {fake.latitude()}, {fake.longitude()}.",
        lambda: digits('{"created": 17########, "score": 0.################}'),
        lambda: f"ISBN {fake.isbn13()}.",
    ]


def _international(rng: random.Random) -> str:
    regions = sorted(phonenumbers.SUPPORTED_REGIONS)
    number = phonenumbers.example_number(rng.choice(regions))
    spelt = phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.INTERNATIONAL)
    return spelt.replace(" ", rng.choice([" ", " ", "-", "", "."])) + rng.choice(["", "", "", " x12", " ext. 340"])


def _card(fake: Faker, rng: random.Random) -> str:
    number, separator = fake.credit_card_number(), rng.choice(["", " ", "-"])
    return separator.join(number[at : at + 4] for at in range(0, len(number), 4))


def _subject(fake: Faker, us: Faker, rng: random.Random) -> tuple[dict[str, str], str]:
    """Stored fields, and one of them as somebody might type it."""
    first, last, born = fake.first_name(), fake.last_name(), us.date_object(end_datetime=LATEST)
    phone, ssn, email, street = us.numerify("312%######"), us.ssn(), us.email(), us.street_address()
    fields = {"name": f"{first} {last}", "phone": f"+1{phone}", "ssn": ssn, "email": email, "dob": str(born)}
    typed = [
        f"{first} {last}".upper(),
        f"{last}, {first}",
        f"{first}  {last}".lower(),
        f"({phone[:3]}) {phone[3:6]}-{phone[6:]}",
        ssn.replace("-", rng.choice(["", " "])),
        email.title(),
        born.strftime(rng.choice(["%m/%d/%Y", "%d %B %Y", "%b %d, %Y", "%d.%m.%y"])),
        street.upper(),
    ]
    return fields | {"address": f"{street}, {us.city()}"}, rng.choice(typed)


def generate(count: int, seed: int) -> Iterator[Sample]:
    """Each text has one labelled value among two hard negatives."""
    rng = random.Random(seed)
    with warnings.catch_warnings(action="ignore"):
        fakes = [Faker(locale) for locale in LOCALES.split()]
    for fake in fakes:
        fake.seed_instance(rng.random())
    us, negatives = fakes[0], _negatives(fakes[0])
    for _ in range(count):
        fake, kind = rng.choice(fakes), rng.choice(list(SENTENCES))
        fields, typed = _subject(fake, us, rng)
        value = {
            "phone": fake.phone_number().strip(),
            "international": _international(rng),
            "email": fake.email(safe=False),
            "ssn": us.ssn().replace("-", rng.choice("-- ")),
            "card": _card(us, rng),
            "stored": typed,
        }[kind]
        before, after = rng.choice(SENTENCES[kind]).format("\0").split("\0")
        before = rng.choice(negatives)() + rng.choice(" \n") + before
        after += rng.choice(" \n") + rng.choice(negatives)()
        span = (len(before), len(before + value), "phone" if kind == "international" else kind)
        yield Sample(before + value + after, {"CAND-1": fields}, [span])
