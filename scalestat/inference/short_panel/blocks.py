"""All the rows again, those that the fit dropped included, in runs of at most 16 rows of one group."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scalestat.absorb.grouping import first_rows, group_codes, keep_rows, regroup
from scalestat.absorb.pruning import cell_counts
from scalestat.decisions import TermReason
from scalestat.design.basis import user_columns
from scalestat.design.ids import changes, hash_ids, ids_of, scramble
from scalestat.engine import Block, Store
from scalestat.engine.store import bucket_count
from scalestat.estimators.conditional import arrange
from scalestat.estimators.model import Model, Solution
from scalestat.inference.plan import ModelPlan
from scalestat.inference.short_panel.estimate import LONGEST_RUN
from scalestat.spec.formula import Key

BLOCK_CELLS = 4_000_000  # rows times scenarios


def _emptied(model: Model) -> np.ndarray:
    """A combination of the stored columns that is positive in the cells that have no row left in the fit.

    Such a row's index is infinite or unknown, unless the groups' effects absorb the whole term.
    """
    layout, total = model.layout, np.zeros(model.layout.width)
    assert model.counts.nonzero is not None
    columns = user_columns(layout, model.reference)
    absorbed = {one.term for one in columns if model.dropped_terms.get(one.name) is TermReason.ABSORBED}
    absorbed -= {one.term for one in model.columns}
    for term, placement in enumerate(layout.placements):
        if placement.dense or term in absorbed:
            continue
        rows = cell_counts(model.counts.nonzero, placement.slots).sum(0)
        if placement.term.items:
            total[placement.slots[(rows == 0) & (placement.slots > 0)]] += 1
        else:
            for cell in np.flatnonzero(rows == 0).tolist():
                total += placement.stored(cell, layout.width)
    return total


def _times(block: Block, coefficients: np.ndarray) -> np.ndarray:
    owners = np.repeat(np.arange(block.size), np.diff(block.starts))
    indicators = np.bincount(owners, coefficients[block.indices], block.size)
    return block.dense @ coefficients[: block.dense.shape[1]] + indicators


def _shuffled(block: Block, key: Key, slopes: np.ndarray) -> Block:
    """Long groups' rows in an order drawn from the id. The file's own may follow the outcome, and must not matter."""
    group, order = block.values["group"], np.arange(block.size)
    if not len(rows := np.flatnonzero(np.bincount(group)[group] > LONGEST_RUN)):
        return block
    long, rank = block.take(rows), (rows - first_rows(block)[group[rows]]).astype(np.uint64)
    index = _times(long, slopes) + long.values.get("offset", 0.0)
    ranked = rows[np.lexsort([long.values["y"], index.round(8), group[rows]])]
    draws = scramble(hash_ids(ids_of(long.values, key), seed=1) + rank)
    order[rows] = ranked[np.lexsort([draws, group[rows]])]
    shuffled = block.take(order)
    return replace(shuffled, values=shuffled.values | {name: block.values[name] for name in {"slot"} & {*block.values}})


def _with_runs(block: Block) -> Block:
    """A long group is cut into as few runs as it can be, of equal length."""
    group = block.values["group"]
    sizes, slot = np.bincount(group)[group], np.arange(block.size) - first_rows(block)[group]
    run = group_codes([group, slot * -(-sizes // LONGEST_RUN) // sizes])
    place = (np.arange(block.size) - np.flatnonzero(changes([run]))[run]).astype(np.int8)
    block = block.with_codes("run", run, int(run[-1]) + 1)
    counts = {"slot": 4 * (int(place.max()) // 4 + 1), "states": 0} | block.counts
    return replace(block, values=block.values | {"place": place}, counts=counts)


def _pieces(block: Block, key: Key, slopes: np.ndarray, emptied: np.ndarray) -> Iterator[Block]:
    """Groups whose outcome varies are arranged as for the fit, which gives their scores. Only they have `states`."""
    if emptied.any() and (apart := _times(block, emptied) > 0.5).any():
        alone = keep_rows(block, apart)
        alone = alone.with_codes("group", np.arange(alone.size, dtype=np.int32), alone.size)
        yield _with_runs(replace(alone, values=alone.values | {"apart": np.ones(alone.size, np.int8)}))
        if apart.all():
            return
        block = keep_rows(block, ~apart)
    group = block.values["group"]
    sizes, events = np.bincount(group), np.bincount(group, block.values["y"])
    varies = ((events > 0) & (events < sizes))[group]
    if not varies.all():
        yield _with_runs(_shuffled(keep_rows(block, ~varies), key, slopes))
    for piece in arrange(keep_rows(block, varies), "exact") if varies.any() else ():
        yield _with_runs(_shuffled(piece, key, slopes))


def all_rows(plan: ModelPlan, solution: Solution, scenarios: int) -> Store[Block]:
    """The caller releases the store. Rows with the value `apart` count as perfectly predicted."""
    model, layout, key = solution.model, solution.model.layout, solution.model.effects.key
    assert key is not None
    rows = min(plan.estimator.group_rows(model), max(BLOCK_CELLS // scenarios, 4096))
    row_bytes = 8 * layout.dense_width + len(layout.placements) + 20
    buckets = bucket_count(model.stats.rows, row_bytes, model.block_rows)
    encoded = plan.dataset.frames.flat_map(plan.encoder(model.effects, plan.settings.precision))
    pieces = functools.partial(_pieces, key=key, slopes=solution.point.slopes, emptied=_emptied(model))
    return regroup(encoded, key, buckets, rows, consume=False).flat_map(pieces).cache(consume=True)
