"""Ids of one or several columns: their hashes, order and distinct values. Nothing passes through floats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scalestat.design.id_ranges import IdRanges
from scalestat.engine import Values, lazy
from scalestat.errors import DataError
from scalestat.spec.formula import Key

Ids = Sequence[np.ndarray]  # the columns of one id
SKETCH_SIZE = 2048
TABLE_CELLS = 2**21  # whole-number ids within this many values are looked up in a table, and never hashed


class Box(NamedTuple):
    """The ranges of the columns of a whole-number id."""

    lows: tuple[int, ...]
    shape: tuple[int, ...]

    @staticmethod
    def around(ids: Ids, most: int) -> "Box | None":
        """None unless the ids are whole numbers whose ranges span at most `most` cells."""
        if not len(ids[0]) or any(column.dtype != np.int64 for column in ids):
            return None
        lows = tuple(int(column.min()) for column in ids)
        shape = tuple(int(column.max()) - low + 1 for column, low in zip(ids, lows, strict=True))
        return Box(lows, shape) if math.prod(shape) <= most else None

    def cells(self, ids: Ids) -> np.ndarray:
        """Each id's place, in the order in which ids sort."""
        cells = ids[0] - self.lows[0]
        for column, low, size in zip(ids[1:], self.lows[1:], self.shape[1:], strict=True):
            cells *= size
            cells += column - low
        return cells


def ids_of(values: Values, key: Key) -> list[np.ndarray]:
    return [values[f"id:{column}"] for column in key]


def scramble(bits: np.ndarray) -> np.ndarray:
    """A one-to-one mix of 64 bits, with the constants of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hash_ids(ids: Ids, seed: int = 0) -> np.ndarray:
    """The same in every block and process, however wide a block stores its text."""
    state = np.full(len(ids[0]), 0x9E3779B97F4A7C15 + seed, np.uint64)
    for column in ids:
        if column.dtype.kind != "S":
            state = scramble(state ^ column.view(np.uint64))
            continue
        words = -(-column.itemsize // 8)
        for word in column.astype(f"S{8 * words}").view(np.uint64).reshape(len(column), words).T:
            state = np.where(word != 0, scramble(state ^ word), state)
        state = scramble(state + np.uint64(1))
    return state


def sort_ids(ids: Ids) -> np.ndarray:
    """The stable order: numbers by value, text by code point, the first column first."""
    if len(ids[0]) < 2**31 and (box := Box.around(ids, 2**32)):
        packed = box.cells(ids) << 31 | np.arange(len(ids[0]))  # sorting numbers is far quicker than ranking them
        packed.sort()
        return packed & (2**31 - 1)
    return np.lexsort(ids[::-1])


def changes(ids: Ids) -> np.ndarray:
    """Of sorted ids, which rows begin a new one."""
    begins = np.zeros(len(ids[0]), bool)
    begins[:1] = True
    for column in ids:
        begins[1:] |= column[1:] != column[:-1]
    return begins


def number_ids(ids: Ids) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rank among the distinct ids, and one row of each."""
    if box := Box.around(ids, 4 * len(ids[0])):
        cells, rows = box.cells(ids), np.full(math.prod(box.shape), -1)
        rows[cells] = np.arange(len(cells))
        return (np.cumsum(rows >= 0, dtype=np.int32) - np.int32(1)).take(cells), rows[rows >= 0]
    order = np.argsort(ids[0]) if len(ids) == 1 else sort_ids(ids)
    begins = changes([column[order] for column in ids])
    codes = np.empty(len(order), np.int32)
    codes[order] = np.cumsum(begins) - 1
    return codes, order[begins]


def at_most(ids: Ids, bound: Sequence[Any]) -> np.ndarray:
    """Which ids sort no later than `bound`."""
    result = ids[-1] <= bound[-1]
    for column, limit in zip(ids[-2::-1], bound[-2::-1], strict=True):
        result = (column < limit) | ((column == limit) & result)
    return result


@dataclass(frozen=True)
class Distinct:
    """Distinct ids in the order of their hashes: all, or the first `limit`, which are a uniform sample."""

    hashes: np.ndarray
    ids: tuple[np.ndarray, ...]
    limit: int | None = None

    @staticmethod
    def of(ids: Ids, limit: int | None = None, hashes: np.ndarray | None = None) -> "Distinct":
        hashes = hash_ids(ids) if hashes is None else hashes
        order = np.argsort(hashes)
        begins = changes([hashes[order]])
        if limit is None and (changes([column[order] for column in ids]) != begins).any():
            raise DataError("Two ids of a fixed effect share a 64-bit hash, a rare accident. Renumber that column.")
        rows = order[begins][:limit]
        return Distinct(hashes[rows], tuple(column[rows] for column in ids), limit)

    def distinct(self, limit: int | None) -> "Distinct":
        return self

    def __add__(self, other: "Distinct | IdTable") -> "Distinct":
        other = other.distinct(self.limit)
        new = np.ones(len(other.hashes), bool)
        if len(self.hashes):
            at = self.find(other.hashes)
            for mine, theirs in zip(self.ids, other.ids, strict=True):
                new &= mine[at] == theirs
            new = ~new
        if not new.any():
            return self
        ids = [np.concatenate([mine, theirs[new]]) for mine, theirs in zip(self.ids, other.ids, strict=True)]
        return Distinct.of(ids, self.limit, np.concatenate([self.hashes, other.hashes[new]]))

    def find(self, hashes: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(self.hashes, hashes), len(self.hashes) - 1)

    @lazy
    def _table(self) -> tuple[Box, np.ndarray] | None:
        if not (box := Box.around(self.ids, max(TABLE_CELLS, 8 * len(self.hashes)))):
            return None
        table = np.zeros(math.prod(box.shape), np.int32)
        table[box.cells(self.ids)] = np.arange(len(self.hashes))
        return box, table

    def locate(self, ids: Ids) -> np.ndarray:
        """The position of each of these ids. One that is not known gets an arbitrary position."""
        if self._table and all(column.dtype == np.int64 for column in ids):
            box, table = self._table
            return table.take(box.cells(ids), mode="clip")
        hashes = hash_ids(ids)
        order = np.argsort(hashes)  # searching in order stays in the cache
        positions = np.empty(len(order), np.int32)
        positions[order] = self.find(hashes[order])
        return positions

    @property
    def count(self) -> float:
        """Exact below the limit; above it, estimated from how densely the smallest hashes lie."""
        size = len(self.hashes)
        return size if size != self.limit else (size - 1) * 2.0**64 / float(self.hashes[-1])


@dataclass(frozen=True)
class IdTable:
    """Which ids of a narrow range occur. A sum that outgrows `TABLE_CELLS` becomes a `Distinct`."""

    lows: tuple[int, ...]
    seen: np.ndarray  # one axis for each column
    limit: int | None

    def distinct(self, limit: int | None) -> Distinct:
        return Distinct.of([places + low for places, low in zip(self.seen.nonzero(), self.lows, strict=True)], limit)

    def __add__(self, other: "Distinct | IdTable") -> "Distinct | IdTable":
        if isinstance(other, IdTable):
            corners = [np.add(one.lows, end) for one in (self, other) for end in (0, np.subtract(one.seen.shape, 1))]
            if box := Box.around(list(np.array(corners).T), TABLE_CELLS):
                seen = np.zeros(box.shape, bool)
                for one in (self, other):
                    starts = np.subtract(one.lows, box.lows)
                    seen[tuple(map(slice, starts, starts + one.seen.shape))] |= one.seen
                return IdTable(box.lows, seen, self.limit)
        return self.distinct(self.limit) + other

    @property
    def count(self) -> float:
        return int(np.count_nonzero(self.seen))


def seen_ids(ids: Ids, limit: int | None = None) -> Distinct | IdTable:
    """The distinct ids, in the form that is cheapest to add up."""
    if box := Box.around(ids, TABLE_CELLS):
        seen = np.zeros(box.shape, bool)
        seen.reshape(-1)[box.cells(ids)] = True
        return IdTable(box.lows, seen, limit)
    runs = np.flatnonzero(changes(ids))
    return Distinct.of([column.take(runs) for column in ids], limit)


@dataclass(frozen=True)
class Order:
    """Whether ids never fall, so that each group's rows lie together."""

    rising: bool
    first: tuple[Any, ...]
    last: tuple[Any, ...]
    ranges: IdRanges  # of the first column

    @staticmethod
    def of(ids: Ids) -> "Order":
        def rises(stop: int) -> bool:
            return bool(at_most([one[: stop - 1] for one in ids], [one[1:stop] for one in ids]).all())

        size = len(ids[0])
        first, last = (tuple(column[row].item() for column in ids) for row in (0, -1))
        return Order(rises(min(size, 1000)) and rises(size), first, last, IdRanges.of(ids[0]))

    def __add__(self, other: "Order") -> "Order":
        rising = self.rising and other.rising and self.last <= other.first
        return Order(rising, self.first, other.last, self.ranges + other.ranges)
