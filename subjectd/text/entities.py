"""Finds names that nobody stored, through a spaCy model that the operator installs."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from subjectd.protocol.errors import Unavailable
from subjectd.text.fold import UNSPACED

_CHUNK = 20_000
_OVERLAP = 200
# spaCy's tokenizer takes quadratic time on a long run of punctuation. No name holds one.
_NOISE = re.compile(rf"[^\w\s]{{8,}}|[^\s{UNSPACED}]{{200,}}")


@lru_cache(2)
def _load(model: str, labels: tuple[str, ...]) -> Any:
    try:
        import spacy

        pipeline = spacy.load(model)
    except Exception as error:
        raise Unavailable(
            f"the spaCy model in redaction.names_model cannot be loaded ({type(error).__name__}); "
            "install subjectd[names] and the model, or remove the setting"
        ) from error
    if not any(label in known for known in pipeline.pipe_labels.values() for label in labels):
        raise Unavailable("the spaCy model knows none of redaction.name_labels; choose a model that finds names")
    return pipeline


def find_entities(text: str, model: str, labels: tuple[str, ...]) -> Iterator[tuple[int, int]]:
    """Spans of the text itself. Chunks overlap so that no name is cut in two, and so spans may repeat."""
    pipeline = _load(model, labels)
    text = _NOISE.sub(lambda noise: " " * len(noise[0]), text)
    for offset in range(0, len(text), _CHUNK):
        for entity in pipeline(text[offset : offset + _CHUNK + _OVERLAP]).ents:
            if entity.label_ in labels:
                yield offset + entity.start_char, offset + entity.end_char
