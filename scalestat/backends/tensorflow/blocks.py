"""A block as a device takes it: padded to one of a few shapes, and laid out in one flat buffer for each type."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalestat.engine import WIDE, Block
from scalestat.engine.compile import integer_kernel

# TensorFlow keeps int32 tensors in host memory, and would copy them to a GPU in every pass. So whole numbers are
# stored as the same bits under another type, and are int32 again in every view.
WHOLE = "uint32"
TYPES = ("float64", "float32", WHOLE, "uint8")
BITMAP_COLUMNS = 192  # up to here a row's indicators are bits; past it they are listed, and never expanded
LEAST_ROWS = 1024
EXACT_COUNTS = ("slot", "states")  # these shape the conditional likelihood's tables, and are few already


@dataclass(frozen=True)
class Shape:
    """All that a graph knows of a block before it runs."""

    rows: int
    width: int
    counts: tuple[tuple[str, int], ...]
    fields: tuple[tuple[str, str, tuple[int, ...]], ...]  # name, type and dimensions, in the buffers' order

    def length(self, kind: str) -> int:
        return sum(math.prod(dimensions) for _, other, dimensions in self.fields if other == kind)

    @property
    def nbytes(self) -> int:
        return sum(self.length(kind) * np.dtype(kind).itemsize for kind in TYPES)

    def views(
        self, buffers: tuple[Any, ...], reshape: Callable[..., Any], bitcast: Callable[..., Any]
    ) -> dict[str, Any]:
        found, filled = {}, dict.fromkeys(TYPES, 0)
        for name, kind, dimensions in self.fields:
            start, filled[kind] = filled[kind], filled[kind] + math.prod(dimensions)
            run = buffers[TYPES.index(kind)][start : filled[kind]]
            found[name] = reshape(bitcast(run, "int32") if kind == WHOLE else run, dimensions)
        return found


@dataclass(frozen=True)
class Packed:
    shape: Shape
    buffers: tuple[Any, ...]  # one for each of TYPES: NumPy's on the host, tensors on a device

    @property
    def nbytes(self) -> int:
        return self.shape.nbytes


def _power_of_two(size: int) -> int:
    return 1 << max(size - 1, 0).bit_length()


def padded_size(size: int) -> int:
    """Each size costs a compilation, so the steps are coarse where idle rows are cheap, and finer above."""
    top = _power_of_two(size)
    if top <= 16 * LEAST_ROWS:
        return next(rung * LEAST_ROWS for rung in (1, 4, 8, 16) if rung * LEAST_ROWS >= size)
    return top * 3 // 4 if size <= top * 3 // 4 else top


def _type(values: np.ndarray) -> str:
    if values.dtype.kind == "f":
        return values.dtype.name
    return "uint8" if values.itemsize == 1 and values.min() >= 0 else WHOLE


def _shape(block: Block, rows: int) -> Shape:
    split = block.dense.shape[1]
    fields: list[tuple[str, str, tuple[int, ...]]] = [(":dense", block.dense.dtype.name, (rows, split))]
    if block.width - split <= BITMAP_COLUMNS and block.width <= WIDE:
        fields.append((":bits", "uint8", (rows, -(-(block.width - split) // 8))))
    else:
        entries = _power_of_two(max(len(block.indices) + 1, rows))
        fields += [(name, WHOLE, (entries,)) for name in (":columns", ":owners", ":order")]
        fields.append((":starts", WHOLE, (rows + 1,)))
    names = sorted(name for name in block.values if not name.startswith("id:"))
    fields += [(name, _type(block.values[name]), (rows,)) for name in names]
    least = 1 if "slot" in block.counts else rows // 16
    counts = {
        name: count if name in EXACT_COUNTS else max(_power_of_two(count), least)
        for name, count in block.counts.items()
    }
    return Shape(rows, block.width, tuple(sorted(counts.items())), (*fields, (":size", WHOLE, ())))


@integer_kernel
def _set_bits(starts: np.ndarray, indices: np.ndarray, places: np.ndarray, masks: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(starts) - 1):
        for position in range(starts[row], starts[row + 1]):
            out[row, places[indices[position]]] |= masks[indices[position]]


def _fill_bits(block: Block, bits: np.ndarray) -> None:
    bits[:] = 0
    if len(block.indices):
        at = np.maximum(np.arange(block.width) - block.dense.shape[1], 0)
        _set_bits(block.starts, block.indices, (at // 8).astype(np.uint16), (1 << at % 8).astype(np.uint8), bits)
        bits[block.size :] = bits[block.size - 1]


def _fill_entries(block: Block, views: dict[str, np.ndarray]) -> None:
    """`order` puts first the entries with the most followers in their row, so that pairs are found without waste."""
    count, lengths = len(block.indices), np.diff(block.starts)
    followers = (np.repeat(block.starts[1:], lengths) - np.arange(count, dtype=np.int32)).astype(np.uint16)
    for name, values, filler in (
        (":columns", block.indices, 0),
        (":owners", np.repeat(np.arange(block.size, dtype=np.int32), lengths), -1),
        (":order", np.argsort(~followers, kind="stable"), count),
        (":starts", block.starts, count),
    ):
        views[name][: len(values)], views[name][len(values) :] = values, filler


def pack_block(block: Block, rows: int | None = None) -> Packed:
    """Rows past the block's own repeat its last one, so they are finite wherever it is."""
    shape = _shape(block, rows or padded_size(block.size))
    buffers = tuple(np.empty(shape.length(kind), kind) for kind in TYPES)
    views = shape.views(buffers, np.reshape, np.ndarray.view)
    views[":size"][...] = block.size
    for name, values in {":dense": block.dense, **block.values}.items():
        if name in views:
            views[name][: block.size], views[name][block.size :] = values, values[-1]
    if ":bits" in views:
        _fill_bits(block, views[":bits"])
    else:
        _fill_entries(block, views)
    return Packed(shape, buffers)
