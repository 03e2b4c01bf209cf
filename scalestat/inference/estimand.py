"""Every reported number is a value with a gradient. Here it gets its variance, its test and its interval."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from scalestat.design.basis import Basis
from scalestat.estimators.influence import Influence
from scalestat.estimators.model import Solution
from scalestat.inference.errors.base import Covariance, Errors
from scalestat.inference.null_directions import NullDirections
from scalestat.inference.records import Estimate, WaldTest
from scalestat.solve.cholesky import RANK_TOLERANCE, factor_independent, solve_factored

WIDE = 1_000  # with more slopes, a sparse gradient's few entries are paired up in place of a product with all
CHUNK_CELLS = 2_000_000
VANISHED = 1e-11  # next to the classical variance, less is rounding


class Multiples(NamedTuple):
    """A gradient each of whose rows is a multiple of one slope."""

    positions: np.ndarray
    factors: np.ndarray

    def __matmul__(self, matrix: np.ndarray) -> np.ndarray:
        return self.factors[:, None] * matrix[self.positions]

    def __abs__(self) -> "Multiples":
        return Multiples(self.positions, np.abs(self.factors))


@dataclass(frozen=True)
class Estimand:
    """Several numbers. Their gradient by the slopes is `gradient` + `loadings` @ `shared`, a row for each."""

    values: np.ndarray
    gradient: Any  # an array, a sparse array or Multiples
    loadings: np.ndarray | None = None
    shared: np.ndarray | None = None  # a few dense rows, kept apart so that the rest can be sparse
    influence: Influence | None = None  # where they depend on more than the slopes
    # The gradient by the dropped columns, and then by any secondary levels. Without it they are taken as estimable:
    # a coefficient is reported with the dropped terms at 0.
    rest: Any = None
    size: np.ndarray | float = 0.0  # of parts of the gradient that cancelled, and left their rounding

    def times(self, matrix: np.ndarray) -> np.ndarray:
        product = self.gradient @ matrix
        return product if self.loadings is None else product + self.loadings @ (self.shared @ matrix)

    def along(self, directions: np.ndarray) -> np.ndarray:
        """How far each number moves along each direction, which runs over the slopes and then over `rest`."""
        kept = len(directions) - self.rest.shape[1]
        return self.times(directions[:kept]) + self.rest @ directions[kept:]

    def absolute(self) -> "Estimand":
        parts = {name: getattr(self, name) for name in ("gradient", "loadings", "shared", "rest")}
        return replace(self, **{name: abs(part) for name, part in parts.items() if part is not None})

    def variances(self, covariance: Covariance) -> np.ndarray:
        """Those that come through the slopes."""
        variances = _squares(self.gradient, covariance.matrix)
        if self.loadings is not None and self.shared is not None:
            pull = covariance.matrix @ self.shared.T
            variances += ((self.gradient @ pull + self.times(pull)) * self.loadings).sum(1)
        return covariance.scale * variances


def coefficients_of(basis: Basis, solved: np.ndarray, positions: np.ndarray) -> Estimand:
    """On the users' scale, where the constant takes back what centring took out."""
    values, gradient = basis.to_user(solved)[positions], Multiples(positions, 1 / basis.scales[positions])
    if not basis.centres.any():
        return Estimand(values, gradient)
    return Estimand(values, gradient, -1.0 * basis.constant[positions, None], (basis.centres / basis.scales)[None])


@dataclass(frozen=True)
class Summary:
    values: np.ndarray
    errors: np.ndarray  # NaN where there is none
    confidence: float
    degrees_of_freedom: float | None  # None for the normal distribution

    @property
    def reach(self) -> np.ndarray:
        """Half the interval."""
        freedom, tail = self.degrees_of_freedom, (1 - self.confidence) / 2
        return -self.errors * (special.ndtri(tail) if freedom is None else special.stdtrit(freedom, tail))

    @np.errstate(all="ignore")
    def estimates(self) -> list[Estimate]:
        """P-values come from the survival function, so that tiny ones keep their digits."""
        values, freedom, statistics = self.values, self.degrees_of_freedom, self.values / self.errors
        tails = special.ndtr(-np.abs(statistics)) if freedom is None else special.stdtr(freedom, -np.abs(statistics))
        table = np.column_stack([values, self.errors, statistics, 2 * tails, values - self.reach, values + self.reach])
        return [Estimate(*row) for row in np.where(np.isfinite(table), table, None).tolist()]  # type: ignore


@dataclass(frozen=True)
class Uncertainty:
    """Of one fit."""

    covariance: Covariance  # of the slopes
    confidence: float
    errors: Errors | None = None  # a saved model has none
    null: NullDirections | None = None  # None if the fit leaves nothing open
    classical: Covariance | None = None  # the yardstick for a sandwich that has vanished

    def for_effects(self) -> "Uncertainty":
        """Repairing a multi-way covariance depends on how the terms are coded, and an effect's error must not."""
        raw = self.covariance.unrepaired
        return self if raw is None else replace(self, covariance=replace(self.covariance, matrix=raw))

    def over(self, solution: Solution) -> "Uncertainty":
        """For the same fit, whose blocks hold further rows that have no say in it."""
        errors = copy.copy(self.errors)
        assert errors is not None
        errors.solution, errors.model = solution, solution.model
        return replace(self, errors=errors)

    def estimable(self, estimand: Estimand) -> np.ndarray:
        """Which numbers are the same however the dropped terms and the fixed effects are normalised."""
        if self.null is None or estimand.rest is None:
            return np.ones(len(estimand.values), bool)
        directions = self.null.vectors[: self.null.kept + estimand.rest.shape[1]]
        size = estimand.absolute().along(np.maximum(np.abs(directions), 1)) + np.c_[estimand.size]
        return ~(np.abs(estimand.along(directions)) > self.null.tolerance * size).any(1)

    def _is_positive(self, estimand: Estimand, variances: np.ndarray) -> np.ndarray:
        floor: Any = 0.0
        if self.classical:  # the groups count too: through the slopes alone, the yardstick itself may be rounding
            groups = self.classical.scale * estimand.influence.from_groups if estimand.influence else 0.0
            floor = np.maximum(VANISHED * (estimand.variances(self.classical) + groups), 0)
        return (variances > floor) & np.logical_not(self.covariance.lacks(estimand.times))

    @np.errstate(all="ignore")
    def summary(self, estimand: Estimand) -> Summary:
        """What is not estimable, or has no positive variance, gets no error."""
        influence = estimand.influence
        if influence and self.errors and (influence.population or not self.errors.through_slopes):
            own = self.errors.covariance(influence)
            variances = own.scale * own.matrix.diagonal()
        else:
            variances = estimand.variances(self.covariance)
        given = np.isfinite(estimand.values) & self.estimable(estimand) & self._is_positive(estimand, variances)
        errors = np.where(given, np.sqrt(variances), np.nan)
        return Summary(estimand.values, errors, self.confidence, self.covariance.degrees_of_freedom)

    def joint_test(self, name: str, estimand: Estimand) -> WaldTest | None:
        """That all are 0. None if one is not estimable, or their covariance is singular, as with too few clusters."""
        if not len(estimand.values) or not self.estimable(estimand).all():
            return None
        matrix = np.ascontiguousarray(estimand.times(estimand.times(self.covariance.whole()).T))
        if not self._is_positive(estimand, self.covariance.scale * matrix.diagonal()).all():
            return None
        lower, shares = factor_independent(matrix, matrix.diagonal().copy())
        if not (shares > RANK_TOLERANCE).all():
            return None
        count, freedom = len(shares), self.covariance.degrees_of_freedom
        chi2 = float(estimand.values @ solve_factored(lower, estimand.values)) / self.covariance.scale
        if freedom is None:
            return WaldTest(name, chi2, count, None, float(special.chdtrc(count, max(chi2, 0))))
        return WaldTest(name, chi2 / count, count, freedom, float(special.fdtrc(count, freedom, max(chi2, 0) / count)))


def _squares(gradient: Any, matrix: Any) -> np.ndarray:
    """g′ V g for each row g."""
    if isinstance(gradient, Multiples):
        return gradient.factors**2 * matrix.diagonal()[gradient.positions]
    if isinstance(gradient, np.ndarray):
        return (gradient.T * (matrix @ gradient.T)).sum(0)
    (size, width), squares = gradient.shape, np.zeros(gradient.shape[0])
    if width <= WIDE:
        for start in range(0, size, step := CHUNK_CELLS // max(width, 1)):
            part = gradient[start : start + step]
            squares[start : start + step] = np.einsum("ij,ij->i", part @ matrix, part.toarray())
        return squares
    owners, at, values = np.repeat(np.arange(size), np.diff(gradient.indptr)), gradient.indices, gradient.data
    for gap in range(np.diff(gradient.indptr).max(initial=0)):
        first = np.flatnonzero(owners[gap:] == owners[: len(owners) - gap])
        products = values[first] * values[first + gap] * matrix[at[first], at[first + gap]]
        squares += np.bincount(owners[first], products, size) * (2 if gap else 1)
    return squares
