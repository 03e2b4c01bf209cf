"""How far each row moves an estimate. Every kind of error is made from this, whatever was estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scalestat.engine import Array, Values
from scalestat.estimators.block_fit import BlockFit, BlockTask, Direction, Moving, Point
from scalestat.estimators.model import Solution
from scalestat.solve.cholesky import Inverse


class Summing(NamedTuple):
    """How a kind of error adds the rows up before it squares them."""

    by_cluster: bool = False  # by the block's codes `cluster`
    whole_groups: bool = False  # every cluster holds whole groups, whose own scores then add up to 0
    copies_apart: bool = False  # the copies that a frequency weight stands for are clusters of their own

    def weigh(self, fit: BlockFit, values: Array) -> Array:
        return values * fit.xp.sqrt(fit.repeat_share) if self.copies_apart else values

    def summed(self, fit: BlockFit, influence: Array) -> "Array | Squares":
        """Each cluster's sum of the rows' influence, or without clusters its squares."""
        if self.by_cluster:
            return fit.xp.segment_sum(influence, fit.rows.codes("cluster"), fit.rows.count("cluster"))
        return Squares(fit.xp.outer_sum(influence, fit.repeat_share), fit.xp.sum(influence, 0))


@dataclass(frozen=True)
class Largest:
    """Added up over blocks, it is their maximum."""

    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))


class Squares(NamedTuple):
    meat: Array
    total: Array = 0.0
    clusters: int = 0
    largest: Largest | None = None  # the rows of one cluster


@dataclass(frozen=True)
class SeparatedRows:
    """The influence of perfectly predicted rows: a few `factors` of each, times `loadings`."""

    factors: Callable[[Values], np.ndarray]
    loadings: np.ndarray

    def squared(self, values: Values) -> Squares:
        factors = self.factors(values)
        meat = self.loadings.T @ (factors.T / values.get("repeats", 1.0) @ factors) @ self.loadings
        return Squares(meat, factors.sum(0) @ self.loadings)


class RowPass(NamedTuple):
    """A pass that gives `Summing.summed`, and what turns its squares into a covariance.

    The task takes the rows' scores from `fit.score`, which a kind of error may have adjusted.
    """

    task: BlockTask
    inputs: Any
    finish: Callable[[np.ndarray], np.ndarray] = lambda meat: meat
    separated: SeparatedRows | None = None


class Influence(ABC):
    solution: Solution
    size: int  # how many estimates
    jacobian: np.ndarray  # of other estimates than the slopes: by those and the secondary levels, a column for each
    is_joint = False  # the estimates are reported with their covariance, so one may be adjusted for the others
    population = False  # the rows' own sampling variation is part of it
    centred = False  # it does not add up to 0, and its mean is to be taken out
    from_groups: np.ndarray | float = 0.0  # the part of `under_model` that comes from the groups' intercepts

    @abstractmethod
    def under_model(self) -> Any:
        """The covariance at dispersion 1 if the model holds. For other estimates than the slopes, its diagonal."""

    @abstractmethod
    def rows(self, summing: Summing) -> RowPass: ...

    def to_user(self, covariance: np.ndarray) -> np.ndarray:
        return covariance

    def from_user(self, covariance: np.ndarray) -> np.ndarray:
        return covariance


@dataclass(frozen=True)
class Scores(BlockTask[Point, Any]):
    """Scores by the stored columns. They suffice where no fixed effect's score survives the sum over a cluster."""

    summing: Summing

    def run(self, fit: BlockFit, inputs: Point) -> Array | Squares:
        if self.summing.by_cluster:
            return fit.rows.segment_rows(self.summing.weigh(fit, fit.score), "cluster")
        return Squares(fit.rows.gram(fit.curvature("opg")))


@dataclass(frozen=True)
class ProjectedScores(BlockTask[Moving, Any]):
    """The direction holds the inverse information's columns for the slopes."""

    curvature: str
    summing: Summing

    def run(self, fit: BlockFit, inputs: Moving) -> Array | Squares:
        direction = fit.projection(self.curvature).residualize(fit.linear(inputs.direction))
        return self.summing.summed(fit, direction * fit.score[:, None])


class SlopeInfluence(Influence):
    is_joint = True

    def __init__(self, solution: Solution) -> None:
        self.solution, self.basis, self.size = solution, solution.basis, solution.basis.size

    def under_model(self) -> Inverse:
        return self.solution.information.inverse

    def rows(self, summing: Summing) -> RowPass:
        solution, basis, bread = self.solution, self.basis, self.under_model().whole()

        def sandwiched(stored: np.ndarray) -> np.ndarray:
            meat = basis.project_square(stored)
            return np.matmul(bread @ meat, bread, out=meat)

        if not solution.form.absorbed.grouped or summing.whole_groups:
            return RowPass(Scores(solution.form, summing), solution.point, sandwiched)
        moving = Moving(solution.point, Direction(basis.expand(bread), -solution.information.regression @ bread))
        return RowPass(ProjectedScores(solution.form, solution.model.curvature, summing), moving)

    def to_user(self, covariance: np.ndarray) -> np.ndarray:
        return self.basis.covariance_to_user(covariance, 1.0, np.arange(self.size))

    def from_user(self, covariance: np.ndarray) -> np.ndarray:
        return self.basis.from_user(self.basis.from_user(covariance).T)
