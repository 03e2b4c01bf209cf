"""The secondary levels' equations at one set of weights: factored if the levels are few, else solved iteratively."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from scalestat.absorb import absorbed as operator
from scalestat.absorb.absorbed import Absorbed, AbsorbedSums
from scalestat.engine import Array, Block, Store
from scalestat.solve.cholesky import RANK_TOLERANCE, solve_factored
from scalestat.solve.information import Levels

if TYPE_CHECKING:
    from scalestat.absorb.levels.solver import LevelSolver

Weigh = Callable[[Callable[[Block, Array], Any]], Store[Any]]  # gives `finish(block, its rows' weights)` for each block
ROUGH = 1e-3  # the largest share of its energy that a rough solution leaves


class DenseLevels:
    """Solves for the levels of small secondary fixed effects, leaving the redundant ones at 0."""

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.scale = 1 / np.sqrt(np.where(weights > 0, weights, np.inf))
        scaled = matrix * self.scale * self.scale[:, None]
        factor, order, self.rank, _ = lapack.dpstrf(scaled, tol=RANK_TOLERANCE, lower=1)
        self.rank *= bool(scaled.diagonal().max() > RANK_TOLERANCE)  # LAPACK always accepts the first pivot
        self.free, self.lower = order[: self.rank] - 1, np.ascontiguousarray(factor[: self.rank, : self.rank])

    def solve(self, right: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        solution = np.zeros_like(right)
        solution[self.free] = solve_factored(self.lower, (right * self.scale[:, None])[self.free])
        return solution * self.scale[:, None]


def _rough_share(energy: np.ndarray, before: float) -> np.ndarray:
    """Near the optimum each step's energy is about the square of the last one's, relative to that before it."""
    return np.clip(0.01 * (energy / before) ** 2, 1e-16, ROUGH)


@dataclass(frozen=True)
class RoughLevels:
    """Solves no better than a step of Newton's method needs, judging by the energy of the step before."""

    solver: "LevelSolver"
    before: float

    def solve(self, right: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        return self.solver.approximate(right, functools.partial(_rough_share, before=self.before))


class LevelScore(NamedTuple):
    """What the next step will ask for, so that the passes that regress the columns can solve it too."""

    right: np.ndarray  # one column
    scale: float


@dataclass(frozen=True)
class Foreseen:
    """Levels for which one right-hand side is solved already."""

    levels: Levels
    score: LevelScore
    solution: np.ndarray

    def solve(self, right: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        known = scale is not None and scale[0] >= self.score.scale and np.array_equal(right, self.score.right)
        return self.solution if known else self.levels.solve(right, scale)


class LevelEquations:
    """Holds the cache of the newest iterative solver, from which the next one learns how hard the levels are."""

    def __init__(self, absorbed: Absorbed, memory: int) -> None:
        self.absorbed, self.memory = absorbed, memory
        self._edges: Any = None
        self._solver: Any = None
        self._regression: np.ndarray | None = None
        self._was_rough = False

    def regress(
        self,
        sums: AbsorbedSums,
        weigh: Weigh,
        cross: np.ndarray,
        norms: np.ndarray,
        score: LevelScore | None = None,
        rough: float | None = None,
    ) -> tuple[Levels, np.ndarray]:
        """The solver, and the columns of `cross` solved by it. With `rough`, as `RoughLevels` of that energy."""
        if self.absorbed.sloped:
            levels = self._sloped(weigh)
            return levels, levels.solve(cross, norms)
        if (gram := sums.level_gram) is not None:
            dense = DenseLevels(gram if isinstance(gram, np.ndarray) else gram.toarray(), np.asarray(sums.level_weight))
            return dense, dense.solve(cross, norms)
        solver, start, width = self._iterative(weigh), self._regression, cross.shape[1]
        start = start if start is not None and start.shape == cross.shape and start.size else None
        right, scale = cross, norms
        if score:
            right, scale = np.hstack([cross, score.right]), np.append(norms, score.scale)
            start = None if start is None else np.hstack([start, np.zeros_like(score.right)])
        if rough is not None:

            def share(energy: np.ndarray) -> np.ndarray:
                return np.where(np.arange(len(energy)) < width, 10 * ROUGH, _rough_share(energy, rough))

            found = solver.approximate(right, share, start) if right.size else right
        elif self._was_rough and start is not None:
            found = solver.refine(right, scale, start)
        else:
            found = solver.solve(right, scale)
        self._regression, self._was_rough = np.ascontiguousarray(found[:, :width]), rough is not None
        levels = solver if rough is None else RoughLevels(solver, rough)
        return Foreseen(levels, score, found[:, width:]) if score else levels, self._regression

    def _sloped(self, weigh: Weigh) -> Levels:
        from scalestat.absorb.levels.sloped import SlopedSolver, factored, share_of

        shares = weigh(functools.partial(share_of, absorbed=self.absorbed))
        if sum(self.absorbed.sizes) <= operator.DENSE_LEVELS:
            return factored(shares)
        self.release()
        self._edges = shares.cache()
        return SlopedSolver(self._edges, self.memory)

    def _iterative(self, weigh: Weigh) -> "LevelSolver":
        from scalestat.absorb.levels.edges import edges_of
        from scalestat.absorb.levels.solver import LevelSolver

        names, size = self.absorbed.levels, sum(self.absorbed.sizes)

        def edges(block: Block, weights: Array) -> Any:
            levels = np.stack([block.values[name] for name in names])
            return edges_of(block.values["group"], levels, weights[: block.size], size)

        self.release()
        self._edges = weigh(edges).cache()
        self._solver = LevelSolver(self._edges, self.absorbed.sizes, self.memory, like=self._solver)
        return self._solver

    def rank(self, solver: Levels, used: int) -> int:
        """How many of the `used` levels are not redundant."""
        if isinstance(solver, DenseLevels):
            return int(solver.rank)
        # Exact for one secondary effect. With more, what they share among themselves is still counted.
        return used - sum(self._solver.count_components())

    def release(self) -> None:
        if self._edges is not None:
            self._edges.release()
        self._edges = None
