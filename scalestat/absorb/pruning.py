"""Rows that say nothing about the slopes: those that a dummy or a fixed effect predicts perfectly, and singletons."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from scalestat.absorb.absorbed import Absorbed, GroupModel
from scalestat.absorb.grouping import keep_rows
from scalestat.absorb.networks import loose_sets
from scalestat.absorb.trends import free_slopes, separated_by_slopes, with_trends
from scalestat.design.ids import number_ids
from scalestat.design.layout import BlockLayout
from scalestat.engine import Store
from scalestat.engine.block import Block, join, rows_in, take
from scalestat.engine.compile import integer_kernel

Cell = tuple[int, int]  # a term's position, and one of its cells; ~cell stands for the rows that lack an item
ZERO, ONE, OTHER = range(3)
FEW_ROWS = 20_000  # NumPy counts these, so that small fits neither interpret a loop nor wait for Numba


@dataclass
class SampleCounts:
    """What is left. `nonzero` counts rows by outcome class and stored indicator; its first column counts them all."""

    rows: int
    repeats: float
    weight: float
    outcome: float  # weighted sums
    offset: float
    log_weights: float
    groups: int = 0
    separated: int = 0  # rows set aside as perfectly predicted
    nonzero: np.ndarray | None = None
    levels: np.ndarray | None = None  # by outcome class, then repeats; and by secondary level
    slopes: int = 0  # the groups' own that are not redundant


@integer_kernel
def _count_nonzero(
    starts: np.ndarray, indices: np.ndarray, classes: np.ndarray, repeats: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(classes)):
        kind, repeat = np.uint64(classes[row]), repeats[row]
        out[kind, 0] += repeat
        for position in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[kind, indices[position]] += repeat


def _classes(block: Block) -> np.ndarray:
    y = block.values["y"]
    return (y != 0).view(np.int8) + ((y != 0) & (y != 1))


def count_nonzero(block: Block, repeated: bool = False) -> np.ndarray:
    repeats, classes = block.values.get("repeats" if repeated else "copies"), _classes(block)
    nonzero = np.zeros((3, block.width))
    if len(block.indices):
        repeats = np.ones(block.size) if repeats is None else repeats
        _count_nonzero(block.starts, block.indices, classes, repeats, nonzero)
    elif repeats is None:
        nonzero[:, 0] = [np.count_nonzero(classes == kind) for kind in range(3)]
    else:
        nonzero[:, 0] = np.bincount(classes, repeats, 3)
    return nonzero


@integer_kernel
def _count_classes(classes: np.ndarray, codes: np.ndarray, repeats: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(codes)):
        code = np.uint64(codes[row])
        out[np.uint64(classes[row]), code] += 1
        out[3, code] += repeats[row] if len(repeats) else 1.0


def _count_codes(block: Block, codes: np.ndarray, size: int, counts: np.ndarray | None = None) -> np.ndarray:
    """By outcome class, then repeats. They are added to `counts`, if that is given."""
    counts = np.zeros((4, size)) if counts is None else counts
    if block.size <= FEW_ROWS:
        counts[:3] += np.bincount(_classes(block).astype(np.intp) * size + codes, minlength=3 * size).reshape(3, size)
        counts[3] += np.bincount(codes, block.values.get("repeats"), size)
    else:
        _count_classes(_classes(block), codes, block.values.get("repeats", np.empty(0)), counts)
    return counts


def count_sample(block: Block, form: GroupModel) -> SampleCounts:
    values, weight = block.values, block.values.get("weight")

    def total(column: np.ndarray | None) -> float:
        return 0.0 if column is None else float(column.sum(dtype=np.float64) if weight is None else column @ weight)

    size, levels = sum(form.absorbed.sizes), None
    for name in form.absorbed.levels if size else ():
        levels = _count_codes(block, values[name], size, levels)
    return SampleCounts(
        rows=rows_in(values),
        repeats=float(values["repeats"].sum()) if "repeats" in values else block.size,
        weight=block.size if weight is None else float(weight.sum()),
        outcome=total(values["y"]),
        offset=total(values.get("offset")),
        log_weights=0.0 if weight is None or "repeats" in values else float(np.log(weight).sum()),
        groups=block.counts.get("group", 0),
        separated=rows_in(block.separated) if block.separated else 0,
        nonzero=count_nonzero(block),
        slopes=int(free_slopes(block, form.absorbed).sum()),
        levels=levels,
    )


def _verdicts(counts: np.ndarray, form: GroupModel) -> tuple[np.ndarray, np.ndarray]:
    """From counts by outcome class: which are perfectly predicted, and which are singletons."""
    (zeros, ones), rows = form.likelihood.separable, counts[:3].sum(0)
    separated = (rows > 0) & ((zeros & (counts[ZERO] == rows)) | (ones & (counts[ONE] == rows)))
    return separated, ~separated & (rows == 1) & (counts[-1] <= 1)


def set_apart(block: Block, separated: np.ndarray, single: np.ndarray | bool = False) -> Block:
    if separated.any():
        whole = "may_return" in block.values  # under `effects.at`
        wanted = {name: column for name, column in block.values.items() if whole or _needed_later(name)}
        separated_rows = take(wanted, np.flatnonzero(separated))
        block = replace(block, separated=join([block.separated, separated_rows]) if block.separated else separated_rows)
    return keep_rows(block, ~(separated | single))


def _needed_later(name: str) -> bool:
    return name in ("y", "weight", "repeats", "copies", "halves") or name.startswith(("id:", "by:"))


def prune_groups(block: Block, form: GroupModel) -> Block:
    if not form.absorbed.grouped:
        return block
    if form.absorbed.slopes:
        return _prune_sloped(block, form)
    group = block.values["group"]
    separated, single = _verdicts(_count_codes(block, group, block.counts["group"]), form)
    return set_apart(block, separated[group], single[group]) if (separated | single).any() else block


def _prune_sloped(block: Block, form: GroupModel) -> Block:
    """A group with no more rows than parameters is a singleton. The trends follow the rows that are left."""
    block = with_trends(block, form.absorbed)
    if (separated := separated_by_slopes(block, form)).any():
        block = with_trends(set_apart(block, separated), form.absorbed)
    group = block.values["group"]
    counts = _count_codes(block, group, block.counts["group"])
    single = np.maximum(counts[:3].sum(0), counts[-1]) <= 1 + free_slopes(block, form.absorbed)
    return keep_rows(block, ~single[group])


def _prune_sets(block: Block, form: GroupModel, sets: dict[str, np.ndarray]) -> Block:
    separated = np.zeros(block.size, bool)
    for name, members in sets.items():
        cells, first = number_ids([block.values["group"], members[block.values[name]]])
        separated |= _verdicts(_count_codes(block, cells, len(first)), form)[0][cells]
    return prune_groups(set_apart(block, separated), form)


def _saturated_levels(blocks: Store[Block], absorbed: Absorbed, counts: np.ndarray) -> np.ndarray:
    """The secondary levels with slopes that have no more rows than parameters."""
    rows, found = np.maximum(counts[:3].sum(0), counts[-1]), np.zeros(counts.shape[1], bool)
    sloped = list(zip(absorbed.level_slopes, absorbed.levels[-len(absorbed.level_slopes) :], strict=True))
    for owner in set(absorbed.level_slopes):
        codes, names = absorbed.levels[owner], [f"times:{name}" for effect, name in sloped if effect == owner]
        few = (rows > 1) & (rows <= 1 + len(names))
        few &= np.repeat(np.arange(len(absorbed.sizes)), absorbed.sizes) == owner
        if few.any():
            grams = blocks.reduce(functools.partial(_level_grams, codes=codes, names=names, wanted=few))
            found[few] = np.linalg.matrix_rank(grams, 1e-12, hermitian=True) >= rows[few]
    return found


def _level_grams(block: Block, codes: str, names: list[str], wanted: np.ndarray) -> np.ndarray:
    levels, grams = block.values[codes], np.zeros((int(wanted.sum()), 1 + len(names), 1 + len(names)))
    columns = np.column_stack([np.ones(block.size), *(block.values[name] for name in names)])[wanted[levels]]
    np.add.at(grams, (np.cumsum(wanted) - 1)[levels[wanted[levels]]], columns[:, :, None] * columns[:, None, :])
    return grams


def cell_counts(nonzero: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Counts for each cell of a term, the one that is not stored included."""
    counts = nonzero[:, slots]
    counts[:, slots == 0] -= nonzero[:, slots[slots > 0]].sum(1, keepdims=True)
    return counts


def _separating_cells(
    sample: SampleCounts, layout: BlockLayout, spanned: list[np.ndarray], form: GroupModel
) -> list[Cell]:
    assert sample.nonzero is not None
    found = []
    for term, (placement, watched) in enumerate(zip(layout.placements, spanned, strict=True)):
        if watched.any():
            separated, _ = _verdicts(cell_counts(sample.nonzero, placement.slots), form)
            found += [(term, cell) for cell in np.flatnonzero(separated & watched).tolist()]
            if placement.term.items and (form.absorbed.grouped or layout.design.formula.intercept):
                separated, _ = _verdicts(sample.nonzero[:, :1] - sample.nonzero[:, placement.slots], form)
                found += [(term, ~cell) for cell in np.flatnonzero(separated & watched).tolist()]
    return found


def _meets(block: Block, combination: np.ndarray) -> np.ndarray:
    running = np.concatenate([[0], np.cumsum(combination[block.indices])])
    return np.diff(running[block.starts]) + combination[0] > 0.5


def _combination(layout: BlockLayout, cells: Iterable[Cell]) -> np.ndarray:
    total = np.zeros(layout.width)
    for term, cell in cells:
        total += layout.placements[term].stored(max(cell, ~cell), layout.width) * (-1 if cell < 0 else 1)
        total[0] += cell < 0
    return total


def prune(
    blocks: Store[Block], form: GroupModel, layout: BlockLayout, spanned: list[np.ndarray], memory: int
) -> tuple[Store[Block], SampleCounts | None, list[Cell]]:
    """Drop until nothing is left to drop. `blocks`, whose own groups are pruned already, may be consumed."""
    separating: list[Cell] = []
    while True:
        sample = blocks.reduce(lambda block: count_sample(block, form))
        if sample is None or not sample.rows:
            return blocks, None, separating
        cells = _separating_cells(sample, layout, spanned, form)
        verdicts = np.zeros((2, 0), bool) if sample.levels is None else np.array(_verdicts(sample.levels, form))
        if form.absorbed.level_slopes and sample.levels is not None:
            verdicts[1] |= ~verdicts[0] & _saturated_levels(blocks, form.absorbed, sample.levels)
        if not cells and not verdicts.any():
            if not (sets := loose_sets(blocks, form, sample.rows, memory)):
                return blocks, sample, separating
            blocks = blocks.map(functools.partial(_prune_sets, form=form, sets=sets)).cache(consume=True)
            continue
        separating += cells
        combination = _combination(layout, cells)

        def drop(block: Block, combination: np.ndarray = combination, verdicts: np.ndarray = verdicts) -> Block:
            found = np.array([_meets(block, combination), np.zeros(block.size, bool)])
            for name in form.absorbed.levels:
                found |= verdicts[:, block.values[name]]
            return prune_groups(set_apart(block, *found), form)

        blocks = blocks.map(drop).cache(consume=True)
