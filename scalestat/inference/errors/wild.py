"""The wild cluster bootstrap-t with the null imposed, from each cluster's score and information.

Let h be an estimate's gradient, of length 1 on the scale where the information is the identity, and λ its distance from
the null. Under the null, cluster g's score is s_g + λ m_g, with m_g = H_g h. A draw gives each score a sign, and
moves the parameters by their sum d. Its statistic is h′d over the root of Σ (± h′(s_g + λ m_g) − m_g′d)². Each part is
linear in λ, so five numbers for each draw give the test of every null. Groups that span clusters and have no dummies
are further parameters, which add to m_g′d alone.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scalestat.design.ids import scramble
from scalestat.engine import Store, add_all
from scalestat.errors import SpecError
from scalestat.inference.errors.cluster_shares import ClusterShares, Shares
from scalestat.inference.errors.spanning_groups import Ties
from scalestat.spec.sections.errors import Bootstrap

TIE = 1e-9
CELLS = 1_000_000  # of signs or of moves, at a time
TIE_BYTES = 8 * 64 * 2 * 8  # for each cluster: 64 draws' two parts, in several sums at a time
REACH = np.append(np.arange(0, 8, 0.25), 8 * 1.3 ** np.arange(40))  # the values of t among which an interval may end


class Pulls(NamedTuple):
    """Of a batch of clusters."""

    clusters: np.ndarray
    both: np.ndarray  # s and m, each a row for each cluster


@dataclass(frozen=True)
class Signs:
    """A cluster's signs follow from its id alone, so they are the same however the rows are divided."""

    count: int
    seed: int
    everyone: np.ndarray | None  # the clusters in order, if each pattern is taken once

    def __call__(self, clusters: np.ndarray, draws: range) -> np.ndarray:
        """Draw by cluster. `draws` starts at a multiple of 64."""
        if self.everyone is not None:
            return 1.0 - 2 * (np.arange(draws.start, draws.stop)[:, None] >> self.everyone.searchsorted(clusters) & 1)
        streams = scramble(clusters ^ scramble(np.array([self.seed + 1], np.uint64)))
        words = np.arange(draws.start // 64, -(-draws.stop // 64), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits = np.unpackbits(scramble(streams[:, None] + words).view(np.uint8), 1, len(draws))
        return 1.0 - 2 * bits.T


@dataclass(frozen=True)
class Draws:
    error: float  # the estimate's own, with no factor, which the draws' would cancel
    moves: np.ndarray  # h′d: its part without λ, and that with it
    variances: np.ndarray  # the parts with 1, λ and λ²
    same: np.ndarray  # all signs are equal, so that the draw is the sample itself and ties with it

    def p_value(self, t: float) -> float:
        distance = t * self.error
        moves, variances = [1, distance] @ self.moves, [1, distance, distance**2] @ self.variances
        return float(np.mean(self.same | (moves**2 >= (t * (1 - TIE)) ** 2 * variances)))

    def reach(self, level: float, side: int) -> float:
        """The farthest t on this side that is not rejected; infinite if the draws are too few to reject any."""
        last = max(position for position, t in enumerate(REACH) if not t or self.p_value(side * t) > level)
        if last == len(REACH) - 1:
            return side * np.inf
        inside, outside = REACH[last : last + 2]
        while outside - inside > 1e-9 * max(outside, 1):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.p_value(side * middle) > level else (inside, middle)
        return side * float(inside)


class Tied(NamedTuple):
    """What the groups add to m_g′d."""

    everyone: np.ndarray
    parts: np.ndarray  # without λ and with it, by cluster, by draw


def _tied(ties: Ties, everyone: np.ndarray, signs: Signs, draws: range) -> np.ndarray:
    parts = np.zeros((2, len(everyone), len(draws)))
    for start in range(0, len(draws), 64):  # each draw takes a number for each of the block's groups
        drawn = signs(everyone[ties.places], draws[start : start + 64])
        parts[:, ties.places, start : start + 64] = ties.reach(np.ascontiguousarray(drawn.T))
    return parts


def _runs(pulls: Pulls, signs: Signs, draws: range) -> Iterator[tuple[np.ndarray, Pulls]]:
    for start in range(0, len(pulls.clusters), step := CELLS // len(draws) + 1):
        run = Pulls(pulls.clusters[start : start + step], pulls.both[:, start : start + step])
        yield signs(run.clusters, draws), run


def _moves(pulls: Pulls, signs: Signs, draws: range) -> dict[str, np.ndarray]:
    return add_all({"moves": drawn @ run.both, "signs": drawn.sum(1)} for drawn, run in _runs(pulls, signs, draws))


def _variances(
    pulls: Pulls, signs: Signs, draws: range, moves: np.ndarray, gradient: np.ndarray, tied: Tied | None
) -> np.ndarray:
    total = np.zeros((3, len(draws)))
    for drawn, (clusters, both) in _runs(pulls, signs, draws):
        left = drawn * (both @ gradient)[:, None] - moves @ both[1].T
        fixed, rising = left - tied.parts[:, tied.everyone.searchsorted(clusters)].transpose(0, 2, 1) if tied else left
        total += [np.einsum("dg,dg->d", *pair) for pair in ((fixed, fixed), (fixed, rising), (rising, rising))]
    return total * [[1], [2], [1]]


def _pulls(shares: Shares, gradient: np.ndarray) -> Pulls:
    return Pulls(shares.clusters, np.stack([shares.scores, shares.times(gradient)]))


def signs_for(shares: ClusterShares, settings: Bootstrap) -> Signs:
    count, memory = shares.totals.clusters, shares.solution.model.memory
    if shares.columns.centred and count * TIE_BYTES > memory:
        raise SpecError(
            f"`bootstrap` with {count:,} clusters and a large fixed effect that spans them needs `memory` of "
            f"{count * TIE_BYTES / 1e9:.2g}GB. Raise it, or use `cluster` alone, which is sound with so many."
        )
    if count >= settings.replications.bit_length():
        return Signs(settings.replications, settings.seed, None)
    return Signs(2**count, settings.seed, shares.everyone)


def _draws(pulls: Store[Pulls], gradient: np.ndarray, signs: Signs, shares: ClusterShares) -> Draws | None:
    own, every = pulls.reduce(lambda one: np.array([((one.both[0] @ gradient) ** 2).sum(), (one.both[0] ** 2).sum()]))
    if not own > 1e-14 * every:
        return None
    parts, clusters, ties, tied = [], shares.totals.clusters, shares.ties(gradient), None
    size = len(gradient) if ties is None else len(gradient) + clusters
    for start in range(0, signs.count, step := 64 * (CELLS // size // 64 + 1)):
        draws = range(start, min(start + step, signs.count))
        drawn = pulls.reduce(functools.partial(_moves, signs=signs, draws=draws))
        if ties is not None:
            through = functools.partial(_tied, everyone=shares.everyone, signs=signs, draws=draws)
            tied = Tied(shares.everyone, ties.reduce(through))
        moves = drawn["moves"]
        squares = functools.partial(_variances, signs=signs, draws=draws, moves=moves, gradient=gradient, tied=tied)
        parts.append((moves @ gradient, pulls.reduce(squares), np.abs(drawn["signs"]) == clusters))
    if ties is not None:
        ties.release()
    return Draws(float(np.sqrt(own)), *(np.concatenate(part, -1) for part in zip(*parts, strict=True)))


def draw(shares: ClusterShares, gradient: np.ndarray, signs: Signs) -> tuple[Draws | None, float]:
    """For an estimate with this gradient by the slopes: its draws, if it has an error, and the unit of that error."""
    gradient = shares.to_slopes.T @ gradient
    if not (unit := float(np.linalg.norm(gradient))) > 0:
        return None, 0.0
    pulls = shares.map(functools.partial(_pulls, gradient=gradient / unit)).cache()
    draws = _draws(pulls, gradient / unit, signs, shares)
    pulls.release()
    return draws, unit
