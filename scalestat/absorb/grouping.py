"""Blocks that hold whole groups: dealt out by a hash of the id and sorted, unless the rows come in order."""

import bisect
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from scalestat.design.id_ranges import IdRanges
from scalestat.design.ids import SKETCH_SIZE, Distinct, Ids, at_most, changes, hash_ids, ids_of, sort_ids
from scalestat.engine import Store
from scalestat.engine.block import Block, concatenate
from scalestat.engine.store import bucket_count
from scalestat.spec.formula import Key

Finish = Callable[[Block], Block]
STRETCH_BYTES = 256 << 20


def deal(ids: Ids, buckets: int) -> Iterator[tuple[int, np.ndarray]]:
    """The rows that fall into each bucket."""
    chosen = ((hash_ids(ids) >> np.uint64(32)) * np.uint64(buckets) >> np.uint64(32)).astype(np.uint16)
    order, ends = np.argsort(chosen, kind="stable"), np.cumsum(np.bincount(chosen))
    for bucket, rows in enumerate(np.split(order, ends[:-1])):
        if len(rows):
            yield bucket, rows


def _whole_groups(blocks: Iterator[Block], key: Key, least: int) -> Iterator[list[Block]]:
    """Of blocks in the order of their ids: runs of at least `least` rows that cut no group."""
    held: list[Block] = []
    for block in blocks:
        if held:
            last = [column[-1] for column in ids_of(held[-1].values, key)]
            if cut := int(np.count_nonzero(at_most(ids_of(block.values, key), last))):
                held.append(block.part(0, cut))
                if cut == block.size:
                    continue
                block = block.part(cut, block.size)
            if sum(part.size for part in held) >= least:
                yield held
                held = []
        held.append(block)
    if held:
        yield held


@dataclass(frozen=True)
class Stretches:
    """Stretches of the input that share no group, each with buckets of its own."""

    highs: tuple[float, ...]  # of the ids' first column
    buckets: tuple[int, ...]
    fit_memory: bool  # each can be held whole, so that its buckets need not wait for the rest of the input

    def deal(self, ids: Ids) -> Iterator[tuple[int, np.ndarray]]:
        place = bisect.bisect_left(self.highs, ids[0].min().item())
        assert ids[0].max().item() <= self.highs[place], "a block spans stretches"
        before = sum(self.buckets[:place])
        return ((before + bucket, rows) for bucket, rows in deal(ids, self.buckets[place]))

    def gather(self, pieces: Iterator[tuple[int, Block]]) -> Iterator[list[Block]]:
        """Each bucket's pieces, as soon as its stretch has ended."""
        ends, last = list(itertools.accumulate(self.buckets)), -1
        for place, own in itertools.groupby(pieces, lambda piece: bisect.bisect_right(ends, piece[0])):
            assert place > last, "the stretches are out of order"
            held, last = defaultdict(list), place
            for bucket, piece in own:
                held[bucket].append(piece)
            yield from (held.pop(bucket) for bucket in sorted(held))


def stretches_of(ranges: IdRanges, row_bytes: int, block_rows: int, memory: int) -> Stretches | None:
    """None where they would save nothing. `memory` chooses the way, and has no bearing on the blocks."""
    found = ranges.at_least(block_rows)
    largest = row_bytes * max(stretch.rows for stretch in found)
    if len(found) < 2 or largest > STRETCH_BYTES:
        return None
    buckets = tuple(bucket_count(stretch.rows, row_bytes, block_rows) for stretch in found)
    return Stretches(tuple(stretch.high for stretch in found), buckets, 8 * largest <= memory)


def group_codes(ids: Ids) -> np.ndarray:
    """Of ids whose equal values lie together, each row's run, counted from 0."""
    begins = changes(ids)
    begins[:1] = False
    return np.cumsum(begins, dtype=np.int32)


def regroup(
    blocks: Store[Block],
    key: Key,
    buckets: int | Stretches,
    block_rows: int,
    finish: Finish | None = None,
    consume: bool = True,
    ordered: bool = False,
) -> Store[Block]:
    """Within a group, rows follow the value `id:` if there is one, else keep their order.

    `ordered` says that the ids never fall. Then no row needs to move, but for those at a block's edge.
    """

    def split(block: Block) -> Iterator[tuple[int, Block]]:
        ids = ids_of(block.values, key)
        dealt = buckets.deal(ids) if isinstance(buckets, Stretches) else deal(ids, buckets)
        return ((bucket, block.take(rows)) for bucket, rows in dealt)

    def merge(parts: list[Block], in_order: bool = False) -> Iterator[Block]:
        whole = concatenate(parts) if len(parts) > 1 else parts[0]
        ids, order = ids_of(whole.values, key), None
        if not in_order or "id:" in whole.values:
            order = sort_ids([*ids, whole.values["id:"]] if "id:" in whole.values else ids)
            ids = [column.take(order) for column in ids]
        group = group_codes(ids)
        for start, stop in replace(whole, values={"group": group}).cuts(
            block_rows * 5 // 4 if in_order else block_rows
        ):
            codes = group[start:stop] - group[start]
            block = whole.part(start, stop) if order is None else whole.take(order[start:stop])
            block = block.with_codes("group", codes, int(codes[-1]) + 1)
            yield finish(block) if finish else block

    gather = functools.partial(_whole_groups, key=key, least=block_rows * 2 // 3)
    grouped = blocks.rebatch(gather, functools.partial(merge, in_order=True), consume) if ordered else None
    if not ordered and isinstance(buckets, Stretches) and buckets.fit_memory:
        grouped = blocks.flat_map(split).rebatch(buckets.gather, merge, consume)
    return grouped or blocks.shuffle(split, merge, consume)


def keep_rows(block: Block, kept: np.ndarray) -> Block:
    """The chosen rows, with the groups numbered anew."""
    if kept.all():
        return block
    rest = replace(block.take(np.flatnonzero(kept)), separated=block.separated)
    if "group" not in rest.values:
        return rest
    codes = group_codes([rest.values["group"]])
    return rest.with_codes("group", codes, int(codes.max(initial=-1)) + 1)


def first_rows(block: Block) -> np.ndarray:
    return np.flatnonzero(changes([block.values["group"]]))


def median_id(blocks: Store[Block], key: Key) -> tuple[object, ...]:
    """The last id of the first ⌈I/2⌉ groups in sorted order, by selection: the ids are never gathered."""
    groups = blocks.map(lambda block: [column[first_rows(block)] for column in ids_of(block.values, key)]).cache()
    low: tuple[object, ...] | None = None
    high: tuple[object, ...] | None = None
    below, wanted = 0, None
    while True:

        def look(ids: Ids, low: tuple[object, ...] | None = low, high: tuple[object, ...] | None = high) -> dict:
            inside = np.ones(len(ids[0]), bool) if high is None else at_most(ids, high)
            inside &= True if low is None else ~at_most(ids, low)
            return {"count": int(inside.sum()), "sample": Distinct.of([part[inside] for part in ids], SKETCH_SIZE)}

        seen = groups.reduce(look)
        wanted = wanted or (seen["count"] + 1) // 2
        sample = seen["sample"].ids
        order = sort_ids(sample)
        # Two pivots that bracket the wanted rank with near certainty, or that rank itself once all are in view.
        place = (wanted - below - 1) * len(order) // seen["count"]
        reach = 0 if seen["count"] == len(order) else 80
        places = np.clip([place - reach, place + reach], 0, len(order) - 1)
        pivots = [tuple(column[order[place]] for column in sample) for place in places]
        if not reach:
            groups.release()
            return pivots[0]
        ranks = groups.reduce(lambda ids, pivots=pivots: np.array([at_most(ids, pivot).sum() for pivot in pivots]))  # type: ignore
        for pivot, rank in zip(pivots, ranks.tolist(), strict=True):
            if rank >= wanted:
                high = pivot
                break
            low, below = pivot, rank
