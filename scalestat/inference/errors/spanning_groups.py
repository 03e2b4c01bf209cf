"""A primary fixed effect whose groups span clusters, and are too many for dummies.

Each column is centred within the groups, which makes the groups' effects orthogonal to all else. What still ties a
group's clusters together is known from its cells: the rows that it has in one cluster.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scalestat.design.ids import hash_ids, ids_of, number_ids
from scalestat.engine import HOST, Array, Block, Store
from scalestat.engine.block import concatenate
from scalestat.estimators.block_fit import BlockFit, BlockTask, Direction, Moving
from scalestat.estimators.model import Solution
from scalestat.inference.errors.cluster_columns import dense_block, dense_rows
from scalestat.spec.formula import Key

ELSEWHERE = 1e-11  # a cell that leaves less of its group's weight to the others is the whole group


def _summed(values: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> np.ndarray:
    from scipy import sparse

    return sparse.csr_array((weights, (codes, np.arange(len(codes))))) @ values


def centred(block: Block, group: np.ndarray, compiled: bool) -> Block:
    x, weights = dense_rows(block, compiled), block.values["curvature"]
    x -= (_summed(x, weights, group) * HOST.divide(1.0, np.bincount(group, weights))[:, None])[group]
    return dense_block(x, block.values)


def with_cells(rows: Block, group: np.ndarray) -> Block:
    """Centred rows, and for each cell one more: what the group's other rows lose by being centred again without it.

    That row has the others' weight, and minus their mean. Its score counts only when the cluster is `leaving`.
    """
    values = rows.values | {"leaving": rows.values["score"], "copies": rows.values.get("copies", np.ones(rows.size))}
    cell, first = number_ids([group, values["cluster"]])
    own = np.bincount(cell, values["curvature"])
    whole = np.bincount(group[first], own)[group[first]]
    shared = np.abs(whole - own) > ELSEWHERE * np.abs(whole)
    others, nothing = (whole - own)[shared], np.zeros(np.count_nonzero(shared))
    added = {"cluster": values["cluster"][first][shared], "curvature": others, "score": nothing, "copies": nothing}
    added["leaving"] = np.bincount(cell, values["score"])[shared]
    means = _summed(rows.dense, values["curvature"], cell)[shared] / others[:, None]
    return concatenate([replace(rows, values=values), dense_block(means, added)])


class Pulled(NamedTuple):
    score: Array
    curvature: Array
    pull: Array  # the curvature times the row's move along the direction


@dataclass(frozen=True)
class PulledTask(BlockTask[Moving, Pulled]):
    curvature: str

    def run(self, fit: BlockFit, inputs: Moving) -> Pulled:
        groups = fit.projection(self.curvature)
        return Pulled(fit.score, groups.weights, groups.weights * groups.residualize(fit.linear(inputs.direction)))


class Ties(NamedTuple):
    """How a draw reaches a block's clusters through its groups' effects: sparse factors, without λ and with it."""

    places: np.ndarray  # of its clusters among all
    factors: tuple[list[Any], list[Any]]

    def reach(self, signs: np.ndarray) -> np.ndarray:
        """Both are cluster by draw."""
        parts = []
        for factors in self.factors:
            part = signs
            for factor in factors:
                part = factor @ part
            parts.append(part)
        return np.stack(parts)


def group_ties(solution: Solution, key: Key, direction: Direction, everyone: np.ndarray) -> Store[Ties]:
    """For the estimate whose gradient the inverse information takes to `direction`. The caller releases the store."""

    def ties(block: Block, found: Pulled) -> Ties:
        from scipy import sparse

        group, clusters = block.values["group"], hash_ids(ids_of(block.values, key))
        cluster, first = number_ids([clusters])
        score, curvature, pull = (part[: block.size] for part in found)
        share = HOST.divide(1.0, np.bincount(group, curvature))[group]
        moves = [sparse.csr_array((part * share, (group, cluster))) for part in (score, pull)]
        back = sparse.csr_array((pull, (cluster, group)))
        pairs = min(len(first) ** 2, (np.diff(moves[0].indptr).astype(float) ** 2).sum())
        plain, rising = ([back @ one] if pairs <= 2 * back.nnz else [one, back] for one in moves)
        return Ties(everyone.searchsorted(clusters[first]), (plain, rising))

    model = solution.model
    blocks = model.blocks.flat_map(lambda block: [block] if block.size else [])
    return blocks.computed(PulledTask(solution.form, model.curvature), Moving(solution.point, direction), ties).cache()
