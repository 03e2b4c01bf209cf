"""The changes of the parameters that move no row of the fit. A number that one of them moves is not estimable.

Dropped terms, redundant fixed effects and separation all leave such directions: the direction in which separation sent
the coefficients moves only the rows that were set apart. A number that any of them moves is moved by a random mix of
all, so a few mixes serve, however many there are.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scalestat.absorb.levels.equations import DenseLevels
from scalestat.decisions import TermReason
from scalestat.design.basis import Basis, Column, user_columns
from scalestat.engine import WIDE, Array
from scalestat.estimators.block_fit import BlockFit, BlockTask, Direction, Moving, Point
from scalestat.estimators.model import Model, Solution
from scalestat.estimators.objective import Objective
from scalestat.estimators.rank import least_squares
from scalestat.solve.information import Information

SCREENED = TermReason.RARE, TermReason.THIN, TermReason.CORRELATED  # the spec leaves these out of the model
MIXES_A_PASS = 32
REFINEMENTS = 5
ROW_TOLERANCE = 1e-4  # of one row's move. Directions move a row that they reach by about 1


class MoveSums(NamedTuple):
    """Of the rows' moves that are left once the groups' intercepts have followed."""

    weight: Array
    squares: Array
    product: Array
    levels: Array | None


@dataclass(frozen=True)
class MoveTask(BlockTask[Moving, MoveSums]):
    curvature: str

    def run(self, fit: BlockFit, inputs: Moving) -> MoveSums:
        xp, weights = fit.xp, fit.curvature(self.curvature)
        moves = fit.projection(self.curvature).residualize(fit.linear(inputs.direction))
        weighted = moves * weights[:, None]
        squares, product = xp.sum(xp.abs(weighted * moves), 0), fit.rows.transposed_times(weighted)
        return MoveSums(xp.sum(xp.abs(weights)), squares, product, fit.dummies.by_level(weighted))


@dataclass(frozen=True)
class NullDirections:
    basis: Basis  # the kept columns, then the dropped ones
    kept: int
    vectors: np.ndarray  # a column for each direction: by `basis`, then by secondary level
    tolerance: float  # rounding, as a share of a gradient's size

    def stored(self) -> Direction:
        return Direction(self.basis.expand(self.vectors[: self.basis.size]), self.vectors[self.basis.size :])


class Regression(NamedTuple):
    """Weighted least squares on the kept columns and the fixed effects, at the weights of `point`."""

    objective: Objective
    point: Point
    curvature: str
    information: Information


def regression_of(solution: Solution, slopes: bool = True) -> Regression:
    """Equal weights are the surest. The fit's own serve where they are equal, or a second factor would be dear.

    Without `slopes`, the fixed effects alone will do.
    """
    model, evaluation = solution.model, solution.optimum.evaluation
    own = (model.likelihood.linear or model.layout.width > WIDE) and not solution.form.block_fit.conditional
    if own and evaluation.information is not None and evaluation.curvature:
        objective = replace(solution.objective, form=replace(solution.form, exact=True))
        return Regression(objective, solution.point, evaluation.curvature, evaluation.information)
    objective, origin = least_squares(model if slopes else replace(model, columns=()))
    information = objective.assemble(origin, objective.sums(origin, "expected"), "expected", stepping=False).information
    assert information is not None
    return Regression(objective, objective.point(origin), "expected", information)


def dropped_columns(model: Model) -> list[Column]:
    names = {name for name, reason in model.dropped_terms.items() if reason not in SCREENED}
    return [column for column in user_columns(model.layout, model.reference) if column.name in names] if names else []


def is_connected(solution: Solution) -> bool:
    """Whether each further fixed effect has just the one redundant level that it must have."""
    model, counts = solution.model, solution.model.group_counts
    if model.absorbed.sloped and model.absorbed.sizes and not isinstance(solution.information.levels, DenseLevels):
        return False  # their rank is only a bound
    slopes = sum(counts[slope.key] for slope in model.effects.level_slopes)
    return solution.level_rank >= slopes + sum(n - 1 for key, n in counts.items() if key != model.effects.key)


def null_directions(solution: Solution, count: int = 2) -> NullDirections | None:
    """`count` random mixes of them. None, and no pass, if the fit leaves nothing open."""
    model, dropped = solution.model, dropped_columns(solution.model)
    levels, effects = sum(model.absorbed.sizes), model.spec.effects
    rows_may_return = levels and model.counts.separated and effects and effects.at
    redundant_slopes = model.counts.slopes < model.counts.groups * model.absorbed.slopes
    if not dropped and is_connected(solution) and not rows_may_return and not redundant_slopes:
        return None
    basis, random = Basis(model.layout, [*solution.basis.columns, *dropped]), np.random.default_rng(0)
    vectors = np.zeros((basis.size + levels, count))
    shape = len(dropped) + levels, count
    vectors[solution.basis.size :] = random.uniform(1, 2, shape) * random.choice([-1, 1], shape)
    regression = regression_of(solution, bool(dropped))  # the kept columns are independent of the fixed effects
    parts = (vectors[:, start : start + MIXES_A_PASS] for start in range(0, count, MIXES_A_PASS))
    left = max(_cancel(regression, basis, part) for part in parts)
    if regression.objective.equations is not solution.objective.equations:
        regression.objective.release()
    tolerance = min(max(100 * left, 1e-9 if solution.form.exact else 1e-4), 1e-3)
    return NullDirections(basis, solution.basis.size, vectors, tolerance)


def _cancel(regression: Regression, basis: Basis, vectors: np.ndarray) -> float:
    """Change the kept parameters, in place, until they undo the others. Returns the typical move that is left."""
    objective, point, curvature, information = regression
    kept, task, left = objective.basis.size, MoveTask(objective.form, curvature), np.inf
    for _ in range(REFINEMENTS):
        direction = Direction(basis.expand(vectors[: basis.size]), vectors[basis.size :])
        sums = objective.blocks.compute(task, Moving(point, direction))
        before, left = left, float(np.sqrt(sums.squares.max() / sums.weight))
        if left < 1e-8 or left > before / 10:
            break
        product = objective.basis.project(sums.product)
        step = information.solve(product if sums.levels is None else np.vstack([product, sums.levels]), sums.weight)
        vectors[:kept] -= step[:kept]
        vectors[basis.size :] -= step[kept:]
    return left
