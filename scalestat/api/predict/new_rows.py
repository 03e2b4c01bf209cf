"""New rows, typed as those of the fit were. Their own cells cannot tell: a few text ids may look like numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from scalestat.api.reading import evidence_of, glimpse
from scalestat.errors import DataError
from scalestat.output.saved.reader import Record
from scalestat.sources.arrow import from_numpy, one_chunk, to_numpy, valid
from scalestat.sources.endless import finite
from scalestat.sources.frame import Frame
from scalestat.sources.load import Typing
from scalestat.sources.source import Notation, RawBatch, Source
from scalestat.sources.typing import cells
from scalestat.sources.typing.convert import declared_kind
from scalestat.sources.typing.evidence import Evidence, Reading, decide
from scalestat.spec.expression import COMPARISONS, names_in, parse_expression, walk
from scalestat.spec.formula import parse_formula

NO_SUCH_ID = np.iinfo(np.int64).min
_MARK = "where the decimal mark is unclear. Give it with --set data.csv.decimal=..."
_ORDER = "where the order of day and month is unclear. Give it with --set data.csv.date_format=..."
_STRAY = "but in the fit it held {}. Correct that, or list it with --set data.csv.na=... if it means missing."
_STRAYS = {
    "number": ("numbers", ("text", "date")),
    "boolean": ("true and false", ("text", "date", "plural", "fraction")),
    "date": ("dates", ("text", "number", "boolean")),
}


@dataclass(frozen=True)
class NewRows:
    """From a raw batch to a frame."""

    typing: Typing
    faults: dict[str, dict[str, str]]  # for each column, the traits of cells that cannot be read, and why
    whole_ids: tuple[str, ...]  # read as text first, since a cell that is no whole number is just an unseen id

    def __call__(self, batch: RawBatch) -> Frame:
        frame = finite(self.typing(batch))
        for name, faults in self.faults.items():
            traits = evidence_of(frame, name).traits
            for trait in (trait for trait in faults if trait in traits):
                raise DataError(f"Column {name!r} has {traits[trait]}, {faults[trait]}")
        table = frame.table
        for name in self.whole_ids:
            ids = _whole_numbers(one_chunk(table[name]), batch.notation or self.typing.notation)
            table = table.set_column(table.column_names.index(name), name, ids)
        return replace(frame, table=table)


def _whole_numbers(array: pa.DictionaryArray, notation: Notation) -> pa.Array:
    words = array.dictionary
    try:
        numbers = words.cast(pa.int64())
        values = to_numpy(numbers) if numbers.cast(words.type).equals(words) else None
    except pa.ArrowInvalid:
        values = None
    if values is None:
        values = np.array([_whole_number(word, notation) for word in words.to_pylist()], np.int64)
    return from_numpy(np.append(values, 0).take(to_numpy(array)), valid(array))


def _whole_number(word: str, notation: Notation) -> int:
    cell = cells.parse(word, notation)
    if cell.family != cells.NUMBER or any(trait.startswith("padded") for trait in cell.traits):
        return NO_SUCH_ID
    return cell.value if isinstance(cell.value, int) else NO_SUCH_ID


def new_rows(
    record: Record, kinds: Mapping[str, Any], columns: Sequence[str], source: Source, head: RawBatch
) -> NewRows:
    readings, faults, whole_ids = {}, {}, []
    for name in columns:
        kind, stored = kinds[name], declared_kind(head.table[name].type)
        as_stored = name not in source.untyped and (stored == kind or (stored, kind) == ("integer", "number"))
        if kind == "list":
            readings[name] = Reading("list", False, False, name in source.untyped)
        elif kind == "text" and name in source.value_labels:
            readings[name] = Reading("text", True, False, untyped=True, value_labels=source.value_labels[name])
        elif as_stored and kind == "number" != stored:
            readings[name] = Reading("number", False, True, untyped=True)
        elif as_stored:
            readings[name] = Reading(kind, True, False, untyped=False, clock=kind == "date")
        elif kind in ("text", "integer"):
            readings[name] = Reading("text", True, False, untyped=True, wordy=True)
            whole_ids += [name] * (kind == "integer")
        else:
            reading = Reading(kind, False, True, untyped=True, clock=kind == "date")
            readings[name], faults[name] = _settled(record, name, reading, glimpse(head, source, name, reading))
    for name in _read_as_shown(record) & readings.keys():
        readings[name] = replace(readings[name], shown=True)
    return NewRows(Typing(readings, source.notation, None, tuple(columns)), faults, tuple(whole_ids))


def _read_as_shown(record: Record) -> set[str]:
    """The columns that are compared, or whose levels single precision does not hold."""
    formula = parse_formula(record.formula, record.dot)
    nodes = [factor.node for factor in (formula.outcome, *formula.factors)]
    nodes += [parse_expression(record.offset, "offset")] if record.offset and record.offset not in record.kinds else []
    tests = (part for node in nodes for part in walk(node) if getattr(part, "function", "") in (*COMPARISONS, "in"))
    levels = {
        name: np.array(record.levels[name], float) for name in record.levels if record.kinds.get(name) == "number"
    }
    inexact = {name for name, values in levels.items() if (values.astype(np.float32) != values).any()}
    return inexact | {name for test in tests for name in names_in(test)}


def _settled(record: Record, name: str, reading: Reading, seen: Evidence) -> tuple[Reading, dict[str, str]]:
    """Cells that can be read in two ways follow what the first rows prove, or else the data of the fit."""
    what, strays = _STRAYS[reading.kind]
    faults = dict.fromkeys(strays, _STRAY.format(what))
    if reading.kind == "date":
        orders = ("day first", "month first")
        order = next((order for order in orders if seen.has(order)), record.date_orders.get(name))
        unclear = [other for other in orders if other != order] if order else ["either order"]
        return replace(reading, month_first=order == "month first"), faults | dict.fromkeys(unclear, _ORDER)
    mark = decide(reading, seen, {}).decimal or record.decimal_marks.get(name)
    unclear = ["other mark", *([f"mark {'.' if mark == ',' else ','}"] if mark else ["either mark"])]
    return replace(reading, decimal=mark), faults | dict.fromkeys(unclear, _MARK)
