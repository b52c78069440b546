"""Taking the texts out of a nested payload, and putting redacted ones back."""

from collections.abc import Callable, Mapping
from typing import Any


def map_texts(payload: Any, convert: Callable[[str], str]) -> Any:
    """A copy in which every text, keys too, has been through `convert`, always in the same order.

    Integers go through it as well, since a phone or card number is often stored as one. Anything that JSON does not
    have is treated as its text.
    """
    if isinstance(payload, Mapping):
        copy: dict[Any, Any] = {}
        for key, value in payload.items():
            name = first = map_texts(key if isinstance(key, int) else str(key), convert)
            while name in copy:  # Two keys may be redacted to the same text.
                name = f"{first}#{len(copy) + 1}" if name == first else f"{name}#"
            copy[name] = map_texts(value, convert)
        return copy
    if isinstance(payload, list | tuple):
        return [map_texts(item, convert) for item in payload]
    if payload is None or isinstance(payload, bool | float):
        return payload
    text = convert(str(payload))
    return payload if isinstance(payload, int) and text == str(payload) else text
