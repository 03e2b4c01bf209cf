"""The words of a spec that stand for columns, so that a header in another letter case can be matched to them."""

import re
from collections.abc import Iterator
from typing import Any

from scalestat.spec.expression import CONSTANTS
from scalestat.spec.schema import Spec

_DATA_KEYS = {"where": True, "winsorize": True, "panel": {"id", "time"}}
_MODEL_KEYS: dict[str, Any] = {
    **dict.fromkeys(("formula", "where", "split", "cluster", "offset", "exposure", "trials", "time"), True),
    **{"weights": {"column"}, "did": {"cohort", "treatment"}},
}
_KEYWORDS = {"and", "or", "not", "in", "true", "false", *CONSTANTS}
# Quoted text, functions and keyword arguments are passed over.
_WORD = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))|[\w.]+""")


def column_words(spec: Spec) -> frozenset[str]:
    data = spec.data.model_dump(include=_DATA_KEYS)  # type: ignore[arg-type]
    models = [model.model_dump(include=_MODEL_KEYS) for model in spec.models.values()]
    # Read apart: pydantic up to 2.12 fails to dump a part of a section that may also be `false`.
    subgroups = [model.effects.by for model in spec.models.values() if model.effects]
    texts = [*data.pop("winsorize"), *_texts([data, *models, *subgroups])]
    words = {word for text in texts for pair in _WORD.findall(text) for word in pair if word} - _KEYWORDS
    return frozenset(words | {*texts})  # a key such as `cluster` may hold any name without backticks


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)
