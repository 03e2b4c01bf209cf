"""The names of terms: their labels, their columns, and which of them belong to one long category."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from scalestat.errors import SpecError, suggestion
from scalestat.output.record import ModelResult, RunRecord
from scalestat.spec.sections.tables import fits_pattern

INTERCEPT = "(Intercept)"
MOST_LEVELS = 10  # a longer category is folded
_LEVEL = re.compile(r"\[.*?\](?=:| |$)", re.DOTALL)
_FACTOR = re.compile(r"((?:`[^`]*`|\([^()]*\)|[^:\[])+)(?:\[(.*?)\](?=:|$))?(?::|$)", re.DOTALL)
_COLUMN = re.compile(r"`([^`]*)`|\b([^\W\d][\w.]*+)(?!\()")
_ATT = re.compile(r"att by (event_time|cohort)=(.*)")


def factors(term: str) -> list[tuple[str, str | None]]:
    """Each factor of an interaction, with its level."""
    found = list(_FACTOR.finditer(term))
    whole = "".join(one[0] for one in found) == term
    return [(one[1], one[2]) for one in found] if whole and found else [(term, None)]


def _spellings(term: str) -> set[str]:
    """All that `keep` may call a term: itself, its factors, and the columns in them."""
    if term == INTERCEPT:
        return {term, "Intercept", "Constant"}
    if _ATT.fullmatch(term):
        return {term}
    names = [name for name, _ in factors(term)]
    inside = (quoted or bare for name in names if "(" in name or "`" in name for quoted, bare in _COLUMN.findall(name))
    return {term, ":".join(names), *names, *inside}


def matches_some(pattern: str, terms: Iterable[str]) -> bool:
    return any(fits_pattern(pattern, name) for term in terms for name in _spellings(term))


def matching(patterns: Iterable[str], terms: Collection[str], key: str, also: Iterable[str] = ()) -> list[str]:
    """In the patterns' order. A pattern must match some term, if only one of `also`."""
    spellings = {term: _spellings(term) for term in (*terms, *also)}
    chosen: list[str] = []
    for pattern in patterns:
        found = [term for term, names in spellings.items() if any(fits_pattern(pattern, name) for name in names)]
        if not found:
            raise SpecError(f"`{key}` names {pattern!r}, which matches no term. {suggestion(pattern, list(terms))}")
        chosen += found
    return [term for term in dict.fromkeys(chosen) if term in terms]


def in_order(terms: Iterable[str]) -> list[str]:
    """Of several models: the effects on the treated come first, and their event times in order."""

    def place(term: str) -> tuple[int, int]:
        if by := _ATT.fullmatch(term):
            return (2, 0) if by[1] == "cohort" else (1, int(by[2]))
        return 0 if term == "att" else 3, 0

    terms = list(terms)
    return sorted(terms, key=place) if any(map(_ATT.fullmatch, terms)) else terms


def long_categories(terms: Collection[str], spared: Collection[str] = ()) -> dict[str, list[str]]:
    """The terms to fold away, by category. None are if nothing else would be left to see."""
    groups: dict[str, list[str]] = {}
    for term in terms:
        if term not in spared and (category := _LEVEL.sub("", term)) != term:
            groups.setdefault(category, []).append(term)
    long = {category: members for category, members in groups.items() if len(members) > MOST_LEVELS}
    return long if sum(map(len, long.values())) + (INTERCEPT in terms) < len(terms) else {}


class Labels:
    def __init__(self, labels: Mapping[str, str]) -> None:
        self.labels = labels

    @classmethod
    def of(cls, record: RunRecord) -> "Labels":
        return cls({**record.data_details.get("variable_labels", {}), **(record.spec.get("labels") or {})})

    def exact(self, name: str) -> str:
        return self.labels.get(name) or name

    def _factor(self, name: str) -> str:
        if name in self.labels or not ("(" in name or "`" in name):
            return self.exact(name)
        return _COLUMN.sub(lambda found: self.labels.get(found[1] or found[2]) or found[0], name)

    def term(self, term: str) -> str:
        """With the brackets and colons of the exact name."""
        parts = (self._factor(name) + ("" if level is None else f"[{level}]") for name, level in factors(term))
        return self.labels.get(term) or ":".join(parts)

    def in_print(self, term: str) -> str:
        """As a journal would have it."""
        if self.labels.get(term) or term in (INTERCEPT, "att"):
            return self.labels.get(term) or ("ATT" if term == "att" else "Constant")
        if by := _ATT.fullmatch(term):
            return f"{self.in_print('att')}, {by[1].replace('_', ' ')} {by[2]}"
        return " × ".join(
            self._factor(name)
            if level is None
            else self.labels.get(f"{name}[{level}]") or f"{self._factor(name)} = {level}"
            for name, level in factors(term)
        )


def distinct(names: Iterable[str], label: Callable[[str], str]) -> dict[str, str]:
    """Each name's label. Names that share one are told apart."""
    labels = {name: label(name) for name in names}
    counts = Counter(labels.values())
    return {name: text if counts[text] == 1 or text == name else f"{text} ({name})" for name, text in labels.items()}


def _labelled_figures(figures: dict[str, Any], term: Callable[[str], str]) -> dict[str, Any]:
    studies = [
        study
        | {"label": term(study["label"]), "variable": term(study["variable"])}
        | {"terms": {level: term(name) for level, name in study["terms"].items()}}
        for study in figures.get("event_studies", ())
    ]
    did = figures.get("did") and figures["did"] | {k: [*map(term, figures["did"][k])] for k in ("cells", "controls")}
    return figures | {"event_studies": studies, "did": did}


def labelled(record: RunRecord) -> RunRecord:
    """The record as people read it."""
    labels = Labels.of(record)
    if not labels.labels:
        return record
    names = distinct((model.name for model in record.models), labels.exact)
    used = (
        name for m in record.models for name in (*m.coefficients, *(one.variable for one in m.effects if one.variable))
    )
    terms = distinct(used, labels.term)

    def term(name: str) -> str:
        return terms.get(name) or labels.term(name)

    def relabel(model: ModelResult) -> ModelResult:
        def keyed(values: Mapping[str, Any]) -> dict[str, Any]:
            return {term(name): value for name, value in values.items()}

        def cells(row: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(terms.get(cell, cell) if isinstance(cell, str) else cell for cell in row)

        return replace(
            model,
            name=names[model.name],
            outcome=labels.term(model.outcome),
            coefficients=keyed(model.coefficients),
            ratios=keyed(model.ratios),
            effects=tuple(replace(one, variable=term(one.variable)) for one in model.effects),
            curves=tuple(replace(one, variable=term(one.variable)) for one in model.curves),
            tables=tuple(replace(one, rows=tuple(map(cells, one.rows))) for one in model.tables),
            groups={label: model.groups[key] for key, label in distinct(model.groups, labels.term).items()},
            figures=_labelled_figures(model.figures, term),
        )

    return replace(record, models=tuple(map(relabel, record.models)))
