"""What one pass tells of every column: its kind, moments and values, and the outcome's mean along it."""

import functools
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from scalestat.api.reading import evidence_of, glimpse
from scalestat.backends.base import Backend
from scalestat.commands.tally import Tally
from scalestat.design.columns import Columns, code_values, label_text
from scalestat.design.sample import EstimationSample
from scalestat.design.statistics import Moments, column_statistics
from scalestat.design.terms import Design, Support, make_design
from scalestat.errors import DataError, EstimationError, ScalestatError, SpecError
from scalestat.estimators.checks import check_outcome
from scalestat.progress import log
from scalestat.sources.arrow import one_chunk, to_numpy
from scalestat.sources.endless import finite
from scalestat.sources.frame import Frame, Kind
from scalestat.sources.load import Typing
from scalestat.sources.source import RawBatch, Source
from scalestat.sources.typing.cells import NUMBER
from scalestat.sources.typing.convert import NOTHING, declared_kind
from scalestat.sources.typing.evidence import MOSTLY, Evidence, Reading, check, decide, remarks
from scalestat.spec.expression import Name
from scalestat.spec.formula import Factor, Formula
from scalestat.spec.needs import Needs, Request, require_columns
from scalestat.spec.schema import ModelSpec

SMALL_ROWS = 200_000  # up to about this many, every value is kept
KEPT_VALUES = 4_096


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind | None  # None if no model can use it
    present: int = 0
    zeros: int = 0
    infinite: int = 0
    moments: Moments | None = None  # of the finite values; dates count days
    tally: Tally | None = None  # of the finite values, the levels or the items; dates count microseconds
    evidence: Evidence = NOTHING
    fault: str = ""  # why a fit would refuse it
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Profile:
    name: str
    rows: int
    columns: list[Column]
    details: dict[str, Any]
    notes: list[str]
    event: str | None


def profile(backend: Backend, source: Source, outcome: str | None, event: str | None, by_outcome: bool) -> Profile:
    """If `by_outcome` is false, an outcome whose event is unclear is left out in place of being refused."""
    event = event and unicodedata.normalize("NFC", event)
    require_columns(filter(None, [outcome]), source.columns, "--outcome")
    if (head := source.head(source.columns)) is None:
        raise DataError(f"{source.name} has no rows. Check that it is the right input and was written in full.")
    readings, first, unusable = _guess(head, source)
    if outcome and (outcome in unusable or readings[outcome].kind in ("date", "list")):
        raise SpecError(f"The outcome {outcome!r} holds neither numbers nor categories. Choose another --outcome.")
    log.info(f"Reading {source.name}", extra={"step": "read"})
    for _ in range(2):  # again only if the first rows misled about a column's kind
        design = _outcome_design(outcome, readings[outcome].kind, event) if outcome else None
        total = _one_pass(backend, source, readings, design)
        seen = {name: first[name] + total["columns"][name]["evidence"] for name in readings}
        final = {name: _decide(reading, seen[name], seen) for name, reading in readings.items()}
        if final == readings:
            break
        readings = final
    source.check_unchanged()
    columns = [
        Column(name, None, fault=unusable[name])
        if name in unusable
        else _column(name, readings[name], {**total["columns"][name], "evidence": seen[name]}, seen)
        for name in source.columns
    ]
    event = _event(design, total["outcome"], source.name) if design and (by_outcome or event) else None
    notes = [*source.notes(source.columns), *total["notes"]]
    return Profile(source.name, total["rows"], columns, source.details(), notes, event)


def _guess(head: RawBatch, source: Source) -> tuple[dict[str, Reading], dict[str, Evidence], dict[str, str]]:
    """Also returns the traits of the first rows, which quick parsers do not report again, and the unusable columns."""
    readings, seen, unusable = {}, {}, {}
    for name in source.columns:
        stored = declared_kind(head.table[name].type)
        untyped = stored is None or name in source.untyped
        reading = Reading(stored if stored and (stored == "list" or not untyped) else "integer", False, True, untyped)
        reading = replace(reading, value_labels=source.value_labels.get(name))
        try:
            readings[name], seen[name] = reading, glimpse(head, source, name, reading)
        except ScalestatError as problem:
            unusable[name] = str(problem)
    readings = {name: _decide(reading, seen[name], seen) for name, reading in readings.items()}
    return readings, {name: Evidence(traits=evidence.traits) for name, evidence in seen.items()}, unusable


def _decide(reading: Reading, seen: Evidence, others: dict[str, Evidence]) -> Reading:
    """Numbers with some stray text are still described as numbers, and ids that floats would merge as text."""
    decided = decide(reading, seen, others)
    if reading.untyped and seen.has("long") and seen.sizes("places") == {0}:
        return replace(decided, kind="text")
    if (
        reading.untyped
        and decided.kind == "text"
        and MOSTLY * seen.present < seen.counts[NUMBER]
        and not reading.value_labels
    ):
        return replace(decided, kind="number")
    return decided


def _outcome_design(name: str, kind: Kind, event: str | None) -> Design:
    model = ModelSpec.model_validate({"formula": "y ~ 1", "family": "gaussian", "event": event, "effects": False})
    formula = Formula(Factor(Name(name), "value", name), (), True, (), (name,), False)
    return make_design(Request(name, model, formula, None, (), Needs()), {name: kind}, "drop", Support())


def _event(design: Design, stats: Any, source: str) -> str | None:
    if stats.outcome is None:
        raise DataError(f"{source}: the outcome {design.name!r} has no values. Choose another --outcome.")
    try:
        return check_outcome(design, stats, source)
    except EstimationError:  # a constant outcome is flagged like any constant
        return None
    except DataError as problem:
        raise DataError(str(problem).replace("`event`", "--event")) from None


def _one_pass(backend: Backend, source: Source, readings: dict[str, Reading], design: Design | None) -> dict[str, Any]:
    source.expect({name: pa.float64() for name, reading in readings.items() if reading.kind == "number"})
    typing = Typing(readings, source.notation, None, tuple(readings))
    kinds = {name: reading.kind for name, reading in readings.items()}
    limit = KEPT_VALUES if source.estimated_rows > SMALL_ROWS else 2 * SMALL_ROWS
    frames = backend.read(source, list(readings) or source.columns[:1]).map(typing).map(finite)
    return frames.reduce(functools.partial(_frame_sums, kinds=kinds, design=design, limit=limit))


def _frame_sums(frame: Frame, kinds: dict[str, Kind], design: Design | None, limit: int) -> dict[str, Any] | None:
    if not (size := frame.table.num_rows):
        return None
    sums: dict[str, Any] = {"rows": size, "notes": frame.evidence["notes"]}
    outcome = None
    if design:
        sample, outcome = EstimationSample(frame, design), np.full(size, np.nan)
        if sample.size:
            outcome[slice(None) if sample.columns.rows is None else sample.columns.rows] = sample.values["y"]
        if not design.outcome_is_labelled or len(sample.columns.coded(design.name).labels) < KEPT_VALUES:
            sums["outcome"] = column_statistics(frame, design)
        else:
            raise DataError(f"The outcome {design.name!r} has thousands of levels. Choose another --outcome.")
    return sums | {"columns": {name: _column_sums(frame, kinds, name, outcome, limit) for name in kinds}}


def _column_sums(
    frame: Frame, kinds: dict[str, Kind], name: str, outcome: np.ndarray | None, limit: int
) -> dict[str, Any]:
    columns, kind = Columns(frame, kinds), kinds[name]
    missing = columns.missing(name)
    rows = np.arange(columns.size) if missing is None else np.flatnonzero(~missing)
    sums: dict[str, Any] = {"evidence": evidence_of(frame, name), "present": len(rows)}
    if kind == "number":
        finite = np.isfinite(columns.numbers(name)[rows])
        sums["infinite"], rows = int((~finite).sum()), rows[finite]
    if not len(rows):
        return sums
    columns = columns if len(rows) == columns.size else Columns(frame, kinds, rows)
    if kind == "list":
        starts, (codes, labels) = columns.items(name)
        rows, values = np.repeat(rows, np.diff(starts)), np.array([*map(str, labels.tolist())], object)
    elif kind == "text":  # as objects, since one long text would widen every entry of a NumPy string array
        array = one_chunk(frame.table[name])
        codes, values = to_numpy(array)[rows], np.array(array.dictionary.to_pylist(), object)
    else:
        numbers, (codes, values) = columns.numbers(name), code_values(columns.ids(name))
        sums |= {"moments": Moments.of(numbers, None), "zeros": int((numbers == 0).sum())}
    if len(rows):
        sums["tally"] = Tally.of(values, codes, None if outcome is None else outcome[rows], limit)
    return sums


def _column(name: str, reading: Reading, sums: dict[str, Any], seen: dict[str, Evidence]) -> Column:
    as_fitted, fault = decide(reading, seen[name], seen), ""
    try:
        check(name, as_fitted, seen[name])
    except DataError as problem:
        fault = str(problem)
    notes = () if fault else tuple(remarks(name, as_fitted, seen[name]))
    return Column(name, reading.kind, **sums, fault=fault, notes=notes)


def labels_of(column: Column, values: Sequence[Any] | np.ndarray) -> list[str]:
    return [label_text(value, str(column.kind)) for value in np.asarray(values).tolist()]
