"""Solve for secondary fixed effects with very many levels, once the first is eliminated inside each block.

Well connected levels need only a diagonal preconditioner and a few passes. Where that proves slow, an approximate
Cholesky factor of each fixed effect's graph takes over. The matrix is assembled on the driver if that pays and fits.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scalestat.absorb.levels.edges import (
    LevelEdges,
    bridges_of,
    diagonal_of,
    forest_of,
    matrix_of,
    meetings_of,
    product_of,
    sample_of,
)
from scalestat.absorb.levels.gradients import TOLERANCE, Operator, conjugate_gradients, dots, rough_gradients
from scalestat.absorb.levels.graph import Factor, Forest, graph_of
from scalestat.absorb.levels.loops import PANEL, from_panels, multiply_matrix, to_panels
from scalestat.engine import Store
from scalestat.engine.host import COMPILED
from scalestat.errors import EstimationError

NEGLIGIBLE = 1e-24  # energy, relative to a column's scale
DIAGONAL_STEPS = 15, 100  # the least and the most patience
FACTOR_STEPS = 10_000
FACTOR_PASSES = 2_000  # the limit where each step is a pass
BYTES_PER_ENTRY = 100  # of S, with its graph and its factor
BYTES_PER_UNKNOWN = 100  # for the vectors of conjugate gradients
FOREST_ROWS = 16  # for each level: a forest is grown from this many, and then completed
ROUGH_STEPS = 40
CHEAP_PAIRS = 2_000_000  # assembling this many costs less than a few passes do


class Overview(NamedTuple):
    diagonal: np.ndarray
    pairs: float
    edges: int
    used: np.ndarray  # the levels that have a row of non-zero weight


class LevelSolver:
    """Solves S x = b for the S that `edges` sum to. `like` is an earlier solver for the same rows."""

    def __init__(
        self, edges: Store[LevelEdges], sizes: tuple[int, ...], memory: int, like: "LevelSolver | None" = None
    ) -> None:
        self._edges, self._sizes, self._memory = edges, sizes, memory
        self._effect = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self._most_entries = min(max(memory // BYTES_PER_ENTRY, 1), 2**29)
        self._poorly_connected: bool = like is not None and like._poorly_connected
        self._too_large: bool = like is not None and like._too_large
        self._earlier: Operator | None = vars(like).get("_precondition", like._earlier) if like else None

    def count_components(self) -> list[int]:
        """For each secondary effect, how many sets its levels form through the groups. Rows of weight 0 are absent."""
        if self._overview is None:
            return [0] * len(self._sizes)
        lowest = self._overview.used & (self._components == np.arange(len(self._effect)))
        return [int(part.sum()) for part in np.split(lowest, np.cumsum(self._sizes)[:-1])]

    def approximate(self, b: np.ndarray, share: Callable[[Any], Any], start: np.ndarray | None = None) -> np.ndarray:
        """A few steps toward the solution, with no proof of how near they come. An earlier factor serves them."""
        precondition = self._earlier or self._by_diagonal
        rest = b if start is None else b - self._by_edges(start)
        x = rough_gradients(self._by_edges, precondition, rest, share, ROUGH_STEPS)
        return x if start is None else start + x

    def refine(self, b: np.ndarray, scale: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`solve`, from a start that is near."""
        scale = np.maximum(scale, TOLERANCE / NEGLIGIBLE * np.abs(dots(b, start)))
        return start + self.solve(b - self._multiply(start), scale)

    def solve(self, b: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """A solution for each column. Its error e has e'Se below about 1e-20 x'Sx or 1e-24 `scale`, the larger."""
        units = np.abs(b).max(axis=0, initial=0.0)
        if not np.isfinite(units).all():
            raise EstimationError("The fixed effects' equations overflowed. Look for extreme values, and rescale them.")
        x, needed = np.zeros(b.shape), np.flatnonzero(units)
        width = max(self._memory // (BYTES_PER_UNKNOWN * max(len(b), 1)), 1)
        for start in range(0, len(needed), width):
            columns = needed[start : start + width]
            unit = units[columns]
            with np.errstate(over="ignore"):
                floor = np.zeros(len(columns)) if scale is None else NEGLIGIBLE * scale[columns] / unit / unit
            x[:, columns] = self._solve(b.take(columns, axis=1) / unit, floor) * unit
        return x

    def _solve(self, b: np.ndarray, floor: np.ndarray) -> np.ndarray:
        if not self._poorly_connected:
            if self._overview is None:
                return np.zeros(b.shape)
            x = self._solve_with_diagonal(b, floor)
            if x is not None:
                return x
            self._poorly_connected = True
        steps = FACTOR_PASSES if self._matrix is None else FACTOR_STEPS
        x = conjugate_gradients(self._multiply, self._precondition, b, floor, steps)
        if x is not None:
            return x
        if self._edges.reduce(lambda edges: int((edges.unequal < 0).sum())):
            raise EstimationError(
                "The fixed effects could not be solved for: the likelihood may not be concave in them at the current "
                "estimates. Try the family's default link, or drop levels with very few rows."
            )
        raise EstimationError(
            "The fixed effects could not be solved for to full precision: they are almost collinear, or a few rows "
            "carry nearly all the weight. Drop a fixed effect that the others nearly determine, or allow more `memory`."
        )

    def _solve_with_diagonal(self, b: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        diagonal, components = self._overview.diagonal, self._components
        # b sums to zero over each component, but for rounding. Spreading that over the levels makes it consistent.
        shares = (diagonal / np.maximum(np.bincount(components, diagonal)[components], 1e-300))[:, None]
        for _ in range(2):
            b = b - shares * COMPILED.segment_sum(b, components, len(b))[components]
        # The alternative costs more the more levels a group joins.
        steps = int(np.clip(4 * self._overview.pairs / max(self._overview.edges, 1), *DIAGONAL_STEPS))
        return conjugate_gradients(self._multiply, self._by_diagonal, b, floor, steps, self._bound)

    def _by_diagonal(self, residual: np.ndarray) -> np.ndarray:
        return residual * self._inverse_diagonal

    @cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        diagonal = self._overview.diagonal
        return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 1e-290)[:, None]

    @cached_property
    def _precondition(self) -> Operator:
        """It holds no reference to this solver, so that a later one may keep it."""
        own, pairs = self._factor, self._pair_factors
        return lambda residual: sum((signs * one.solve(signs * residual) for signs, one in pairs), own.solve(residual))

    def _bound(self, residual: np.ndarray) -> np.ndarray:
        """A forest conducts less than the whole graph, so this sees the error that a weak link hides in a residual."""
        return dots(residual, self._forest_factor.solve(residual))

    def _by_edges(self, x: np.ndarray) -> np.ndarray:
        panels = to_panels(x, x.shape[1] if x.shape[1] < 3 else PANEL)
        return from_panels(self._edges.reduce(lambda edges: product_of(edges, panels)), x.shape[1])

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        worthwhile = self._poorly_connected or self._overview.pairs <= CHEAP_PAIRS
        if (matrix := self._matrix if worthwhile else None) is None:
            return self._by_edges(x)
        product = np.empty_like(panels := to_panels(x))
        for panel, out in zip(panels, product, strict=True):
            multiply_matrix(matrix.indptr, matrix.indices, matrix.data, self._effect, panel, out)
        return from_panels(product, x.shape[1])

    @cached_property
    def _overview(self) -> Any:
        def look(edges: LevelEdges) -> Overview:
            used = np.unpackbits(edges.used, count=edges.size).view(np.bool_)
            return Overview(diagonal_of(edges), edges.pairs, edges.levels.size, used)

        return self._edges.reduce(look)

    @cached_property
    def _forest(self) -> Forest:
        """Any spanning forest of S's entries bounds the error, so a sample of the groups grows most of it."""
        stride = self._overview.edges // (len(self._sizes) * len(self._effect) * FOREST_ROWS)
        if stride < 2:
            return self._edges.reduce(forest_of)
        forest = self._edges.reduce(lambda edges: forest_of(edges.select(np.arange(len(edges.counts))[::stride])))
        components = forest.components()
        if len(np.unique(components[self._overview.used])) <= len(self._sizes):
            return forest
        return forest + self._edges.reduce(lambda edges: forest_of(bridges_of(edges, components)))

    @cached_property
    def _components(self) -> np.ndarray:
        return self._forest.components()

    @cached_property
    def _forest_factor(self) -> Factor:
        return Factor(self._forest)

    @cached_property
    def _matrix(self) -> sparse.csr_array | None:
        most = self._most_entries
        matrix = None if self._too_large else self._edges.reduce(lambda edges: matrix_of(edges, most)).matrix
        self._too_large = matrix is None
        return None if matrix is None else matrix.sorted_indices()

    @cached_property
    def _factor(self) -> Factor:
        if self._matrix is not None:
            return Factor(graph_of(self._matrix, self._effect))
        sample = self._edges.reduce(partial(sample_of, rate=self._sampling_rate))
        return Factor(graph_of(sample, self._effect).joined(self._forest))

    @cached_property
    def _pair_factors(self) -> list[tuple[np.ndarray, Factor]]:
        """Two secondary fixed effects may be poorly connected to each other. With one negated, D'hD is a Laplacian."""
        factors = []
        for pair in combinations(range(len(self._sizes)), 2):
            turned = self._sizes[pair[0]] < self._sizes[pair[1]]  # many short rows are quicker to sort than a few long
            meet = partial(meetings_of, pair=pair[::-1] if turned else pair, rate=self._sampling_rate)
            meetings = self._edges.reduce(meet).T.tocsr() if turned else self._edges.reduce(meet)
            signs = np.where(self._effect == pair[0], 1.0, -1.0)[:, None]
            factors.append((signs, Factor(graph_of(meetings, np.zeros_like(self._effect)))))
        return factors

    @property
    def _sampling_rate(self) -> float:
        return min(self._most_entries / max(2 * self._overview.edges, 1), 1.0)
