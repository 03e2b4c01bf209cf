"""One block's share of S = D'hD - D'hG (G'hG)^-1 G'hD, in the forms that the solver asks for.

D holds the indicators of the secondary fixed effects' levels, G those of the first one's groups, and h the row weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from scalestat.absorb.levels.graph import Forest, Graph
from scalestat.absorb.levels.loops import (
    PANEL,
    add_diagonal,
    assemble_rows,
    list_by_level,
    merge_rows,
    multiply_rows,
    zero_panels,
)
from scalestat.engine.sums import Deferred


@dataclass(frozen=True)
class LevelEdges:
    """The groups that link different levels. Each starts with its heaviest row."""

    starts: np.ndarray  # int32[groups + 1]
    levels: np.ndarray  # int32[fixed effects, rows]
    unequal: np.ndarray  # the rows' weights; empty if all are 1, which halves what a product has to read
    used: np.ndarray  # packed bits: the levels that have a row of non-zero weight, linked or not
    size: int
    longest: int  # no group has more rows

    @property
    def weights(self) -> np.ndarray:
        return self.unequal if len(self.unequal) else np.ones(self.levels.shape[1])

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.levels.nbytes + self.unequal.nbytes + self.used.nbytes

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def pairs(self) -> float:
        """The work of assembling this share, and a bound on its entries."""
        return float(np.square(self.counts * float(len(self.levels))).sum())

    def select(self, groups: np.ndarray) -> "LevelEdges":
        counts = self.counts[groups]
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        rows = np.arange(starts[-1]) + np.repeat(self.starts[groups] - starts[:-1], counts)
        unequal = self.unequal[rows] if len(self.unequal) else self.unequal
        return replace(self, starts=starts, levels=self.levels.take(rows, axis=1), unequal=unequal)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts[:-1])

    def shares(self) -> np.ndarray:
        """Each row's share of its group's weight, signs aside."""
        weights = np.abs(self.weights)
        return weights / np.repeat(self.group_sums(weights), self.counts)


def edges_of(group: np.ndarray, levels: np.ndarray, weights: np.ndarray, size: int) -> LevelEdges:
    """`group` is sorted, and `levels[f, row]` counts through the `size` levels of all secondary fixed effects."""
    rows, levels = len(group), np.ascontiguousarray(levels, np.int32).view(np.uint32)
    slot, starts, kept, merged = (
        np.full(size, -1, np.int32),
        np.zeros(rows // 2 + 1, np.int32),
        np.empty_like(levels),
        np.empty(rows),
    )
    group, weights = np.ascontiguousarray(group, np.int32), np.ascontiguousarray(weights, np.float64)
    groups = merge_rows(group, levels, (0,) * len(levels), weights, (slot, starts, kept, merged))
    if (end := starts[groups]) < rows:
        kept, merged = kept[:, :end].copy(), merged[:end].copy()
    starts, unequal = starts[: groups + 1].copy(), np.empty(0) if (merged == 1).all() else merged
    longest = int(np.diff(starts).max(initial=0))
    return LevelEdges(starts, kept.view(np.int32), unequal, np.packbits(slot >= 0), size, longest)


@dataclass(frozen=True)
class Product(Deferred):
    """A block's share of S x, for x in panels."""

    edges: LevelEdges
    x: np.ndarray

    def add_to(self, total: np.ndarray | None) -> np.ndarray:
        edges, total = self.edges, zero_panels(*self.x.shape) if total is None else total
        parts, gaps = (edges.starts, edges.levels.view(np.uint32), edges.unequal), np.zeros(PANEL * edges.longest)
        effects, lanes = (0,) * len(edges.levels), (0,) * self.x.shape[2]
        for panel, out in zip(self.x, total, strict=True):
            multiply_rows(parts, effects, lanes, panel.reshape(-1), gaps, out.reshape(-1))
        return total


def product_of(edges: LevelEdges, panels: np.ndarray) -> Product | np.ndarray:
    """Blocks multiply side by side only where a result of their own is small beside their rows."""
    product = Product(edges, panels)
    return product.add_to(None) if edges.levels.size > 2 * edges.size else product


def forest_of(edges: LevelEdges) -> Forest:
    """A spanning forest made of entries of S, from the edges between each row and its group's heaviest."""
    first, counts = edges.starts[:-1], edges.counts
    weights = np.abs(edges.weights) * np.repeat(edges.shares()[first], counts)
    left, right = np.repeat(edges.levels[:, first], counts, axis=1).ravel(), edges.levels.ravel()
    weights = np.maximum(np.tile(weights, len(edges.levels)), np.finfo(float).tiny)
    return Graph(edges.size, left, right, weights).forest()


def diagonal_of(edges: LevelEdges) -> np.ndarray:
    """The diagonal of S; somewhat more where several fixed effects keep a level's rows in a group from merging."""
    diagonal = np.zeros(edges.size)
    add_diagonal(edges.starts, edges.levels.view(np.uint32), edges.weights, diagonal)
    return diagonal


def bridges_of(edges: LevelEdges, components: np.ndarray) -> LevelEdges:
    """The groups that link different components."""
    found = components.take(edges.levels)
    begins = np.zeros(edges.levels.shape[1], bool)
    begins[edges.starts[:-1]] = True
    rows = np.flatnonzero((found[:, 1:] != found[:, :-1]).any(0) & ~begins[1:])
    return edges.select(np.unique(np.searchsorted(edges.starts, rows, side="right") - 1))


@dataclass(frozen=True)
class Capped:
    """A sparse sum that gives up, and holds None, once it has more than `most` entries."""

    matrix: sparse.csr_array | None
    most: int

    def __add__(self, other: "Capped") -> "Capped":
        if self.matrix is None or other.matrix is None:
            return Capped(None, self.most)
        total = self.matrix + other.matrix
        return Capped(total if total.nnz <= self.most else None, self.most)


def matrix_of(edges: LevelEdges, most: int) -> Capped:
    """The share of S itself, one level's row after the other."""
    size, levels, room = edges.size, edges.levels.view(np.uint32), int(min(edges.pairs, most))
    ends = np.concatenate([[0], np.cumsum(np.bincount(edges.levels.ravel(), minlength=size))])
    members = np.empty((levels.size, 3), np.int32)
    list_by_level(edges.starts, levels, ends.copy(), members)
    groups = edges.starts, levels, edges.weights, edges.group_sums(edges.weights)
    pointers, indices, values = out = np.zeros(size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    if not assemble_rows(groups, (0,) * len(levels), (ends, members), (np.empty(size), np.full(size, -1)), out):
        return Capped(None, most)
    matrix = sparse.csr_array((values[: pointers[-1]].copy(), indices[: pointers[-1]].copy(), pointers), (size, size))
    matrix.eliminate_zeros()
    return Capped(matrix, most)


def sample_of(edges: LevelEdges, rate: float) -> sparse.csr_array:
    """Random edges with the expectation of S within each fixed effect: a share of the rows draw one partner each."""
    random = _generator(edges)
    rows = np.flatnonzero(random.random(len(edges.weights)) < rate)
    group = np.searchsorted(edges.starts, rows, side="right") - 1
    partners = np.searchsorted(np.cumsum(edges.shares()), group + random.random(len(rows)))
    partners = np.clip(partners, edges.starts[group], edges.starts[group + 1] - 1)
    left, right = edges.levels[:, rows].ravel(), edges.levels[:, partners].ravel()
    weights = np.tile(np.abs(edges.weights[rows]) / (2 * rate), len(edges.levels))
    ends = np.minimum(left, right), np.maximum(left, right)
    return sparse.csr_array((weights, ends), shape=(edges.size, edges.size))


def meetings_of(edges: LevelEdges, pair: tuple[int, int], rate: float) -> sparse.csr_array:
    """The weight with which the levels of two secondary fixed effects meet in a share of the rows."""
    rows = np.flatnonzero(_generator(edges).random(len(edges.weights)) < rate) if rate < 1 else slice(None)
    ends = edges.levels[pair[0], rows], edges.levels[pair[1], rows]
    return sparse.csr_array((np.abs(edges.weights[rows]) / rate, ends), shape=(edges.size, edges.size))


def _generator(edges: LevelEdges) -> np.random.Generator:
    return np.random.default_rng([len(edges.weights), int(edges.levels.sum())])
