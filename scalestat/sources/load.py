"""From a source to typed, filtered frames: guess the kinds from the head, and read again only if that was wrong."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pyarrow as pa

from scalestat.engine import Store
from scalestat.errors import DataError, SpecError
from scalestat.sources.arrow import from_numpy, one_chunk
from scalestat.sources.endless import finite
from scalestat.sources.folding import Folded, folded, unfolded
from scalestat.sources.frame import Dataset, Frame, Kind
from scalestat.sources.source import Notation, RawBatch, Source
from scalestat.sources.typing.convert import NOTHING, convert, declared_kind
from scalestat.sources.typing.evidence import Evidence, Example, Reading, check, decide, detected, remarks
from scalestat.sources.typing.lists import to_lists
from scalestat.sources.where import (
    check_filter,
    compared_with_text,
    levels_present,
    named_levels,
    passing,
    used_as_numbers,
)
from scalestat.sources.winsorize import winsorize
from scalestat.spec.expression import Node, names_in, parse_expression
from scalestat.spec.needs import Needs, refuse_hidden_columns, require_columns
from scalestat.spec.sections.data import Data

Read = Callable[[Source, Sequence[str]], Store[RawBatch]]
GLIMPSE_ROWS = 2048
_evidence = attrgetter("evidence")
Readings = dict[str, Reading]
# From the first rows and all the frames: fewer frames that stand for them, cached, and what to say of that. Or None.
Condense = Callable[[Frame, Store[Frame]], tuple[Store[Frame], dict[str, int]] | None]


@dataclass(frozen=True)
class Typing:
    """The one function from a raw batch to a frame, whichever backend runs it."""

    readings: Readings
    notation: Notation
    where: Node | None = None
    columns: tuple[str, ...] = ()  # those that the frame keeps

    def __call__(self, batch: RawBatch) -> Frame:
        arrays, seen = {}, {}
        for name, reading in self.readings.items():
            to_kind = to_lists if reading.kind == "list" else convert
            array = one_chunk(batch.table.column(name))
            arrays[name], evidence = to_kind(name, array, reading, batch.notation or self.notation, batch.origin)
            if evidence is not NOTHING:
                seen[name] = evidence
        rows, origin = batch.table.num_rows, batch.origin
        kept = [arrays[name] for name in self.columns]
        table = pa.Table.from_arrays(kept, names=list(self.columns)) if kept else batch.table.select([])
        filtered, levels = 0, {}
        if self.where is not None:
            passes, levels = passing(self.where, arrays, rows), levels_present(self.where, arrays)
            if filtered := rows - int(np.count_nonzero(passes)):
                positions = np.flatnonzero(passes).astype(np.int32)
                table = table.take(from_numpy(positions)) if kept else table.slice(0, len(positions))
                origin = dataclasses.replace(origin, kept=positions if origin.kept is None else origin.kept[positions])
        found = {"columns": seen, "notes": dict.fromkeys(batch.notes, 1), "levels": levels}
        return Frame(table, origin, filtered, found)


def load_dataset(
    read: Read, source: Source, needs: Needs, data: Data, keep: bool, condense: Condense | None = None
) -> Dataset:
    """With `keep` the frames are cached; otherwise each use of them reads the input again."""
    where = None if data.where is None else parse_expression(data.where, "filter")
    uses = uses_of(source, needs, data, where)
    head = source.head(uses.columns or source.columns[:1])
    if head is None:
        raise DataError(f"{source.name} has no rows. Check that it is the right input and was written in full.")
    readings, glimpse = _guess(head, source, uses)

    def typed(readings: Readings, where: Node | None = None, columns: Sequence[str] = ()) -> Store[Frame]:
        source.expect(_parser_types(readings, where))
        batches = read(source, list(readings) or source.columns[:1])
        frames = batches.map(Typing(readings, source.notation, where, tuple(columns)))
        return frames.map(finite) if any(readings[name].kind == "date" for name in columns) else frames

    def condensed(readings: Readings) -> tuple[Store[Frame] | None, dict[str, int] | None]:
        start = RawBatch(head.table.slice(0, GLIMPSE_ROWS), head.origin, head.notation)
        first = Typing(readings, source.notation, None, tuple(needs.columns))
        if condense is None:
            return None, None
        with source.longer_batches():  # only their cells are kept, and each costs the same to set up
            frames = typed(readings, where, needs.columns)
        return condense(first(start), frames) or (None, None)

    fits, total = _filter_fits(where, readings), None
    frames, equal_rows = condensed(readings) if fits else (None, None)
    doubtful = {name: reading for name, reading in readings.items() if _in_doubt(reading, head, name)}
    cached: Store[Frame] | Store[Folded] | None = frames
    if frames is not None:
        total = frames.reduce(_evidence) if doubtful else None
    elif keep and fits:
        cached = stored = typed(readings, where, needs.columns).map(folded).cache()
        frames, total = stored.map(unfolded), stored.reduce(attrgetter("frame.evidence")) if doubtful else None
    elif doubtful:
        total = typed(doubtful, None).reduce(_evidence)
    seen = {name: _traits_of(glimpse[name], (total or {}).get("columns", {}).get(name)) for name in readings}
    final = {name: decide(reading, seen[name], seen) for name, reading in readings.items()}
    kinds = {name: reading.kind for name, reading in final.items()}
    if total is not None:
        source.check_unchanged()
    for name, reading in final.items():
        check(name, reading, seen[name])
    if where is not None:
        check_filter(where, kinds)
    notes = [*source.notes(uses.columns), *(total or {}).get("notes", ())]
    if final != readings or not fits:
        if cached is not None:
            cached.release()
        frames, equal_rows = condensed(final)
    keep = keep or equal_rows is not None
    if frames is None:
        frames = typed(final, where, needs.columns)
        frames = frames.map(folded).cache().map(unfolded) if keep else frames
    notes += [note for name, reading in final.items() for note in remarks(name, reading, seen[name])]
    if where is not None:
        own = {name: final[name] for name in names_in(where)}
        first = Typing(own, source.notation, where)(head)
        notes += _absent_levels(where, kinds, first, lambda: frames if keep else typed(own, where))
    details = {**source.details(), "kinds": kinds} | ({"equal_rows": equal_rows} if equal_rows else {})
    if found := {name: how for name, reading in final.items() if (how := detected(reading, seen[name]))}:
        details["columns"] = found
    dataset = Dataset(frames, {name: kinds[name] for name in needs.columns}, source.name, tuple(notes), details)
    return winsorize(dataset, data.winsorize, keep) if data.winsorize else dataset


def _absent_levels(
    where: Node, kinds: Mapping[str, Kind], first: Frame, whole: Callable[[], Store[Frame]]
) -> list[str]:
    """A misspelt level would make `!=` pass every row without a word."""
    absent = {pair for pair in named_levels(where) if kinds[pair[0]] == "text"} - first.evidence["levels"].keys()
    if absent:
        absent -= whole().reduce(_evidence)["levels"].keys()
    note = "`data.where` compares {!r} with {!r}, which no row holds. Check its spelling."
    return [note.format(*pair) for pair in sorted(absent)]


def _traits_of(head: Evidence, whole: Evidence | None) -> Evidence:
    """Quick parsers skip traits that the head has shown already, so those are added back; its rows count once."""
    return head if whole is None else dataclasses.replace(whole, traits={**whole.traits, **head.traits})


def uses_of(source: Source, needs: Needs, data: Data, where: Node | None) -> Needs:
    require_columns(needs.columns, source.columns, "the spec")
    refuse_hidden_columns(data.where, "filter", source.columns)
    require_columns(data.winsorize, source.columns, "`data.winsorize`")
    for name in sorted(needs.labels & data.winsorize.keys()):
        raise SpecError(f"`data.winsorize` names {name!r}, which serves as an id or a category. Clip a copy of it.")
    uses = needs
    if where is not None:
        require_columns(names_in(where), source.columns, "`data.where`")
        numbers = used_as_numbers(where)
        others = set(names_in(where)) - numbers - needs.sets
        named = frozenset(compared_with_text(where))
        uses |= Needs(frozenset(numbers), frozenset(others - needs.values | named & others), categories=named)
    for name in sorted(uses.sets & (uses.values | uses.labels)):
        raise SpecError(f"Column {name!r} is used in set(), so it cannot also be a regressor, an id or a number.")
    return uses


def _guess(head: RawBatch, source: Source, uses: Needs) -> tuple[Readings, dict[str, Evidence]]:
    readings = {}
    for name in uses.columns:
        stored = declared_kind(head.table[name].type)
        untyped = stored is None or name in source.untyped
        kind: Kind = "integer" if untyped or stored in (None, "list") else stored  # type: ignore[assignment]
        readings[name] = Reading(
            "list" if name in uses.sets else kind,
            name in uses.labels,
            name in uses.values,
            untyped,
            category=name in uses.categories,
            shown=name in uses.compared,
            value_labels=source.value_labels.get(name),
        )
    glimpse = RawBatch(head.table.slice(0, GLIMPSE_ROWS), head.origin, head.notation)
    found = Typing(readings, source.notation)(glimpse).evidence["columns"]
    seen = {name: found.get(name, NOTHING) for name in readings}
    readings = {name: decide(reading, seen[name], seen) for name, reading in readings.items()}
    for name in uses.sets:  # stored text is text even if the first lists are empty
        stored = head.table[name].type
        if not readings[name].untyped and declared_kind(getattr(stored, "value_type", stored)) in ("text", None):
            seen[name] = Evidence(traits={"text": Example("", head.origin, 0)})
            readings[name] = decide(readings[name], seen[name], seen)
    return readings, seen


def _in_doubt(reading: Reading, head: RawBatch, name: str) -> bool:
    """Whether rows beyond the head could change or refute the reading."""
    if reading.kind == "list":
        return reading.untyped and not reading.text_items
    timestamps = pa.types.is_timestamp(head.table[name].type) and not reading.clock
    return reading.untyped or timestamps or (reading.kind == "text" and reading.value)


def _filter_fits(where: Node | None, readings: Readings) -> bool:
    """A filter that does not fit the guess may yet fit the kinds that all rows decide."""
    if where is None:
        return True
    try:
        check_filter(where, {name: reading.kind for name, reading in readings.items()})
    except SpecError:
        return False
    return True


def _parser_types(readings: Readings, where: Node | None) -> Mapping[str, pa.DataType]:
    exact = names_in(where) if where is not None else ()
    types = {}
    for name, reading in readings.items():
        if not reading.label and (reading.kind == "number" or reading.kind == "integer" and name not in exact):
            types[name] = pa.float64()
    return types
