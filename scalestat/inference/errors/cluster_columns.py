"""The columns over which a cluster's score and information are taken: the stored ones, then dummies.

A fixed effect that spans clusters is shared by them, and gets a dummy for each level. One that is nested in them
is each cluster's own, and is taken out there: the primary one by its groups, a secondary one by dummies that all
clusters reuse. Many levels have no dummies: nested ones are regressed out, and spanning groups are centred out.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from scalestat.absorb.grouping import first_rows
from scalestat.design.ids import Distinct, changes, hash_ids, ids_of
from scalestat.engine import WIDE, Block, Values
from scalestat.engine.host import SMALL_CELLS, HostRows
from scalestat.errors import SpecError
from scalestat.estimators.influence import Largest
from scalestat.estimators.model import Model, Solution
from scalestat.inference.errors.nested_levels import regress_on_nested
from scalestat.spec.formula import Key

FEW_LEVELS = 300  # up to here dummies are cheaper than dense rows
MOST_LEVELS = 4000
MATRICES = 8  # held at a time for one cluster


def dense_rows(block: Block, compiled: bool) -> np.ndarray:
    each = block.with_codes("row", np.arange(block.size, dtype=np.int32), block.size)
    rows = HostRows(each, compiled).segment_rows(np.ones(block.size), "row")
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def dense_block(x: np.ndarray, values: Values) -> Block:
    return Block(x, np.zeros(len(x) + 1, np.int32), np.zeros(0, np.uint16), x.shape[1], values)


@dataclass(frozen=True)
class ClusterColumns:
    shared: int  # the stored columns and the shared dummies
    size: int  # and each cluster's own
    primary: Key | None
    names: tuple[str, ...] = ()  # the codes of the secondary effects that have dummies, the shared ones first
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the column of each secondary level
    groups: Distinct | None = None  # those of the primary effect, if they have dummies
    centred: bool = False  # they span clusters and have none: see `spanning_groups`
    regressed: tuple[str, ...] = ()  # the codes of the nested effects that have no dummies
    regression: np.ndarray | None = None  # of the columns on their levels
    curvature: np.ndarray | None = None  # of the columns before that, if there are dummies among them

    @property
    def takes_out_groups(self) -> bool:
        """Within each cluster."""
        return self.primary is not None and self.groups is None and not self.centred

    @property
    def dense(self) -> bool:
        return self.centred or self.regression is not None

    def widened(self, block: Block, values: Values) -> Block:
        """The block on these columns, and with these values."""
        wide = self._with_indicators(block, values)
        if self.regression is None:
            return wide
        dense = dense_rows(wide, wide.size * wide.width > SMALL_CELLS)
        for name in self.regressed:
            dense -= self.regression[block.values[name]]
        return dense_block(dense, values)

    def _with_indicators(self, block: Block, values: Values) -> Block:
        dummies = [self.places[block.values[name]] for name in self.names]
        if self.primary and self.groups:
            groups = self.groups.locate([column[first_rows(block)] for column in ids_of(block.values, self.primary)])
            dummies.insert(0, block.width + groups[block.values["group"]])
        if not dummies:
            return Block(block.dense, block.starts, block.indices, self.size, values)
        starts = block.starts + len(dummies) * np.arange(block.size + 1, dtype=np.int32)
        indices, stored = np.empty(starts[-1], np.uint16), np.ones(starts[-1], bool)
        for position, columns in enumerate(dummies, -len(dummies)):
            at = starts[1:] + position
            indices[at], stored[at] = columns, False
        indices[stored] = block.indices
        return Block(block.dense, starts, indices, self.size, values)


def _owners(model: Model, key: Key) -> np.ndarray:
    """The hash of a cluster that each secondary level lies in; 0 for a level with no rows left."""
    names, size = model.absorbed.levels, sum(model.absorbed.sizes)

    def look(block: Block) -> Largest:
        owners, hashes = np.zeros(size, np.uint64), hash_ids(ids_of(block.values, key))
        for name in names:
            owners[block.values[name]] = hashes
        return Largest(owners)

    return model.blocks.reduce(look).value


def _ranks_within(owners: np.ndarray) -> np.ndarray:
    order, ranks = np.argsort(owners, kind="stable"), np.empty(len(owners), np.int64)
    begins, positions = changes([owners[order]]), np.arange(len(owners))
    ranks[order] = positions - np.maximum.accumulate(positions * begins)
    return ranks * (owners > 0)


def _with_dummies(model: Model, key: Key, nested: set[Key], spanning: int) -> ClusterColumns:
    """The first `spanning` dummies are left to the primary effect."""
    effects = model.effects
    size = shared = model.layout.width + spanning
    order = sorted(range(len(effects.secondary)), key=lambda position: effects.secondary[position] in nested)
    owners = effects.split(_owners(model, key)) if nested & set(effects.secondary) else []
    places = [np.arange(count) for count in effects.sizes]
    for position in order:
        own = effects.secondary[position] in nested
        places[position] = size + (_ranks_within(owners[position]) if own else places[position])
        size = int(places[position].max()) + 1
        shared = shared if own else size
    names = tuple(effects.absorbed.levels[position] for position in order)
    return ClusterColumns(shared, size, effects.key, names, np.concatenate([np.zeros(0, int), *places]))


def _require_room(model: Model, size: int, user: str) -> None:
    width, most = model.layout.width, min(2**16, int((model.memory / 8 / MATRICES) ** 0.5))
    if size - width > MOST_LEVELS:
        raise SpecError(
            f"{user} needs a dummy for each of {size - width:,} levels beside the largest fixed effect's, since not "
            f"all the large ones are nested in the clusters (the limit is {MOST_LEVELS:,}). "
            "Cluster by an id that contains them, or use `cluster` alone."
        )
    if size > most:
        raise SpecError(
            f"{user} needs each cluster's information on {size:,} columns, of which {size - width:,} are levels of "
            f"fixed effects, and `memory` has room for {most:,}. Raise it, use fewer terms, or use `cluster` alone."
        )


def _spanning_groups(model: Model, primary: Key, key: Key, nested: set[Key], user: str) -> ClusterColumns:
    """Centring ties the clusters' own levels to other clusters, so that all levels are then shared."""
    count = model.counts.groups
    columns, centred = _with_dummies(model, key, nested, count), _with_dummies(model, key, set(), 0)
    if count > FEW_LEVELS and centred.size < columns.size:
        _require_room(model, centred.size, user)
        return replace(centred, centred=True)
    _require_room(model, columns.size, user)
    groups = model.blocks.reduce(
        lambda block: Distinct.of([column[first_rows(block)] for column in ids_of(block.values, primary)])
    )
    return replace(columns, groups=groups)


def cluster_columns(solution: Solution, key: Key, nested: set[Key], user: str) -> ClusterColumns:
    """`user` is the key of the spec that needs them."""
    model, basis = solution.model, solution.basis
    effects, primary, width = model.effects, model.effects.key, model.layout.width
    if primary and primary not in nested:
        return _spanning_groups(model, primary, key, nested, user)
    if effects.secondary and nested >= set(effects.secondary) and width <= WIDE:
        regression = solution.information.regression @ np.linalg.pinv(basis.expand(np.eye(basis.size)))
        return ClusterColumns(width, width, primary, regressed=effects.absorbed.levels, regression=regression)
    columns = _with_dummies(model, key, nested, 0)
    if columns.size - columns.shared <= FEW_LEVELS:
        _require_room(model, columns.size, user)
        return columns
    _require_room(model, columns.shared, user)
    own = [position for position, other in enumerate(effects.secondary) if other in nested]
    plain = replace(columns, size=columns.shared, names=columns.names[: -len(own)])
    regression, curvature = regress_on_nested(solution, own, lambda block: plain.widened(block, {}))
    return replace(plain, regressed=columns.names[-len(own) :], regression=regression, curvature=curvature)
