"""Fused loops over a block's groups. Group g holds the rows from `edges[g]` on.

The `fit_` loops solve each group's intercept and evaluate the family there. They take an empty `weight` for weights of
1, fill `out` = (intercepts, η, score, curvature), and return the loss, its size and the groups' imbalance. They return
a loss of NaN where the shared formulas must take over, which also are their definition. For Poisson and logit,
`out` comes with a first guess at the intercepts, and with exp(η) at that guess in the place of the curvature.
"""

import math

import numpy as np
from numpy import ndarray, uint64

from scalestat.engine import elementary
from scalestat.engine.compile import kernel, ordered_kernel

Totals = tuple[float, float, float]
FAR = 300.0  # products of two exponentials below this cannot overflow
SETTLED = 2e-5  # the error that a step of Halley's method leaves is about its cube


@kernel
def group_sums(edges: ndarray, values: ndarray, out: ndarray) -> None:
    for group in range(len(out)):
        total = 0.0
        for row in range(uint64(edges[group]), uint64(edges[group + 1])):
            total += values[row]
        out[group] = total


@kernel
def add_levels(values: ndarray, codes: ndarray, by_level: ndarray, out: ndarray) -> None:
    for row in range(len(values)):
        out[row] = values[row] + by_level[uint64(codes[row])]


@kernel
def centre(edges: ndarray, weights: ndarray, values: ndarray, means: ndarray, out: ndarray) -> None:
    """Each group's weighted mean, and the values less it."""
    for group in range(len(means)):
        first, stop, total, weight = uint64(edges[group]), uint64(edges[group + 1]), 0.0, 0.0
        for row in range(first, stop):
            total += weights[row] * values[row]
            weight += weights[row]
        mean = means[group] = total / weight if abs(weight) >= 1e-300 else 0.0
        for row in range(first, stop):
            out[row] = values[row] - mean


@kernel
def fit_linear(edges: ndarray, partial: ndarray, y: ndarray, weight: ndarray, out: tuple) -> Totals:
    (intercepts, eta, score, curvature), weighted, loss, imbalance = out, len(weight) > 0, 0.0, 0.0
    for group in range(len(intercepts)):
        first, stop, total, gap, left = uint64(edges[group]), uint64(edges[group + 1]), 0.0, 0.0, 0.0
        for row in range(first, stop):
            share = weight[row] if weighted else 1.0
            total += share
            gap += share * (y[row] - partial[row])
        intercept = intercepts[group] = gap / total
        for row in range(first, stop):
            share, fitted = weight[row] if weighted else 1.0, partial[row] + intercept
            residual = y[row] - fitted
            eta[row], score[row], curvature[row] = fitted, share * residual, share
            loss += share * residual * residual
            left += share * residual
        imbalance += left * left / total
    return loss / 2, loss / 2, imbalance


@ordered_kernel
def level_groups(edges: ndarray, partial: ndarray, intercepts: ndarray, eta: ndarray) -> bool:
    """The intercepts that put η at 0 in each group's mean, and η at those. False if it is then too far from 0."""
    far = 0
    for group in range(len(intercepts)):
        first, stop, total = uint64(edges[group]), uint64(edges[group + 1]), 0.0
        for row in range(first, stop):
            total += partial[row]
        intercept = intercepts[group] = -total / (stop - first)
        for row in range(first, stop):
            eta[row] = fitted = partial[row] + intercept
            far += not abs(fitted) < FAR
    return far == 0


@ordered_kernel
def fit_poisson(edges: ndarray, partial: ndarray, y: ndarray, weight: ndarray, out: tuple) -> Totals:
    (intercepts, eta, score, curvature), weighted, loss, size, imbalance = out, len(weight) > 0, 0.0, 0.0, 0.0
    for group in range(len(intercepts)):
        first, stop, events, total, left = uint64(edges[group]), uint64(edges[group + 1]), 0.0, 0.0, 0.0
        for row in range(first, stop):
            share = weight[row] if weighted else 1.0
            total += share * curvature[row]
            events += share * y[row]
        factor = events / total
        if not 1e-300 < factor < 1e300:
            return math.nan, 0.0, 0.0
        intercept = intercepts[group] = intercepts[group] + math.log(factor)
        for row in range(first, stop):
            share, fitted = weight[row] if weighted else 1.0, partial[row] + intercept
            count, mean = share * y[row], share * curvature[row] * factor
            eta[row], score[row], curvature[row] = fitted, count - mean, mean
            own = mean - count * fitted
            loss += own
            size += abs(own)
            left += count - mean
        imbalance += left * left / events
    return loss, size, imbalance


@ordered_kernel
def _odds_factors(edges: ndarray, odds: ndarray, y: ndarray, weight: ndarray, factors: ndarray) -> bool:
    """What each group's odds must be multiplied by: Halley's method in a bracket. False if it fails for any.

    All groups take each part of a step before any takes the next, so that no branch waits for a group's divisions.
    """
    count, weighted = len(factors), len(weight) > 0
    waiting = np.arange(count).astype(uint64)
    lows, highs, reaches = np.zeros(count), np.full(count, np.inf), np.full(count, 3.0)
    gaps, slopes, bends = np.empty(count), np.empty(count), np.empty(count)
    moves, ratios = np.empty(count), np.empty(count)
    for group in range(count):
        events, total = 0.0, 0.0
        for row in range(uint64(edges[group]), uint64(edges[group + 1])):
            share = weight[row] if weighted else 1.0
            total += share
            events += share * y[row]
        factors[group] = events / (total - events)
    for _ in range(60):
        for place in range(count):
            group = waiting[place]
            factor, gap, slope, bend = factors[group], 0.0, 0.0, 0.0
            if not math.exp(-FAR) < factor < math.exp(FAR):
                return False
            for row in range(uint64(edges[group]), uint64(edges[group + uint64(1)])):
                own = odds[row] * factor
                complement = 1 / (1 + own)
                mean, share = own * complement, weight[row] if weighted else 1.0
                gap += share * (y[row] * complement - (1 - y[row]) * mean)
                slope += share * mean * complement
                bend += share * mean * complement * (complement - mean)
            gaps[place], slopes[place], bends[place] = gap, slope, bend
        for place in range(count):
            inverse = 1 / max(slopes[place], 1e-300)
            move = gaps[place] * inverse
            move = moves[place] = move / (1 + min(max(0.5 * move * bends[place] * inverse, -0.5), 1.0))
            # Padé's form of the exponential, which is exact for the last step.
            ratios[place] = (12 + move * (move + 6)) / (12 + move * (move - 6))
        unsettled = 0
        for place in range(count):
            group, move = waiting[place], moves[place]
            factor, low, high = factors[group], lows[group], highs[group]
            low = lows[group] = factor if move > 0 else low
            high = highs[group] = high if move > 0 else factor
            if abs(move) < 2:
                factor *= ratios[place]
            else:
                factor *= math.exp(min(max(move, -reaches[group]), reaches[group]))
                reaches[group] *= 2 if abs(move) > reaches[group] else 1
            moving = not abs(move) <= SETTLED
            factors[group] = math.sqrt(low * high) if moving & ((factor <= low) | (factor >= high)) else factor
            waiting[unsettled] = group
            unsettled += moving
        if (count := unsettled) == 0:
            return True
    return False


@ordered_kernel
def _logit_at(edges: ndarray, partial: ndarray, y: ndarray, weight: ndarray, factors: ndarray, out: tuple) -> Totals:
    (intercepts, eta, score, curvature), weighted, loss, imbalance, overlap = out, len(weight) > 0, 0.0, 0.0, 0.0
    for group in range(len(intercepts)):
        factor, left, slope = factors[group], 0.0, 0.0
        intercept = intercepts[group]
        for row in range(uint64(edges[group]), uint64(edges[group + 1])):
            share, own, fitted = weight[row] if weighted else 1.0, curvature[row] * factor, partial[row] + intercept
            complement, lesser = 1 / (1 + own), min(own, 1 / own)
            mean, event = own * complement, y[row]
            gap, spread = share * (event * complement - (1 - event) * mean), share * mean * complement
            eta[row], score[row], curvature[row] = fitted, gap, spread
            left += gap
            slope += spread
            loss += share * ((1 - event) * max(fitted, 0.0) - event * min(fitted, 0.0))
            overlap = overlap * lesser + (overlap + lesser)  # Π(1 + lesser) - 1, so that one logarithm serves many rows
            if weighted or overlap > 1e100:
                loss += share * math.log1p(overlap)
                overlap = 0.0
        imbalance += left * left / slope if slope >= 1e-300 else 0.0
    loss += math.log1p(overlap)
    return loss, loss, imbalance


def fit_logit(edges: ndarray, partial: ndarray, y: ndarray, weight: ndarray, out: tuple) -> Totals:
    intercepts, odds, factors = out[0], out[3], np.empty(len(out[0]))
    if not _odds_factors(edges, odds, y, weight, factors):
        return math.nan, 0.0, 0.0
    intercepts += elementary.log(factors)
    return _logit_at(edges, partial, y, weight, factors, out)
