"""The fixed effects' products as fused loops, for large blocks on the host. `absorbed` defines what they equal."""

import math
from typing import NamedTuple

import numpy as np

from scalestat.absorb import loops
from scalestat.absorb.absorbed import (
    Absorbed,
    AbsorbedSums,
    Dummies,
    GroupModel,
    GroupProjection,
    Projection,
    SlopeDummies,
)
from scalestat.engine import Array, Arrays, Rows
from scalestat.engine.host import HostRows
from scalestat.engine.loops import segment_vector
from scalestat.families.links import Identity, Log, Logit

NARROW = 6  # up to this many columns, a sweep for each beats one that loops over them in every row
FITS = {Identity: loops.fit_linear, Log: loops.fit_poisson, Logit: loops.fit_logit}  # by canonical link


class GroupFit(NamedTuple):
    """The family at each group's own intercept. Scores and curvatures are weighted."""

    intercepts: np.ndarray
    eta: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    loss: float
    size: float
    imbalance: float


def _is_narrow(values: Array) -> bool:
    return values.ndim == 2 and 0 < values.shape[1] <= NARROW


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """Each column stays contiguous: NumPy's loops are slow along short rows."""
    return columns[0][:, None] if len(columns) == 1 else np.stack(columns).T


class FusedDummies(Dummies):
    rows: HostRows

    def by_group(self, values: Array) -> Array:
        if values.ndim > 1:
            return super().by_group(values)
        out = np.empty(self.rows.count("group"))
        loops.group_sums(self.rows.edges, np.ascontiguousarray(values), out)
        return out

    def by_level(self, values: Array) -> Array | None:
        if self.absorbed.sizes and _is_narrow(values):
            return np.stack([self._by_level(column) for column in values.T], 1)
        return super().by_level(values) if values.ndim > 1 or not self.absorbed.sizes else self._by_level(values)

    def _by_level(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros(sum(self.absorbed.sizes))
        for name in self.absorbed.levels:
            segment_vector(np.ascontiguousarray(values), self.rows.codes(name), out)
        return out

    def plus_levels(self, values: Array, by_level: Array) -> Array:
        if self.absorbed.sizes and _is_narrow(values):
            return _side_by_side([self.plus_levels(*one) for one in zip(values.T, by_level.T, strict=True)])
        if values.ndim > 1 or not self.absorbed.sizes:
            return super().plus_levels(values, by_level)
        total, out = np.ascontiguousarray(values), np.empty(len(values))
        for name in self.absorbed.levels:
            loops.add_levels(total, self.rows.codes(name), np.ascontiguousarray(by_level), out)
            total = out
        return out

    def projection(self, weights: Array) -> Projection:
        return FusedProjection(self, weights)

    def fit(self, model: GroupModel, partial: np.ndarray) -> GroupFit | None:
        """None where there is no loop for the family, or the predictors are too extreme for it."""
        likelihood, rows, weight = model.likelihood, self.rows, self.rows.get("weight")
        if not likelihood.canonical or (loop := FITS.get(likelihood.link.kind)) is None:
            return None
        intercepts, eta = np.empty(rows.count("group")), np.empty(len(partial))
        if not (likelihood.linear or loops.level_groups(rows.edges, partial, intercepts, eta)):
            return None
        out = intercepts, eta, np.empty_like(eta), np.empty_like(eta) if likelihood.linear else self.xp.exp(eta)
        y, weight = (
            np.require(one, requirements=["C", "W"]) for one in (rows["y"], partial[:0] if weight is None else weight)
        )
        fitted = GroupFit._make((*out, *loop(rows.edges, partial, y, weight, out)))
        return fitted if math.isfinite(fitted.loss) else None


class FusedProjection(GroupProjection):
    rows: HostRows

    def _centred(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, out = np.empty(self.rows.count("group")), np.empty(len(column))
        loops.centre(self.rows.edges, self.weights, np.ascontiguousarray(column), means, out)
        return means, out

    def residualize(self, columns: Array) -> Array:
        if _is_narrow(columns):
            return _side_by_side([self._centred(column)[1] for column in columns.T])
        return super().residualize(columns) if columns.ndim > 1 else self._centred(columns)[1]

    def narrow_sums(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, AbsorbedSums]:
        """X′`score`, X′WX and `sums()`, one column at a time. Centring leaves nothing of the constant."""
        rows, dummies, size = self.rows, self.dummies, sum(self.dummies.absorbed.sizes)
        means, totals = np.ones((rows.width, rows.count("group"))), dummies.by_group(self.weights)
        within, cross = np.zeros((rows.width, rows.width)), np.zeros((size, rows.width))
        scores, centred = [score.sum()], []
        for position in range(1, rows.width):
            scores.append((column := rows.column(position)) @ score)
            means[position], column = self._centred(column)
            centred.append(column)
            weighted = column * self.weights
            within[1 : position + 1, position] = [other @ weighted for other in centred]
            if size:
                cross[:, position] = dummies.by_level(weighted)
        between = (means * totals) @ means.T
        return np.array(scores), within + between, self.with_levels(between, cross)


def dummies_of(xp: Arrays, rows: Rows, absorbed: Absorbed) -> Dummies:
    if absorbed.sloped:
        return SlopeDummies(xp, rows, absorbed)
    fused = absorbed.grouped and isinstance(rows, HostRows) and rows.compiled
    return (FusedDummies if fused else Dummies)(xp, rows, absorbed)
