"""The cluster jackknife: the squares of the moves from leaving each cluster out."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scalestat.decisions import Note
from scalestat.errors import SpecError
from scalestat.estimators.influence import Influence
from scalestat.inference.errors.base import ALONE, Covariance, Lost, lost_terms
from scalestat.inference.errors.cluster import Cluster
from scalestat.inference.errors.cluster_shares import ClusterShares, Shares


class Moves(NamedTuple):
    squares: np.ndarray
    lost: np.ndarray  # the squares of the directions about which one cluster alone tells


def _leave_out(shares: Shares) -> tuple[np.ndarray, np.ndarray]:
    """(H − H_g)⁻¹ s_g for each cluster, and as rows the directions in which there is no such move."""
    own, moves = shares.information(), np.empty_like(shares.scores)
    rest, small = np.eye(own.shape[1]) - own, np.einsum("gij,gij->g", own, own) < 0.99  # surely invertible
    moves[small] = np.linalg.solve(rest[small], shares.leaving[small, :, None])[..., 0]
    values, vectors = np.linalg.eigh(rest[~small])
    along = np.einsum("gij,gi->gj", vectors, shares.leaving[~small]) / np.where(values > ALONE, values, np.inf)
    moves[~small] = np.einsum("gij,gj->gi", vectors, along)
    return moves, vectors.transpose(0, 2, 1)[values <= ALONE]


def _of_slopes(shares: Shares, to_slopes: np.ndarray) -> Moves:
    moves, lost = (part @ to_slopes.T for part in _leave_out(shares))
    return Moves(moves.T @ moves, lost.T @ lost)


def _of_averages(shares: Shares, gradient: np.ndarray, weight: float) -> np.ndarray:
    """They move with the slopes. The rest of a cluster's influence is that on a mean, and grows as it does there."""
    assert shares.carried
    rest = shares.carried.sums - shares.scores @ gradient
    moves = _leave_out(shares)[0] @ gradient + rest / (1 - shares.carried.weights[:, None] / weight)
    return moves.T @ moves


class Cr3(Cluster):
    def _covariance(self, matrix: np.ndarray) -> Covariance:
        ((key, count),) = self.clusters.items()
        factor = (count - 1) / count
        words = f"jackknife over the clusters of {':'.join(key)} ({count:,}), {self.spec.information} information"
        return Covariance(matrix, factor, f"{words}, factor (G-1)/G = {factor:.6g}", count - 1, self.clusters)

    def _averages(self, influence: Influence) -> Covariance:
        if not hasattr(influence, "jacobian"):
            raise SpecError("`se: cr3` does not reach this model's effects. Set `effects: false`, or remove `se`.")
        slopes, levels = np.split(influence.jacobian, [self.solution.basis.size])
        if len(levels):  # they follow the slopes
            slopes = slopes - self.solution.information.regression.T @ levels
        with ClusterShares(self, "`se: cr3`", influence.rows(self.summing), leaving=True) as shares:
            squares = functools.partial(_of_averages, gradient=shares.to_slopes.T @ slopes, weight=shares.totals.weight)
            return self._covariance(shares.map(squares).total())

    def covariance(self, influence: Influence) -> Covariance:
        if not influence.is_joint:
            return self._averages(influence)
        with ClusterShares(self, "`se: cr3`", leaving=True) as shares:
            self.record(self.keys[0], shares.totals.clusters, int(shares.totals.largest.value))
            moves = shares.map(functools.partial(_of_slopes, to_slopes=shares.to_slopes)).total()
        covariance = replace(self._covariance(moves.squares), lost=Lost.of(moves.lost, self.solution))
        terms = lost_terms(covariance, self.solution)
        return replace(covariance, notes=(Note("no_variance.one_cluster", terms=terms),)) if terms else covariance
