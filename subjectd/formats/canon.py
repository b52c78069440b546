"""RFC 8785 canonical JSON, and a parser that refuses what could be read in two ways."""

import json
import math
from typing import Any

import msgspec
import rfc8785

Json = dict[str, Any]
MAX_SAFE_INTEGER = 2**53 - 1

_sorted = msgspec.json.Encoder(order="sorted").encode


class DuplicateKey(ValueError):
    """An object names a key twice, so two readers could see different values."""


def canon(value: Any) -> bytes:
    """Encode by RFC 8785. Raises ValueError for what it cannot spell, such as NaN."""
    return _sorted(value) if _is_plain(value) else _spell(value)


def _is_plain(value: Any) -> bool:
    """Whether msgspec's sorted output is canonical: no floats, safe integers and ASCII keys."""
    kind = type(value)
    if kind is dict:
        for key, item in value.items():
            if not (type(key) is str and key.isascii() and (type(item) is str or _is_plain(item))):
                return False
        return True
    if kind is list or kind is tuple:
        return all(map(_is_plain, value))
    return kind is str or value is None or kind is bool or (kind is int and abs(value) <= MAX_SAFE_INTEGER)


def _spell(value: Any) -> bytes:
    """Descend only into the parts that need the library, so that one float does not slow a whole report."""
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise ValueError("object keys must be text")
        keys = sorted(value, key=lambda key: key.encode("utf-16be"))
        return b"{%b}" % b",".join(_sorted(key) + b":" + canon(value[key]) for key in keys)
    if isinstance(value, list | tuple):
        return b"[%b]" % b",".join(map(canon, value))
    if type(value) is int and abs(value) < 10**21 and rfc8785.dumps(float(value)) == b"%d" % value:
        return b"%d" % value  # The float 1e20 is spelt in plain digits, which parse as an integer.
    return rfc8785.dumps(value)


def _unique(pairs: list[tuple[str, Any]]) -> Json:
    value = dict(pairs)
    if len(value) != len(pairs):
        raise DuplicateKey("a key appears twice in one object")
    return value


def _finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ValueError("a number is not finite")
    return number


_strict = json.JSONDecoder(object_pairs_hook=_unique, parse_constant=_finite, parse_float=_finite).decode


def parse_object(data: bytes) -> Json:
    """Parse one JSON object strictly. Raises ValueError, or its subclass DuplicateKey."""
    try:
        value = _strict(data.decode())
    except RecursionError:
        raise ValueError("nested too deeply") from None
    if not isinstance(value, dict):
        raise ValueError("not a JSON object")
    return value
