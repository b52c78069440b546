"""What the words around a number say that it is. Works on folded text."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

from subjectd.text.fold import LETTER, UNSPACED, fold

Topic = Literal["phone", "ssn", "card", "other"]

_WINDOW = 80
# As the key of a log line or a JSON object, "text" or "message" is taken with its colon, and so is no cue.
_WORD = re.compile(rf"(?:text|message)(?:\":|=)|{LETTER}{{1,40}}|[{UNSPACED}]{{1,40}}|\d+|#|[.!?;](?=\s)|\n|\0+")
_NUMBER = "(?:s|number|numbers|nummer|num|nr|no|id|code)?"
_TOPICS: dict[Topic, str] = {
    "ssn": rf".*(?:ssn|socialsecurity|socialnum|sozialvers).*|(?:ss|social|sociale|itin|tin|taxpayer){_NUMBER}",
    "phone": (
        r".*(?:phone|telef|whatsapp|hotline|helpline|landline|rufnummer|телефон|τηλεφων|هاتف|جوال|טלפון|फोन|मोबाइल|"
        r"电话|電話|手机|手機|携帯|連絡|联系|传真|전화|연락처|휴대폰|โทร).*|"
        r"(?:mobil|contact|contatt|kontakt|appel|llam|chiam|anruf|erreich|puhelin|звон|позвон).*|"
        r"(?:tel|tele|tlf|tfn|tfno|ph|mob|cell|cellular|cellulare|celular|cel|movil|fax|telefax|handy|gsm|sms|"
        r"msisdn|pager|portable|telemovel|ligue|ligar|rufen|bel|bellen|joindre|joignable|thoai|sdt|тел|моб|"
        rf"call|called|calling|caller|callback|dial|dialed|dialled|dialing|ring|rang|text|texted|txt|reach|reached|"
        rf"reachable|voicemail|message|answering|viber){_NUMBER}"
    ),
    "card": rf".*(?:card|karte|carte|tarjeta|cartao).*|(?:cc|ccn|pan|visa|amex|maestro|discover|jcb){_NUMBER}",
    "other": (
        r"(?:order|invoice|inv|po|ref|reference|tracking|shipment|parcel|ticket|case|claim|policy|account|acct|acc|"
        r"routing|aba|iban|swift|serial|sn|sku|part|item|model|batch|lot|isbn|issn|ean|upc|barcode|imei|vin|licen[cs]e|"
        r"lic|dl|permit|passport|badge|confirmation|booking|reservation|transaction|txn|receipt|requisition|req|"
        r"version|build|zip|zipcode|postal|postcode|cep|ein|npi|mrn|vat|tax|pin|otp|password|timestamp|ts|epoch|time|"
        r"created|updated|createdat|updatedat|expires|date|dob|amount|total|salary|pay|rate|balance|price|cost|revenue|budget|count|size|bytes|score|range|"
        r"population|lat|latitude|lon|lng|longitude|ip|port|pid|id|uid|identifier|identification|code|seq|offset|"
        r"trace|patent|certificate|registration|doi|suite|apt|box|unit|"
        rf"bestell|rechnungs?|konto|kunden|commande|facture|compte|pedido|factura|cuenta|ordine|fattura|conto){_NUMBER}|"
        r"(?:user|employee|customer|member|job|request|session|record|worker|candidate|student|patient|device|event)"
        r"(?:id|no|num|number)|.*(?:订单|注文|주문).*"
    ),
}
_PATTERNS = {topic: re.compile(fold(words)) for topic, words in _TOPICS.items()}
_NUMBER_WORD = re.compile("numbers?|numero|nummer|numer|номер|#|no|nr|num")
_JOINER = re.compile("n|is|was|are|ist|est|es|e|value")
_FILLER = re.compile("me|us|him|her|them|at|on|to|au|al|unter|op|de|of|via|security|as|id|[.?\n]")
_QUALIFIED = re.compile("area|country|dialing|caller|ssn|security|taxpayer")
_OWNER = re.compile(
    "my|his|her|your|their|our|new|this|direct|home|work|office|emergency|support|personal|business|daytime|primary|"
    "alternate|free|registered|mon|mi|mio|meine|mijn|meu|мои"
)
_NUMBERED = re.compile("employee|customer|member|membership|job|record|student|patient|document|file|loan|contract")
# These name a phone only when they stand right beside the number.
_LINE = re.compile("office|home|work|desk|direct|line|main|day|evening|registered|[tmpf]")
_SUFFIX = re.compile(
    rf"(?: is (?:my|his|her|the|our) |[ (-]{{1,3}}(?={LETTER}{{2,20}}+(?:[^\w :#=]|$)))({LETTER}{{2,20}})"
)


class Cue(NamedTuple):
    """The nearest telling word before a number. It is a label when only filler stands in between."""

    topic: Topic | None
    is_label: bool = False


@lru_cache(4096)
def _topic(word: str) -> Topic | None:
    return next((topic for topic, pattern in _PATTERNS.items() if pattern.fullmatch(word)), None)


def cue_before(text: str, start: int) -> Cue:
    words = _WORD.findall(text, max(0, start - _WINDOW), start)
    fallback = Cue("other", True) if words[-1:] == ["#"] else Cue(None)
    # A word that would spare a number must stand closer to it than one that would remove it.
    is_label = is_close = True
    numbered = False
    for before, word in reversed(list(pairwise(["", *words]))):
        topic = None if word in ("id", "code") and _QUALIFIED.fullmatch(before) else _topic(word)
        if word is words[-1] and word in ("reach", "reached"):
            # "Sales reached 1250000", as against "can be reached at".
            break
        if topic and (topic != "other" or is_close):
            return Cue(topic, is_label) if is_label or not fallback.is_label else fallback
        if (numbered and _OWNER.fullmatch(word)) or (word is words[-1] and _LINE.fullmatch(word)):
            return Cue("phone", is_label and numbered)
        if is_close and numbered and _NUMBERED.fullmatch(word):
            return Cue("other", True)
        if not fallback.topic and (topic or (numbered and is_close and word not in ("the", "a", "."))):
            fallback = Cue("other")
        if _ends_search(before, word, is_label):
            break
        numbered = bool(_NUMBER_WORD.fullmatch(word))
        joins = numbered or bool(_JOINER.fullmatch(word)) or (word == "." and len(before) <= 4)
        is_close = is_close and joins
        is_label = is_label and (joins or bool(_FILLER.fullmatch(word)))
    return fallback


def _ends_search(before: str, word: str, is_label: bool) -> bool:
    """A cue further back belongs to another sentence, to an earlier number, or to what was blanked there."""
    if word in (".", "!", "?", "\n"):
        return not is_label and len(before) > 3
    return (word.isdigit() and len(word) > 2) or (word[0] == "\0" and len(word) > 8)


def phone_word_follows(text: str, end: int) -> bool:
    """As in "555 0100 (mobile)"."""
    after = _SUFFIX.match(text, end)
    return after is not None and (_topic(after[1]) == "phone" or bool(_LINE.fullmatch(after[1])))


def phone_word_near(text: str, start: int, end: int) -> bool:
    around = text[max(0, start - _WINDOW) : end + _WINDOW]
    return "@" in around or any(_topic(word) == "phone" for word in _WORD.findall(around))
