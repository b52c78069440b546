"""Taking the texts out of a nested payload, and putting redacted ones back."""

import re
from collections.abc import Callable, Mapping
from typing import Any

_LABEL = re.compile(r"[A-Za-z_ -]{1,40}")


def map_texts(payload: Any, convert: Callable[[str], str], label: str = "") -> Any:
    """A copy in which every text, keys too, has been through `convert`.

    A value goes with its key as a label, since `ssn: 123456789` can be told where the digits alone cannot. Integers
    go through as well, and anything that JSON does not have is treated as its text.
    """
    if isinstance(payload, Mapping):
        copy: dict[Any, Any] = {}
        for key, value in payload.items():
            name = first = map_texts(key if isinstance(key, int) else str(key), convert)
            while name in copy:  # Two keys may be redacted to the same text.
                name = f"{first}#{len(copy) + 1}" if name == first else f"{name}#"
            copy[name] = map_texts(value, convert, f"{key}: " if _LABEL.fullmatch(str(key)) else "")
        return copy
    if isinstance(payload, list | tuple):
        return [map_texts(item, convert, label) for item in payload]
    if payload is None or isinstance(payload, bool | float):
        return payload
    text = convert(f"{label}{payload}")
    text = text.split(": ", 1)[-1] if label else text
    return payload if isinstance(payload, int) and text == str(payload) else text
