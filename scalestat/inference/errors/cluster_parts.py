"""Each cluster's score and information, from one pass over the rows.

A block sends on whichever is smaller: a cluster's matrix, or its rows. So a few large clusters cost one Gram matrix,
and very many small ones never hold more than a batch of matrices. A cluster goes by the hash of its id.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scalestat.absorb.grouping import deal, group_codes
from scalestat.design.ids import changes, hash_ids, ids_of, number_ids
from scalestat.engine import HOST, Array, Block, Store, Values, add_all
from scalestat.engine.block import concatenate
from scalestat.engine.host import SMALL_CELLS, HostRows, run_task
from scalestat.engine.loops import mirror_upper
from scalestat.engine.store import bucket_count
from scalestat.estimators.block_fit import BlockFit, BlockTask, Point
from scalestat.estimators.influence import RowPass
from scalestat.estimators.model import Solution
from scalestat.estimators.objective import DerivativesTask
from scalestat.inference.errors.cluster_columns import ClusterColumns, dense_rows
from scalestat.inference.errors.cluster_sums import block_sums, with_cluster_codes
from scalestat.inference.errors.spanning_groups import centred, with_cells
from scalestat.spec.formula import Key

BATCH_CELLS = 500_000
DENSE_CELLS = 4_000_000  # of a block whose dummies are expanded
MANY_ROWS = 256  # enough to repay a call for one cluster
OWN_LEVEL_TOLERANCE = 1e-10


class Summed(NamedTuple):
    """Of several clusters, or of parts of them."""

    clusters: np.ndarray
    sizes: np.ndarray  # rows
    information: np.ndarray
    totals: np.ndarray  # cluster by column by: the score, the curvature's plain sum and, if it differs, `leaving`


class Carried(NamedTuple):
    """Another pass's sums by cluster, which are to meet the clusters' scores."""

    clusters: np.ndarray
    weights: np.ndarray  # perfectly predicted rows included
    sums: np.ndarray


def _sorted(clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows that keeps groups whole, and where in it each cluster begins and the last ends."""
    codes, first = number_ids([clusters])
    order = np.argsort(codes.astype(np.uint16) if len(first) < 2**16 else codes, kind="stable")
    return order, np.append(0, np.cumsum(np.bincount(codes)))


def _sizes(block: Block, clusters: int = 1) -> np.ndarray:
    """The rows of each of so many equal runs, where one may stand for several that were alike."""
    return block.values.get("copies", np.ones(block.size)).reshape(clusters, -1).sum(1)


def _sum_one(block: Block, compiled: bool) -> Summed:
    """Rows of one cluster, by the loops that never expand a dummy."""
    weights, scores = block.values["curvature"], block.values["score"]
    if "unit" in block.values:
        codes = group_codes([block.values["unit"]])
        block = block.with_codes("group", codes, int(codes[-1]) + 1)
    rows = HostRows(block, compiled)
    gram = add_all([rows.gram(weights)])
    leaving = [rows.transposed_times(block.values["leaving"])] if "leaving" in block.values else []
    totals = np.stack([rows.transposed_times(scores), gram[0], *leaving], 1)  # the first column is the constant
    if "unit" in block.values:
        share = HOST.divide(1.0, np.bincount(codes, weights))
        gram -= add_all([HOST.outer_sum(rows.segment_rows(weights, "group"), share)])
    return Summed(block.values["cluster"][:1], _sizes(block), mirror_upper(gram)[None], totals[None])


def _sum_alike(block: Block, size: int, compiled: bool) -> Summed:
    """Rows of clusters that all have this size, as one stack of products."""
    values, count = block.values, block.size // size
    weights, x = values["curvature"], dense_rows(block, compiled)
    by_row = np.stack([values[name] for name in ("score", "curvature", "leaving") if name in values], 1)
    totals = x.reshape(count, size, -1).transpose(0, 2, 1) @ by_row.reshape(count, size, -1)
    if "unit" in values:
        begins = changes([values["unit"]])
        first = np.flatnonzero(begins)
        share = HOST.divide(1.0, np.add.reduceat(weights, first))
        x = x - (np.add.reduceat(x * weights[:, None], first) * share[:, None])[np.cumsum(begins) - 1]
    x = x.reshape(count, size, -1)
    information = x.transpose(0, 2, 1) @ (x * weights.reshape(count, size, 1))
    return Summed(values["cluster"][::size], _sizes(block, count), information, totals)


def _sum_conditional(block: Block, cluster: np.ndarray, task: DerivativesTask, point: Point) -> Summed:
    """Rows of one cluster, whose information is no sum over rows."""
    codes = group_codes([block.values["group"]])
    found = run_task(task, block.with_codes("group", codes, int(codes[-1]) + 1), point)
    sums = add_all([found]).curvature
    gram = sums.gram - sum(one for one in (sums.absorbed.between_groups, sums.between_events) if one is not None)
    totals = np.stack([found.score, gram.diagonal()], 1)
    return Summed(cluster, _sizes(block), mirror_upper(gram)[None], totals[None])


def _joined(parts: list[Any]) -> Any:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _without_own_levels(summed: Summed, shared: int) -> Summed:
    """As if each cluster's own levels were fitted again after any move of the rest."""
    scale = 1 / np.sqrt(np.where(summed.totals[:, shared:, 1] > 0, summed.totals[:, shared:, 1], np.inf))
    values, vectors = np.linalg.eigh(summed.information[:, shared:, shared:] * scale[:, None] * scale[..., None])
    root = vectors * scale[..., None] / np.sqrt(np.where(values > OWN_LEVEL_TOLERANCE, values, np.inf))[:, None]
    cross = summed.information[:, :shared, shared:] @ root
    information = summed.information[:, :shared, :shared] - cross @ cross.transpose(0, 2, 1)
    return summed._replace(information=information, totals=summed.totals[:, :shared])


@dataclass(frozen=True)
class ClusterParts:
    """All that the blocks sent of some clusters."""

    columns: ClusterColumns
    totals: int  # how many for each column
    rows: Block | None  # in the order of their clusters
    summed: Summed | None
    carried: Carried | None

    def _sums_of_rows(self, clusters: np.ndarray) -> Iterator[Summed]:
        if (rows := self.rows) is None:
            return
        compiled, keys = rows.size * rows.width > SMALL_CELLS, rows.values["cluster"]
        starts = keys.searchsorted(clusters)
        sizes = keys.searchsorted(clusters, "right") - starts
        for size in np.unique(sizes[sizes > 0]).tolist():
            positions = starts[sizes == size, None] + np.arange(size)
            if size >= MANY_ROWS:
                yield from (_sum_one(rows.take(one), compiled) for one in positions)
                continue
            for start in range(0, len(positions), step := BATCH_CELLS // (size * rows.width) + 1):
                yield _sum_alike(rows.take(positions[start : start + step].ravel()), size, compiled)

    def batches(self) -> Iterator[tuple[Summed, Carried | None]]:
        """Whole clusters, on the shared columns. One whose rows were all perfectly predicted has size 0."""
        width, summed, carried = self.columns.size, self.summed, self.carried
        known = [part.clusters for part in (summed, carried) if part]
        everyone = np.unique(np.concatenate([*known, *([self.rows.values["cluster"]] if self.rows else [])]))
        for start in range(0, len(everyone), step := BATCH_CELLS // width**2 + 1):
            clusters = everyone[start : start + step]
            count = len(clusters)
            batch = Summed(clusters, np.zeros(count), *(np.zeros((count, width, n)) for n in (width, self.totals)))
            batch = _by_cluster(summed, clusters) if summed else batch
            for part in self._sums_of_rows(clusters):
                at = clusters.searchsorted(part.clusters)
                for total, more in zip(batch[1:], part[1:], strict=True):
                    total[at] += more
            batch = _without_own_levels(batch, self.columns.shared) if self.columns.shared < width else batch
            yield batch, _by_cluster(carried, clusters) if carried else None


def _by_cluster(record: Any, clusters: np.ndarray) -> Any:
    """The sums of a record, which is in the order of its clusters, for a run of them."""
    chosen = slice(record.clusters.searchsorted(clusters[0]), record.clusters.searchsorted(clusters[-1], "right"))
    codes = clusters.searchsorted(record.clusters[chosen])
    return type(record)(clusters, *(HOST.segment_sum(part[chosen], codes, len(clusters)) for part in record[1:]))


def _taken(record: Any, positions: np.ndarray) -> Any:
    return record.take(positions) if isinstance(record, Block) else type(record)(*(part[positions] for part in record))


def _clusters_of(record: Any) -> np.ndarray:
    return record.values["cluster"] if isinstance(record, Block) else record.clusters


class PartInputs(NamedTuple):
    point: Point
    other: Any = None


class RowTerms(NamedTuple):
    score: Array
    curvature: Array
    other: Array | None


@dataclass(frozen=True)
class RowTermsTask(BlockTask[PartInputs, RowTerms]):
    curvature: str
    other: BlockTask | None

    def run(self, fit: BlockFit, inputs: PartInputs) -> RowTerms:
        other = self.other.run(fit, inputs.other) if self.other else None
        return RowTerms(fit.score, fit.curvature(self.curvature), other)


def _weights(values: Values) -> np.ndarray:
    return values.get("weight", np.ones(len(values["y"])))


def _carried(block: Block, found: Array, key: Key, other: RowPass) -> Carried:
    sums = block_sums(block, found, key, other.separated)
    clusters = hash_ids(list(sums.ids.values()))
    order, weights = np.argsort(clusters), np.zeros(len(clusters))
    for values in filter(None, (block.values, block.separated)):
        at = order[clusters[order].searchsorted(hash_ids(ids_of(values, key)))]
        weights += np.bincount(at, _weights(values), len(clusters))
    return Carried(clusters, weights, sums.sums)


def _short_blocks(block: Block, rows: int) -> Iterator[Block]:
    if block.size <= rows:
        yield block
        return
    for start, stop in block.cuts(rows):
        yield replace(block.part(start, stop), separated=None if start else block.separated)


def centred_whole(solution: Solution, columns: ClusterColumns) -> tuple[np.ndarray, np.ndarray]:
    """The information of all rows on columns that are centred within the groups, and each column's curvature before."""

    def sums(block: Block, found: RowTerms) -> dict[str, np.ndarray] | None:
        if not block.size:
            return None
        values = {"score": found.score[: block.size], "curvature": found.curvature[: block.size]}
        wide = columns.widened(block, values | {"unit": block.values["group"], "cluster": np.zeros(block.size)})
        summed = _sum_one(wide, wide.size * wide.width > SMALL_CELLS)
        return {"information": summed.information[0], "curvature": summed.totals[0, :, 1]}

    task = RowTermsTask(solution.form, solution.model.curvature, None)
    found = solution.model.blocks.computed(task, PartInputs(solution.point), sums).total()
    return found["information"], found["curvature"]


def cluster_parts(
    solution: Solution, key: Key, columns: ClusterColumns, other: RowPass | None, leaving: bool
) -> Store[ClusterParts]:
    """With the sums by cluster of an `other` pass, if there is one. The caller releases the store.

    If the clusters are `leaving`, the information of each is all that the others lack without it.
    """
    model, point, form = solution.model, solution.point, solution.form
    derivatives, cells = DerivativesTask(form, model.curvature), leaving and columns.centred
    row_bytes = 8 * (columns.size if columns.dense else model.layout.dense_width) + 50
    buckets = bucket_count(model.counts.rows, row_bytes, 16 * model.block_rows)
    least = max(MANY_ROWS // 4, 8 * columns.size**2 // row_bytes)  # rows that take as much room as a matrix

    def pieces(block: Block, found: RowTerms) -> list[Any]:
        carried = [_carried(block, found.other, key, other)] if other and block.counts["cluster"] else []
        if not block.size:
            return carried
        clusters = hash_ids(ids_of(block.values, key))
        if form.block_fit.conditional:
            order, edges = _sorted(clusters)
            members = np.split(order, edges[1:-1])
            sums = [_sum_conditional(block.take(one), clusters[one[:1]], derivatives, point) for one in members]
            return [*carried, _joined(sums)]
        values = {"cluster": clusters, "score": found.score[: block.size], "curvature": found.curvature[: block.size]}
        values |= {"copies": block.values["copies"]} if "copies" in block.values else {}
        if columns.takes_out_groups and columns.primary:
            values["unit"] = hash_ids(ids_of(block.values, columns.primary))
        group, block = block.values.get("group", clusters), columns.widened(block, values)
        compiled = block.size * block.width > SMALL_CELLS
        block = centred(block, group, compiled) if columns.centred else block
        block = with_cells(block, group) if cells else block
        order, edges = _sorted(block.values["cluster"])
        large = np.flatnonzero((sizes := np.diff(edges)) >= least)
        sums = [_sum_one(block.take(order[edges[one] : edges[one + 1]]), compiled) for one in large]
        rest = order[np.repeat(sizes < least, sizes)]
        return [*carried, *([_joined(sums)] if sums else []), *([block.take(rest)] if len(rest) else [])]

    def split(records: list[Any]) -> Iterator[tuple[int, Any]]:
        for record in records:
            yield from ((bucket, _taken(record, at)) for bucket, at in deal([_clusters_of(record)], buckets))

    def merge(records: list[Any]) -> Iterator[ClusterParts]:
        kinds: list[Any] = []
        for kind, join in ((Block, concatenate), (Summed, _joined), (Carried, _joined)):
            alike: list[Any] = [one for one in records if isinstance(one, kind)]
            whole = join(alike) if alike else None
            kinds.append(whole and _taken(whole, np.argsort(_clusters_of(whole), kind="stable")))
        yield ClusterParts(columns, 2 + cells, *kinds)

    blocks = model.blocks
    if columns.dense:
        blocks = blocks.flat_map(lambda block: _short_blocks(block, DENSE_CELLS // columns.size))
    blocks = blocks.map(lambda block: with_cluster_codes(block, key)) if other else blocks
    task = RowTermsTask(form, model.curvature, other.task if other else None)
    return blocks.computed(task, PartInputs(point, other.inputs if other else None), pieces).shuffle(split, merge)
