"""Whether a text suggests that its subject works in healthcare. A miss is worse than a false alarm."""

import re
import unicodedata

from subjectd.config.text import Routing

_MD = re.compile(r"(?<=[\w.]),? MD\b(?![ ,.]{1,2}(?:\d{5}|USA?\b|U\.S|United States|area\b))")
_NAME = re.compile(r"(?:[A-ZÀ-Þ][\w.'’-]*+ ){1,3}[A-ZÀ-Þ][\w.'’-]*+$")
_PLACE_CUE = re.compile(r"(?i)(?:\b(?:in|near|around|outside)|(?:address|location|city)\W?:|\d \w+ \w+\.?,) $")
# Maryland's places whose names could pass for a person's, and its cities, which often follow a capitalised word.
_PLACE = re.compile(
    r"(?i)\b(?:city|park|springs?|hills?|mills?|heights|beach|village|county|point|river|valley|grove|hall|station|"
    r"junction|harbor|ground|island|creek|bridge|market|lake|town|\w+(?:ville|town|burg|dale)|"
    r"(?:fort|ft\.?|mount|mt\.?|st\.?|saint|glen|new|north|south|east|west|upper|port) \w+|"
    r"bel air|chevy chase|la plata|havre de grace|prince frederick|princess anne|bryans road|indian head|"
    r"baltimore|annapolis|bethesda|columbia|frederick|towson|bowie|laurel|waldorf|salisbury|greenbelt|dundalk|"
    r"potomac|odenton|lanham|landover|largo|aberdeen|cumberland|westminster|hanover|jessup|elkridge|timonium|essex)$"
)
_LOOK_BACK = 80


def is_healthcare(text: str, settings: Routing) -> bool:
    text = re.sub(r"[^\S\n]+|_", " ", unicodedata.normalize("NFKC", text))
    if any(re.search(pattern, text) for pattern in settings.healthcare_patterns):
        return True
    return settings.md_after_name and any(
        _ends_in_name(text[max(0, match.start() - _LOOK_BACK) : match.start()]) for match in _MD.finditer(text)
    )


def _ends_in_name(before: str) -> bool:
    name = _NAME.search(before)
    return name is not None and not _PLACE.search(name[0]) and not _PLACE_CUE.search(before, 0, name.start())
