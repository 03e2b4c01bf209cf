"""The sums that solve pooled and fixed-effects models, and that describe the fit."""

from dataclasses import dataclass

import numpy as np

from scalestat.kernels.arrays import WIDE, Arrays, Rows
from scalestat.models.families import Binomial, NegativeBinomial, OwnLoss
from scalestat.models.links import Identity, Own
from scalestat.models.structure import BlockTask, Fitted
from scalestat.store import Array, Sums

DENSE_LEVELS = 3000  # further fixed effects with more levels than this are solved by conjugate gradients
ODDS_BINS, ODDS_REACH = 32_768, 16.0


@dataclass(frozen=True)
class Derivatives(BlockTask):
    """The loss and its gradient and, if a kind of `curvature` is named, the pieces of the information.

    With groups the loss is the profile over their intercepts, whose information is `gram` less `between`.
    """

    curvature: str | None

    def __call__(self, xp: Arrays, rows: Rows, *point: Array) -> Sums:
        fitted = Fitted(xp, rows, self.structure, point)
        loss, score = rows.weigh(fitted.family.loss), fitted.score
        sums = {"loss": xp.sum(loss), "size": xp.sum(xp.abs(loss)), "score": rows.transposed_times(score)}
        if self.structure.sizes:
            sums["level_score"] = fitted.by_level(score)
        if self.curvature is None:
            return sums
        weights, expected = fitted.curvature(self.curvature), fitted.curvature("expected")
        sums |= {"gram": rows.gram(weights), "squares": xp.sum(fitted.curvature("opg")), "expected": xp.sum(expected)}
        if self.structure.grouped:
            share, totals = xp.divide(1.0, fitted.by_group(weights)), rows.segment_rows(weights, "group")
            sums["between"] = xp.outer_sum(totals, share)
            sums["imbalance"] = xp.sum(xp.divide(fitted.by_group(score) ** 2, fitted.by_group(expected)))
        if size := sum(self.structure.sizes):
            x, sparse = rows.expanded(), rows.width > WIDE
            within = fitted.within(x, weights) if sparse else x - fitted.spread(totals * share[:, None])
            sums["cross"] = fitted.by_level(within * weights[:, None])
            sums["level_weight"] = fitted.by_level(weights)
            if size <= DENSE_LEVELS:
                sums["level_gram"] = rows.level_gram(weights, self.structure.levels, size)
        return sums


@dataclass(frozen=True)
class ColumnTotals:
    exact = True

    def __call__(self, xp: Arrays, rows: Rows) -> Sums:
        return {"totals": rows.transposed_times(rows.weigh(xp.zeros_like(rows["y"]) + 1))}


@dataclass(frozen=True)
class RowCurvature(BlockTask):
    curvature: str

    def __call__(self, xp: Arrays, rows: Rows, *point: Array) -> Sums:
        return {"weights": Fitted(xp, rows, self.structure, point).curvature(self.curvature)}


@dataclass(frozen=True)
class Intercepts(BlockTask):
    def __call__(self, xp: Arrays, rows: Rows, *point: Array) -> Sums:
        return {"intercepts": Fitted(xp, rows, self.structure, point).intercepts}


@dataclass(frozen=True)
class Drift(BlockTask):
    """How a step moves the linear predictor. If no row moves away from its outcome, the loss falls forever."""

    by_row: bool = False

    def __call__(self, xp: Arrays, rows: Rows, *parameters: Array) -> Sums:
        fitted, y = Fitted(xp, rows, self.structure, parameters), rows["y"]
        likelihood = self.structure.likelihood
        move = fitted.within(fitted.linear(*parameters[3:])[:, None], fitted.curvature("expected"))[:, 0]
        if self.by_row:
            return {"move": move}
        rising = xp.where(likelihood.link(xp, xp.real(np.array([self.structure.anchor]))).slope < 0, -move, move)
        zeros, ones = likelihood.certain_outcomes
        wrong = xp.where((y == 0) & (rising < 0), 0.0, move) if zeros else move
        wrong = xp.where((y == 1) & (rising > 0), 0.0, wrong) if ones else wrong
        return {"moved": fitted.total(move * move), "wrong": fitted.total(wrong * wrong)}


@dataclass(frozen=True)
class Stride(BlockTask):
    """The farthest that a step's further levels move a row's linear predictor, other than toward a certain outcome."""

    def __call__(self, xp: Arrays, rows: Rows, *parameters: Array) -> Sums:
        fitted, (slopes, levels), y = Fitted(xp, rows, self.structure, parameters), parameters[3:], rows["y"]
        moves = xp.stack([fitted.linear(slopes, levels), fitted.linear(0 * slopes, levels)], 1)
        moves = fitted.within(moves, fitted.curvature("expected"))
        zeros, ones = self.structure.likelihood.certain_outcomes
        stride = xp.minimum(xp.abs(moves[:, 0]), xp.abs(moves[:, 1]))  # the slopes may undo what the levels do
        stride = xp.where((y == 0) & (moves[:, 0] < 0), 0.0, stride) if zeros else stride
        stride = xp.where((y == 1) & (moves[:, 0] > 0), 0.0, stride) if ones else stride
        return {"stride": xp.max(stride)}


@dataclass(frozen=True)
class ThetaDerivatives(BlockTask):
    """At the Poisson fit, the signs of overdispersion; otherwise the log-likelihood's derivatives by theta."""

    def __call__(self, xp: Arrays, rows: Rows, *point: Array) -> Sums:
        fitted = Fitted(xp, rows, self.structure, point)
        if isinstance(fitted.family, NegativeBinomial):
            return dict(zip(("first", "second"), map(fitted.total, fitted.family.theta_derivatives()), strict=True))
        y, mean = rows["y"], fitted.family.at.mean
        damped = 1 / (1 + mean) ** 2  # each sum comes plain, then with the large counts damped
        parts = {"excess": (y - mean) ** 2 - y, "squares": mean * mean}
        return {name: xp.stack([fitted.total(part), fitted.total(part * damped)], 0) for name, part in parts.items()}


@dataclass(frozen=True)
class FitSums(BlockTask):
    """Deviances and the like. After the point come the null model's intercept and the classification threshold."""

    whole_outcome: bool  # 0/1 outcomes have no constants and a saturated loss of 0

    def __call__(self, xp: Arrays, rows: Rows, *parameters: Array) -> Sums:
        fitted, (intercept, threshold) = Fitted(xp, rows, self.structure, parameters), parameters[3:]
        family, offset, link = fitted.family, rows.get("offset"), self.structure.likelihood.link
        mean = family.at.mean
        sums = {"loss": fitted.total(family.loss)}
        if link.kind is Own:
            rounded = xp.real((mean == 0) | (mean == 1))
            sums["rounded"] = xp.sum(rounded * xp.real(rows.weigh(rounded) > 0))
        if isinstance(family, OwnLoss):
            return sums
        null = fitted.at(xp.reshape(intercept, (1,)) if offset is None else offset + intercept)
        sums |= {"null_loss": fitted.total(null.loss), "pearson": fitted.total(family.pearson)}
        if link.kind is Identity:
            for name, outside in (("below", mean < 0), ("above", mean > 1)):
                sums[name] = xp.sum(xp.real(rows.weigh(xp.real(outside)) > 0))
        if isinstance(family, Binomial):
            sums |= _classification(fitted, threshold)
            if self.whole_outcome and rows.get("trials") is None:
                return sums | {"deviance": 2 * sums["loss"], "null_deviance": 2 * sums["null_loss"]}
        sums |= {"deviance": fitted.total(family.deviance), "null_deviance": fitted.total(null.deviance)}
        trials = rows.get("trials")
        if trials is None and rows.get("repeats") is None:
            trials = rows.get("weight")  # as in R, the weight of a proportion is its number of trials
        return sums | {"constant": fitted.total(family.constant(trials))}


def _classification(fitted: Fitted, threshold: Array) -> Sums:
    """The confusion matrix exactly, and a fine histogram of the log odds from which AUC and calibration follow."""
    xp, rows, at = fitted.xp, fitted.rows, fitted.family.at
    odds = xp.minimum(xp.maximum((at.log_mean - at.log_complement) / ODDS_REACH, -1.0), 1.0)
    bins, flagged = xp.whole((odds + 1) * (ODDS_BINS - 1) / 2), xp.real(at.mean >= threshold)
    columns = {"bin_weight": xp.zeros_like(odds) + 1, "bin_outcome": rows["y"], "bin_mean": at.mean}
    sums = {name: xp.segment_sum(rows.weigh(values), bins, ODDS_BINS) for name, values in columns.items()}
    return sums | {"flagged": fitted.total(flagged), "caught": fitted.total(flagged * rows["y"])}


@dataclass(frozen=True)
class NullDerivatives(BlockTask):
    """The model of an intercept and the offset alone. Its parameters are that intercept and theta."""

    def __call__(self, xp: Arrays, rows: Rows, intercept: Array, theta: Array) -> Sums:
        family = self.structure.likelihood(xp, rows["y"], rows["offset"] + intercept, theta)
        parts = {"loss": family.loss, "size": xp.abs(family.loss), "score": family.score, "squares": family.score**2}
        parts |= {"expected": family.expected, "observed": family.observed}
        return {name: xp.sum(rows.weigh(values)) for name, values in parts.items()}


@dataclass(frozen=True)
class Skew(BlockTask):
    """The leading bias of a binary model's slopes, after Fernández-Val and Weidner.

    With w = μ′²/V and z = μ′μ″/V it is the information's inverse times Σ x̃ z / (2 Σ w), where Σ w is over the row's
    group in each fixed effect in turn. The parameter after the point is 1 / (2 Σ w) by further level.
    """

    def __call__(self, xp: Arrays, rows: Rows, *parameters: Array) -> Sums:
        fitted = Fitted(xp, rows, self.structure, parameters)
        weights = fitted.curvature("expected")
        skew, share = weights * fitted.family.at.bend, xp.divide(1.0, fitted.by_group(weights))
        pull = fitted.spread(share / 2)
        for name in self.structure.levels:
            pull = pull + xp.take(parameters[3], rows.codes(name))
        pull = pull * skew
        pull = pull - weights * fitted.spread(fitted.by_group(pull) * share)
        sums = {"score": rows.transposed_times(pull)}
        if self.structure.sizes:
            sums |= {"level_score": fitted.by_level(pull), "level_weight": fitted.by_level(weights)}
            sums["level_skew"] = fitted.by_level(skew)
        return sums
