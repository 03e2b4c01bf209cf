"""One column of a batch to its kind, with the evidence for or against that kind."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalestat.errors import DataError, SpecError
from scalestat.sources.arrow import from_numpy, from_strings, is_list, is_text, narrowest, to_numpy, valid
from scalestat.sources.endless import settled
from scalestat.sources.frame import Kind, Origin
from scalestat.sources.source import Notation
from scalestat.sources.typing import cells
from scalestat.sources.typing.cells import BOOLEAN, DATE, EXACT, FAMILIES, NUMBER
from scalestat.sources.typing.evidence import Evidence, Example, Reading
from scalestat.sources.typing.labels import with_labels
from scalestat.sources.typing.quick import parse_quickly
from scalestat.sources.typing.words import DAY, from_text

NOTHING = Evidence()
types = pa.types


def declared_kind(kind: pa.DataType) -> Kind | None:
    """The kind that a stored type stands for. None if its values must tell, or it has none."""
    if isinstance(kind, pa.BaseExtensionType):
        return "boolean" if kind.extension_name == "arrow.bool8" else declared_kind(kind.storage_type)
    if is_text(kind) or types.is_fixed_size_binary(kind) or types.is_time(kind):
        return "text"
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return declared_kind(kind.value_type)
    if types.is_decimal(kind):
        return "number" if kind.scale > 0 and kind.precision <= 15 else None
    if types.is_integer(kind):
        return None if kind == pa.uint64() else "integer"
    if types.is_floating(kind):
        return "number"
    if types.is_date(kind) or types.is_timestamp(kind):
        return "date"
    return "boolean" if types.is_boolean(kind) else "list" if is_list(kind) else None


def plain(name: str, array: pa.Array) -> pa.Array:
    """The same values in one of a few types: signed integers, floats, booleans, dates, strings or lists."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return array.storage.cast(pa.bool_()) if kind.extension_name == "arrow.bool8" else plain(name, array.storage)
    if types.is_dictionary(kind):
        usual = kind.value_type in (pa.string(), pa.large_string())
        return array if usual else plain(name, array.dictionary).take(array.indices)
    if types.is_run_end_encoded(kind):
        return plain(name, pc.run_end_decode(array))
    if kind in (pa.string(), pa.large_string()) or types.is_signed_integer(kind):
        return array
    if types.is_floating(kind):
        return from_numpy(to_numpy(array).astype(np.float32)) if kind == pa.float16() else array
    if types.is_unsigned_integer(kind) and kind != pa.uint64():
        return array.cast(pa.from_numpy_dtype(np.dtype(f"i{kind.bit_width // 4}")))
    if types.is_decimal(kind) and declared_kind(kind):
        return array.cast(pa.string()).cast(pa.float64())  # a direct cast is not correctly rounded
    if is_text(kind) or types.is_decimal(kind) or types.is_time(kind) or kind == pa.uint64():
        try:
            return array.cast(pa.string())
        except pa.ArrowInvalid:
            raise DataError(f"Column {name!r} holds bytes that are not UTF-8 text. Store it as text.") from None
    if types.is_fixed_size_binary(kind):
        return from_strings([value and value.hex() for value in array.to_pylist()])
    if declared_kind(kind) is None and not types.is_null(kind):
        raise DataError(f"Column {name!r} has the type {kind}, which no model can use. Store it as a number or text.")
    return array


def convert(
    name: str, array: pa.Array, reading: Reading, notation: Notation, origin: Origin
) -> tuple[pa.Array, Evidence]:
    """Values that do not fit the reading come out as anything; the evidence then calls for another reading."""
    if reading.value_labels:
        return _labelled(name, array, reading, notation, origin)
    typed, seen = _convert(name, array, reading, notation, origin)
    if types.is_dictionary(array.type) and array.type.ordered and is_text(array.type):
        levels = [str(level).strip() for level in array.dictionary.drop_null().to_pylist()]
        if levels and levels[0] != min(levels):
            seen += Evidence(traits={"ordered": Example(levels[0], origin, 0)})
    return _as_shown(typed) if reading.shown and typed.type == pa.float32() else typed, seen


def _labelled(
    name: str, array: pa.Array, reading: Reading, notation: Notation, origin: Origin
) -> tuple[pa.Array, Evidence]:
    """The evidence is that of the codes, whichever way they are read."""
    words, bare = with_labels(plain(name, array), reading.value_labels or {}, origin)
    kind = "integer" if reading.kind == "text" and reading.untyped else reading.kind
    typed, seen = convert(name, array, dataclasses.replace(reading, kind=kind, value_labels=None), notation, origin)
    if reading.kind == "text":
        typed = from_text(words, Reading("text", True, False, untyped=False), Notation(na=()), origin)[0]
    return typed, seen + bare


def _as_shown(array: pa.Array) -> pa.Array:
    """So that a stored 0.2 equals a written 0.2. Whole numbers keep every digit."""
    coded = array.dictionary_encode()
    exact, shown = to_numpy(coded.dictionary), to_numpy(coded.dictionary.cast(pa.string()).cast(pa.float64()))
    return from_numpy(np.where(exact == np.rint(exact), exact, shown)).take(coded.indices)


def _convert(
    name: str, array: pa.Array, reading: Reading, notation: Notation, origin: Origin
) -> tuple[pa.Array, Evidence]:
    stored = array.type
    array = settled(name, plain(name, array))
    if is_list(array.type):
        raise SpecError(f"Column {name!r} holds lists. Use it as set({name}), or leave it out.")
    codes = cells.missing_numbers(notation) if reading.untyped else ()
    if types.is_null(array.type):
        return from_text(array.cast(pa.string()), reading, notation, origin)
    if not is_text(array.type):
        if types.is_dictionary(stored) and not reading.untyped and reading.kind != "date":
            return array, Evidence(traits={"category": Example("", origin, 0)})
        return _from_values(array, reading, codes, origin)
    notation = notation if is_text(stored) else Notation(na=())  # digits that `plain` wrote
    quick = parse_quickly(array, reading, notation, origin) if reading.untyped else None
    if quick is None:
        return from_text(array, reading, notation, origin)
    array, seen = _from_values(quick[0], reading, codes, origin)
    return array, quick[1] + seen


def _from_values(
    array: pa.Array, reading: Reading, codes: tuple[float, ...], origin: Origin
) -> tuple[pa.Array, Evidence]:
    kind = declared_kind(array.type)
    if codes and kind in ("number", "integer"):
        values = to_numpy(array)
        array = from_numpy(values, valid(array) & ~np.isin(values, codes))
    if kind == reading.kind == "date":
        return _dates(array, reading, origin)
    if not reading.untyped:
        return array, _rounded_ids(array, origin) if reading.label and kind == "number" else NOTHING
    if kind in ("number", "integer") and reading.kind in ("number", "integer"):
        return _numbers(array, reading, origin)
    if kind == reading.kind == "boolean":
        return array, _counted(BOOLEAN, array, origin, ["boolean"])
    if kind == "number":
        array = from_numpy(to_numpy(array), ~np.isnan(to_numpy(array)))
    return from_text(array.cast(pa.string()), reading, Notation(na=()), origin)


def _rounded_ids(array: pa.Array, origin: Origin) -> Evidence:
    values = to_numpy(array)
    beyond = np.flatnonzero(np.abs(values) >= 2 / np.finfo(values.dtype).eps)
    examples = [Example(str(values[row]), origin, row) for row in beyond[:1].tolist()]
    return Evidence(traits={"rounded": examples[0]}) if examples else NOTHING


def _counted(family: int, array: pa.Array, origin: Origin, traits: list[str]) -> Evidence:
    count = len(array) - array.null_count
    if not count:
        return NOTHING
    position = int(valid(array).argmax()) if array.null_count else 0
    shown = array.slice(position, 1).cast(pa.string())[0].as_py() if family == DATE else str(array[position].as_py())
    counts = tuple(count * (family == other) for other in range(FAMILIES))
    return Evidence(counts, dict.fromkeys(traits, Example(shown, origin, position)))


def _numbers(array: pa.Array, reading: Reading, origin: Origin) -> tuple[pa.Array, Evidence]:
    if types.is_floating(array.type) and reading.kind == "number":  # a fraction has been seen already
        return array, _counted(NUMBER, array, origin, ["number", "fraction"])
    values, present = to_numpy(array), valid(array) if array.null_count else None
    if values.dtype.kind == "f" and np.isnan(values).any():
        present = ~np.isnan(values)
        array = from_numpy(values, present)
    seen = values if present is None else values[present]
    low, high = (seen.min().item(), seen.max().item()) if len(seen) else (0, 0)
    big = max(-low, high) >= EXACT
    if values.dtype.kind == "f" and (big or not (np.rint(seen) == seen).all()):
        return from_numpy(np.zeros(len(values), np.int8)), _counted(NUMBER, array, origin, ["number", "fraction"])
    traits = ["number", "places 0", f"digits {len(str(max(int(low), 0)))}"]
    traits += ["big"] * big + ["plural"] * (low < 0 or high > 1)
    with np.errstate(invalid="ignore"):
        values = values.astype(np.float64 if reading.kind == "number" else narrowest(int(low), int(high)), copy=False)
    return from_numpy(values, present), _counted(NUMBER, array, origin, traits)


def _dates(array: pa.Array, reading: Reading, origin: Origin) -> tuple[pa.Array, Evidence]:
    traits = ["date"]
    if types.is_timestamp(array.type):
        traits += ["zone"] * (array.type.tz not in (None, "UTC", "Etc/UTC", "+00:00"))
        array = array.view(pa.timestamp(array.type.unit)).cast(pa.timestamp("us"), safe=False)
        traits += ["clock"] * bool((to_numpy(array) % DAY).any())
    wanted = pa.timestamp("us") if reading.clock else pa.date32()
    return array.cast(wanted, safe=False), _counted(DATE, array, origin, traits)
