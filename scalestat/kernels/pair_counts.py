"""X′X of many indicators at weight 1, arranged so that few memory accesses miss the cache.

Threads list each indicator's later partners. Several blocks' lists are then counted in one walk over a matrix of
single bytes, which carry into the total.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray, uint64

from scalestat.kernels.block import Block
from scalestat.kernels.compile import kernel
from scalestat.store import Deferred, Running

RUN_ROWS = 24_576  # listed together, within a core's cache
COPIED = 12  # partners are copied this many at a time, however few they are, which spares a mispredicted loop
BATCH, BATCH_PAIRS = 8, 40_000_000


@kernel
def _list_partners(
    starts: ndarray, indices: ndarray, fours: ndarray, counts: ndarray, edges: ndarray, out: ndarray, filled: int
) -> int:
    """`fours` and `out` hold four indices from each index on. Indicator i's list runs from edges[i] to edges[i + 1]."""
    first, size, end = uint64(starts[0]), starts[-1] - starts[0], uint64(filled)
    followers, ends = np.zeros(size + 1, np.uint16), np.zeros(len(counts) + 2, np.uint32)
    for row in range(len(starts) - 1):
        followers[uint64(starts[row]) - first] = starts[row + 1] - starts[row]
    left = 0
    for entry in range(uint64(size)):
        followers[entry] = left = max(left, int(np.int64(followers[entry]))) - 1
        ends[uint64(indices[first + entry]) + uint64(2)] += 1
    for index in range(len(counts)):
        counts[index] += ends[index + 2]
        ends[index + 2] += ends[index + 1]
    by_indicator = np.empty(size, np.uint32)
    for entry in range(uint64(size)):
        slot = uint64(indices[first + entry]) + uint64(1)
        by_indicator[ends[slot]] = entry
        ends[slot] += 1
    ends_of_entries = np.empty(size + 1, np.uint32)
    ends_of_entries[0] = end
    for place in range(size):
        source, length = first + uint64(by_indicator[place]) + uint64(1), uint64(followers[by_indicator[place]])
        for step in range(0, COPIED, 4):
            out[end + uint64(step)] = fours[source + uint64(step)]
        if length > COPIED:
            for step in range(COPIED, np.int64(length), 4):
                out[end + uint64(step)] = fours[source + uint64(step)]
        ends_of_entries[place + 1] = end = end + length
    for index in range(len(edges)):
        edges[index] = ends_of_entries[ends[index]]
    return int(np.int64(end))


@kernel
def _count(edges: tuple[ndarray, ...], partners: tuple[ndarray, ...], counts: ndarray, total: ndarray) -> None:
    for index in range(len(counts)):
        own = counts[index]
        for block in range(len(edges)):
            begins, ends, listed = edges[block][index], edges[block][index + 1], partners[block]
            for run in range(len(begins)):
                for place in range(begins[run], ends[run]):
                    partner = listed[place]
                    own[partner] = count = np.uint8(own[partner] + 1)
                    if count == 0:
                        total[index, partner] += 256


def _fours(indices: np.ndarray) -> np.ndarray:
    return np.ndarray(len(indices) - 3, np.uint64, indices, strides=2)


@dataclass(frozen=True)
class CountedGram(Deferred):
    edge: np.ndarray  # the dense columns' rows of the matrix
    edges: np.ndarray  # of the lists, by indicator and run of rows
    partners: np.ndarray
    keeps_running = True

    @staticmethod
    def of(block: Block, other_rows: np.ndarray, pairs: int) -> "CountedGram":
        """`other_rows` is `edge` without the constant's row."""
        counts, partners, filled = np.zeros(block.width), np.empty(pairs + COPIED + 4, np.uint16), 0
        counts[: len(other_rows) + 1] = [block.size, *other_rows[:, 0]]
        fours = _fours(np.append(block.indices, np.zeros(COPIED + 4, np.uint16)))
        edges = np.empty((-(-block.size // RUN_ROWS), block.width + 1), np.uint32)
        for run, own in enumerate(edges):
            starts = block.starts[run * RUN_ROWS : (run + 1) * RUN_ROWS + 1]
            filled = _list_partners(starts, block.indices, fours, counts, own, _fours(partners), filled)
        return CountedGram(np.vstack([counts, other_rows]), edges.T.copy(), partners)

    def add_to(self, total: "np.ndarray | _Counts | None") -> "_Counts":
        width = self.edge.shape[1]
        if not isinstance(total, _Counts):
            total = _Counts(np.zeros((width, width)) if total is None else total)
        total.add(self)
        return total


class _Counts(Running):
    def __init__(self, total: np.ndarray) -> None:
        self._total, self._bytes, self._waiting = total, np.zeros(total.shape, np.uint8), list[CountedGram]()

    def add(self, part: CountedGram) -> None:
        split, width = part.edge.shape
        self._total[:split] += part.edge
        self._total.reshape(-1)[split * (width + 1) :: width + 1] += part.edge[0, split:]
        self._waiting.append(part)
        if len(self._waiting) == BATCH or sum(len(one.partners) for one in self._waiting) > BATCH_PAIRS:
            self._count_waiting()

    def _count_waiting(self) -> None:
        parts, self._waiting = self._waiting, []
        lacking = BATCH - len(parts)  # Numba compiles for each length of a tuple
        edges = (*(part.edges for part in parts), *[np.zeros((len(self._bytes) + 1, 1), np.uint32)] * lacking)
        partners = (*(part.partners for part in parts), *[np.zeros(1, np.uint16)] * lacking)
        _count(edges, partners, self._bytes, self._total)

    def settled(self) -> np.ndarray:
        self._count_waiting()
        for row, (total, counts) in enumerate(zip(self._total, self._bytes, strict=True)):
            total[row:] += counts[row:]
        return self._total
