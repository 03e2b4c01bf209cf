"""Equal rows, counted instead of repeated. Each frame is reduced to its cells as it is read, and the cells are merged.

A linear model's outcome need not be discrete. All that it is asked is a sum of its values or of their squares within
a cell, so two values with the cell's mean and variance stand in for the rest.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from scalestat.design.ids import number_ids
from scalestat.design.units import coded_text, joined, joined_origin, plain_text
from scalestat.engine import Store
from scalestat.engine.compile import integer_kernel
from scalestat.engine.sums import add_all
from scalestat.sources.arrow import from_numpy, one_chunk, to_numpy, valid
from scalestat.sources.frame import Frame, Origin

GLANCE = 1024  # a number that is mostly distinct over this many rows is taken as continuous
TABLE_CELLS = 2**18
MERGED_ROWS = 2_000_000  # cells that meet in one place


class NotDiscrete(Exception):
    """Ends the pass at the first frame that counting would not halve."""


def _codes(array: pa.Array) -> tuple[np.ndarray, int]:
    """Small whole numbers that are equal where the values are, and a bound on them."""
    if pa.types.is_integer(array.type) and not array.null_count:
        low, high = int((values := to_numpy(array)).min()), int(values.max())
        if high - low < TABLE_CELLS:
            return values if low == 0 else values.astype(np.int64) - low, high - low + 1
    coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    return to_numpy(coded, fill=np.int32(len(coded.dictionary))), len(coded.dictionary) + (coded.null_count > 0)


@integer_kernel
def _refine_cells(cells: np.ndarray, count: np.int32, codes: np.ndarray) -> None:
    for row in range(len(cells)):
        cells[row] = cells[row] * count + codes[row]


@integer_kernel
def _count_cells(cells: np.ndarray, counts: np.ndarray, first: np.ndarray) -> None:
    for row in range(len(cells) - 1, -1, -1):
        counts[np.uint64(cells[row])] += 1
        first[np.uint64(cells[row])] = row


def _cells(arrays: Sequence[pa.Array], rows: int, most: int) -> tuple[np.ndarray, int]:
    """Each row's cell, and a bound on them."""
    cells, size = np.zeros(rows, np.int32), 1
    for array in arrays:
        codes, count = _codes(array)
        if size * count <= TABLE_CELLS:
            _refine_cells(cells, np.int32(count), codes)
            size *= count
            continue
        cells, first = number_ids([cells.astype(np.int64), codes.astype(np.int64)])
        if (size := len(first)) > most:
            raise NotDiscrete
    return cells, size


def _continuous(array: pa.Array) -> bool:
    glance = array.slice(0, GLANCE)
    return pa.types.is_floating(array.type) and len(glance.dictionary_encode().dictionary) > GLANCE // 2


def _two_values(y: np.ndarray, copies: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each cell, a low value for the larger half of its rows and a high one for the others."""
    size, rows = len(counts), np.maximum(counts, 1)
    start = np.zeros(size)
    start[cells] = y  # gaps from one of its own values leave a constant cell exact
    mean = start + np.bincount(cells, copies * (y - start[cells]), size) / rows
    spread = np.sqrt(np.bincount(cells, copies * (y - mean[cells]) ** 2, size) / rows)
    ratio = np.sqrt(np.maximum(rows // 2, 1) / (rows - rows // 2))
    return np.stack([mean - spread * ratio, mean + spread / ratio])


@dataclass(frozen=True)
class EqualRows:
    block_rows: int
    summarised: str | None = None  # an outcome of which only means and variances matter

    def _keys(self, frame: Frame) -> list[pa.Array]:
        return [one_chunk(frame.table[name]) for name in frame.table.column_names if name != self.summarised]

    def suits(self, first: Frame) -> "EqualRows | None":
        """Judged by the first rows. An outcome of 0 and 1 is counted as it is."""
        if any(map(_continuous, self._keys(first))):
            return None
        if not self.summarised:
            return self
        outcome = first.table[self.summarised]
        numeric = pa.types.is_floating(outcome.type) or pa.types.is_integer(outcome.type)
        varied = numeric and not np.isin(to_numpy(outcome, fill=0), (0, 1)).all()
        return self if varied else replace(self, summarised=None)

    def _counted(self, frame: Frame, most: int) -> Frame:
        rows, keys = frame.table.num_rows, self._keys(frame)
        if not rows:
            return replace(frame, copies=np.zeros(0))
        if self.summarised:
            y = np.asarray(to_numpy(frame.table[self.summarised]), np.float64)
            y = np.where(valid(frame.table[self.summarised]), y, np.nan)
            if not (usual := np.abs(y) < 1e150).all():  # missing and infinite values stay as they are
                keys.append(from_numpy(np.where(usual, 0, y)))
        cells, size = _cells(keys, rows, most)
        counts, first = np.zeros(size, np.int32), np.zeros(size, np.int32)
        _count_cells(cells, counts, first)
        if len(kept := np.sort(first[counts > 0])) > most:
            raise NotDiscrete
        copies = counts.astype(np.float64) if frame.copies is None else np.bincount(cells, frame.copies, size)
        own, table = cells[kept], frame.table
        if not self.summarised:
            return Frame(
                table.take(from_numpy(kept)), _origin(frame, kept), frame.filtered, frame.evidence, copies[own]
            )
        values = _two_values(
            np.where(usual, y, 0), np.ones(rows) if frame.copies is None else frame.copies, cells, copies
        )
        values, halves = (
            np.where(usual[kept], values[:, own], y[kept]),
            np.stack([np.ceil(copies / 2), copies // 2])[:, own],
        )
        used = (halves > 0).T
        kept, place = np.repeat(kept, used.sum(1)), table.column_names.index(self.summarised)
        outcome = from_numpy(values.T[used], ~np.isnan(values.T[used]))  # among integers only a null is missing
        table = table.take(from_numpy(kept)).set_column(place, self.summarised, outcome)
        return Frame(table, _origin(frame, kept), frame.filtered, frame.evidence, halves.T[used])

    def _merge(self, frames: list[Frame]) -> Iterator[Frame]:
        origin = joined_origin(frames)
        filtered, evidence = sum(frame.filtered for frame in frames), add_all(frame.evidence for frame in frames)
        copies = np.concatenate([frame.copies for frame in frames if frame.copies is not None])
        whole = self._counted(
            Frame(_joined([frame.table for frame in frames]), origin, filtered, evidence, copies), len(copies)
        )
        assert whole.copies is not None
        for start in range(0, max(len(whole.copies), 1), self.block_rows):
            rows = np.arange(start, min(start + self.block_rows, len(whole.copies)))
            own = whole.origin.kept[rows] if whole.origin.kept is not None else rows
            part = replace(origin, file_of=origin.file_of[own], row_of=origin.row_of[own])
            yield Frame(whole.table.take(from_numpy(rows)), part, filtered, evidence, whole.copies[rows])
            filtered, evidence = 0, {}

    def __call__(self, frames: Store[Frame]) -> tuple[Store[Frame], dict[str, int]] | None:
        """The cells, cached, and how many rows they stand for. None if they would be over half of those."""
        counted = frames.map(lambda one: self._counted(one, max(one.table.num_rows // 2, self.block_rows // 8)))
        try:  # neighbours are merged as they come, while their cells are in the processor's cache
            each = counted.rebatch(partial(_runs, self.block_rows), self._merge) or counted.cache()
        except NotDiscrete:
            return None
        buckets = 1 + each.reduce(_sizes)["cells"] // MERGED_ROWS

        def split(frame: Frame) -> list[tuple[int, Frame]]:
            name = f"{frame.origin.file} {frame.origin.first_row} {frame.nbytes}"
            return [(zlib.crc32(name.encode(errors="replace")) % buckets, frame)]

        merged = each.rebatch(partial(_runs, MERGED_ROWS), self._merge, consume=True)
        merged = merged or each.shuffle(split, self._merge, consume=True)
        if 2 * (sizes := merged.reduce(_sizes))["cells"] <= sizes["rows"]:
            return merged, sizes
        merged.release()
        return None


def _runs(size: int, frames: Iterator[Frame]) -> Iterator[list[Frame]]:
    run, rows = [], 0
    for frame in frames:
        run.append(frame)
        if (rows := rows + frame.table.num_rows) >= size:
            yield run
            run, rows = [], 0
    if run:
        yield run


def _sizes(frame: Frame) -> dict[str, int]:
    assert frame.copies is not None
    return {"rows": int(frame.copies.sum()), "cells": len(frame.copies)}


def _origin(frame: Frame, rows: np.ndarray) -> Origin:
    return replace(frame.origin, kept=rows if frame.origin.kept is None else frame.origin.kept[rows])


def _joined(tables: list[pa.Table]) -> pa.Table:
    """Where the frames' dictionaries are one, their text need not be spelled out."""
    if all(table.schema == tables[0].schema for table in tables):
        whole = pa.concat_tables(tables)
        return pa.Table.from_arrays([*map(one_chunk, whole.columns)], names=whole.column_names)
    return coded_text(joined([*map(plain_text, tables)]))
