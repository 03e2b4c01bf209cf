"""One block's share of S = D'hD - D'hG (G'hG)^-1 G'hD, in the forms that the solver asks for.

D holds the indicators of the further fixed effects' levels, G those of the first one's groups, and h the row weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scalestat.kernels.graph import merge_rows, multiply_rows, zero_panels
from scalestat.solve.levels_graph import Forest, Graph
from scalestat.store import Deferred


@dataclass(frozen=True)
class Links:
    """The groups that link different levels. Each starts with its heaviest row."""

    starts: np.ndarray  # int32[groups + 1]
    levels: np.ndarray  # int32[fixed effects, rows]
    weights: np.ndarray
    used: np.ndarray  # packed bits: the levels that have a row of non-zero weight, linked or not
    size: int

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.levels.nbytes + self.weights.nbytes + self.used.nbytes

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def pairs(self) -> float:
        """The work of assembling this share, and a bound on its entries."""
        return float(np.square(self.counts * float(len(self.levels))).sum())

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts[:-1])

    def shares(self) -> np.ndarray:
        """Each row's share of its group's weight, signs aside."""
        weights = np.abs(self.weights)
        return weights / np.repeat(self.group_sums(weights), self.counts)


def links_of(group: np.ndarray, levels: np.ndarray, weights: np.ndarray, size: int) -> Links:
    """`group` is sorted, and `levels[f, row]` counts through the `size` levels of all further fixed effects."""
    rows = len(group)
    levels = np.ascontiguousarray(levels, np.int32)
    slot, used = np.full(size, -1, np.int32), np.zeros(size, np.bool_)
    starts, source, merged = np.zeros(rows // 2 + 1, np.int32), np.empty(rows, np.int32), np.empty(rows)
    group, weights = np.ascontiguousarray(group, np.int32), np.ascontiguousarray(weights, np.float64)
    groups = merge_rows(group, levels, weights, slot, used, starts, source, merged)
    kept = starts[groups]
    return Links(
        starts[: groups + 1].copy(), levels.take(source[:kept], axis=1), merged[:kept].copy(), np.packbits(used), size
    )


@dataclass(frozen=True)
class Product(Deferred):
    """A block's share of S x, for x in panels."""

    links: Links
    x: np.ndarray

    def add_to(self, total: np.ndarray | None) -> np.ndarray:
        total = zero_panels(*self.x.shape[:2]) if total is None else total
        links = self.links
        for panel, out in zip(self.x, total, strict=True):
            multiply_rows(links.starts, tuple(links.levels.view(np.uint32)), links.weights, panel, out)
        return total


def product_of(links: Links, panels: np.ndarray) -> Product | np.ndarray:
    """Blocks multiply side by side only where a result of their own is small beside their rows."""
    product = Product(links, panels)
    return product.add_to(None) if links.levels.size > 2 * links.size else product


def forest_of(links: Links) -> Forest:
    """A spanning forest made of entries of S, from the edges between each row and its group's heaviest."""
    first, counts = links.starts[:-1], links.counts
    weights = np.abs(links.weights) * np.repeat(links.shares()[first], counts)
    left, right = np.repeat(links.levels[:, first], counts, axis=1).ravel(), links.levels.ravel()
    weights = np.maximum(np.tile(weights, len(links.levels)), np.finfo(float).tiny)
    return Graph(links.size, left, right, weights).forest()


def diagonal_of(links: Links) -> np.ndarray:
    """The diagonal of S; somewhat more where several fixed effects keep a level's rows in a group from merging."""
    first, counts, weights = links.starts[:-1], links.counts, np.abs(links.weights)
    shares, diagonal = links.shares(), np.zeros(links.size)
    for levels in links.levels:
        away = weights * (levels != np.repeat(levels[first], counts))
        diagonal += np.bincount(levels, away * (1 - shares), links.size)
        others = links.group_sums(away)
        diagonal += np.bincount(levels[first], others * (1 - others / links.group_sums(weights)), links.size)
    return diagonal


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


def matrix_of(links: Links, most: int) -> Capped:
    """The share of S itself, a few groups at a time so that no product outgrows the cap."""
    effects, rows = links.levels.shape
    counts = links.counts
    pairs = np.minimum(counts * float(effects), links.size) ** 2
    if pairs.max(initial=0) > most:
        return Capped(None, most)

    def indicators(levels: np.ndarray) -> sparse.csr_array:
        starts = np.arange(rows + 1, dtype=np.int32) * effects
        return sparse.csr_array((np.ones(levels.size), levels.T.ravel(), starts), shape=(rows, links.size))

    # Subtracting the heaviest row leaves S unchanged, and keeps its weight from cancelling the others' digits.
    contrasts = indicators(links.levels) - indicators(np.repeat(links.levels[:, links.starts[:-1]], counts, axis=1))
    weighted = contrasts.copy()
    weighted.data *= np.repeat(links.weights, np.diff(weighted.indptr))
    members = np.ones(rows), np.arange(rows, dtype=np.int32), links.starts
    sums = sparse.csr_array(members, shape=(len(counts), rows)) @ weighted
    means = sums.copy()
    means.data /= np.repeat(-links.group_sums(links.weights), np.diff(sums.indptr))
    total = Capped(contrasts.T.tocsr() @ weighted, most)
    cuts = [0, *(np.flatnonzero(np.diff(np.cumsum(pairs) // most)) + 1), len(counts)]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        if total.matrix is not None:
            total += Capped(sums[start:stop].T.tocsr() @ means[start:stop], most)
    return total


def sample_of(links: Links, rate: float) -> sparse.csr_array:
    """Random edges with the expectation of S within each fixed effect: a share of the rows draw one partner each."""
    random = _generator(links)
    rows = np.flatnonzero(random.random(len(links.weights)) < rate)
    group = np.searchsorted(links.starts, rows, side="right") - 1
    partners = np.searchsorted(np.cumsum(links.shares()), group + random.random(len(rows)))
    partners = np.clip(partners, links.starts[group], links.starts[group + 1] - 1)
    left, right = links.levels[:, rows].ravel(), links.levels[:, partners].ravel()
    weights = np.tile(np.abs(links.weights[rows]) / (2 * rate), len(links.levels))
    ends = np.minimum(left, right), np.maximum(left, right)
    return sparse.csr_array((weights, ends), shape=(links.size, links.size))


def meetings_of(links: Links, pair: tuple[int, int], rate: float) -> sparse.csr_array:
    """The weight with which the levels of two further fixed effects meet in a share of the rows."""
    rows = np.flatnonzero(_generator(links).random(len(links.weights)) < rate)
    ends = links.levels[pair[0], rows], links.levels[pair[1], rows]
    return sparse.csr_array((np.abs(links.weights[rows]) / rate, ends), shape=(links.size, links.size))


def _generator(links: Links) -> np.random.Generator:
    return np.random.default_rng([len(links.weights), int(links.levels.sum())])
