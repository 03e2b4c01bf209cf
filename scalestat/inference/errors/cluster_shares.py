"""The clusters' scores and information, on a scale where the whole information is the identity."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from scalestat.engine import Store, add_all, lazy
from scalestat.estimators.block_fit import Direction
from scalestat.estimators.influence import Largest, RowPass
from scalestat.inference.errors.cluster import Cluster
from scalestat.inference.errors.cluster_columns import cluster_columns
from scalestat.inference.errors.cluster_parts import Carried, ClusterParts, centred_whole, cluster_parts
from scalestat.inference.errors.spanning_groups import Ties, group_ties
from scalestat.solve.cholesky import RANK_TOLERANCE, factor_independent

T = TypeVar("T")


class Totals(NamedTuple):
    information: np.ndarray
    curvature: np.ndarray  # of each column's rows
    clusters: int
    largest: Largest
    weight: float


@dataclass(frozen=True)
class Shares:
    """Of a batch of clusters."""

    clusters: np.ndarray  # the hashes of their ids
    scores: np.ndarray
    leaving: np.ndarray  # minus the other clusters' scores, once their groups are fitted without it
    stored: np.ndarray  # their information on the stored columns
    root: np.ndarray
    carried: Carried | None

    def information(self) -> np.ndarray:
        return self.root.T @ self.stored @ self.root

    def times(self, vector: np.ndarray) -> np.ndarray:
        """`information() @ vector`, without the matrices."""
        return (self.stored @ (self.root @ vector)) @ self.root


def _totals(parts: ClusterParts) -> Totals:
    return add_all(
        Totals(
            batch.information.sum(0),
            batch.totals[..., 1].sum(0),
            int(np.count_nonzero(batch.sizes)),
            Largest(batch.sizes.max()),
            carried.weights.sum() if carried else 0.0,
        )
        for batch, carried in parts.batches()
    )


class ClusterShares:
    """Holds a store until the `with` block ends. `user` is the key of the spec that needs it."""

    def __init__(self, errors: Cluster, user: str, other: RowPass | None = None, leaving: bool = False) -> None:
        solution, (key,) = errors.solution, errors.keys
        basis, width = solution.basis, solution.model.layout.width
        columns = cluster_columns(solution, key, errors.nested, user)
        self.solution, self.key, self.columns = solution, key, columns
        self._parts = cluster_parts(solution, key, columns, other, leaving)
        self.totals: Totals = self._parts.reduce(_totals)
        information, curvature = centred_whole(solution, columns) if columns.centred else self.totals[:2]
        curvature = curvature if columns.curvature is None else columns.curvature
        # The dummies come first, so that it is among them that the redundant ones are left out.
        dummies = columns.shared - width
        stored = np.roll(block_diag(basis.expand(np.eye(basis.size)), np.eye(dummies)), dummies, 1)
        whole = np.ascontiguousarray(stored.T @ information @ stored)
        lower, left = factor_independent(whole, np.append(curvature[width:], whole.diagonal()[dummies:]))
        root = np.zeros((len(left), len(lower)))
        root[left > RANK_TOLERANCE] = solve_triangular(lower, np.eye(len(lower)), lower=True).T
        self._root = stored @ root
        self.to_slopes = root[dummies:]  # times a move on this scale, that of the solved slopes

    def map(self, function: Callable[[Shares], T]) -> Store[T]:
        root = self._root

        def each(parts: ClusterParts) -> Iterator[T]:
            for batch, carried in parts.batches():
                scores = batch.totals[..., 0] @ root
                leaving = batch.totals[..., 2] @ root if parts.totals > 2 else scores
                yield function(Shares(batch.clusters, scores, leaving, batch.information, root, carried))

        return self._parts.flat_map(each)

    @lazy
    def everyone(self) -> np.ndarray:
        """The clusters, in order."""
        return np.sort(np.concatenate(self.map(lambda one: [one.clusters]).total()))

    def ties(self, gradient: np.ndarray) -> Store[Ties] | None:
        """Through groups that span clusters and have no dummies. The caller releases the store."""
        if not self.columns.centred:
            return None
        move = self._root @ gradient
        direction = Direction(move[: self.solution.model.layout.width], move[self.columns.places])
        return group_ties(self.solution, self.key, direction, self.everyone)

    def __enter__(self) -> "ClusterShares":
        return self

    def __exit__(self, *_: object) -> None:
        self._parts.release()
