"""Rows that say nothing about the slopes: those that a dummy or a fixed effect predicts perfectly, and singletons."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from scalestat.design.groups import keep_rows
from scalestat.design.keys import number_ids
from scalestat.design.layout import Layout
from scalestat.kernels.block import Block, join, take
from scalestat.kernels.compile import integer_kernel
from scalestat.models.networks import loose_sets
from scalestat.models.structure import Structure
from scalestat.store import Store

Cell = tuple[int, int]  # a term's position, and one of its cells; ~cell stands for the rows that lack an item
ZERO, ONE, OTHER = range(3)


@dataclass
class Census:
    """What is left. `lit` counts rows by outcome class and stored indicator; its first column counts them all."""

    rows: int
    repeats: float
    weight: float
    outcome: float  # weighted sums
    offset: float
    log_weights: float
    groups: int = 0
    certain: int = 0  # rows set aside as perfectly predicted
    lit: np.ndarray | None = None
    levels: np.ndarray | None = None  # by outcome class, then repeats; and by further level


@integer_kernel
def _count_lit(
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


def count_lit(block: Block, repeated: bool = False) -> np.ndarray:
    repeats = block.values["repeats"] if repeated and "repeats" in block.values else np.ones(block.size)
    lit = np.zeros((3, block.width))
    _count_lit(block.starts, block.indices, _classes(block), repeats, lit)
    return lit


def _count_codes(block: Block, codes: np.ndarray, size: int) -> np.ndarray:
    by_class = np.bincount(_classes(block).astype(np.intp) * size + codes, minlength=3 * size).reshape(3, size)
    repeats = np.bincount(codes, block.values["repeats"], size) if "repeats" in block.values else by_class.sum(0)
    return np.vstack([by_class, repeats]).astype(np.float64)


def take_census(block: Block, structure: Structure) -> Census:
    values, weight = block.values, block.values.get("weight")

    def total(column: np.ndarray | None) -> float:
        return 0.0 if column is None else float(column.sum(dtype=np.float64) if weight is None else column @ weight)

    size = sum(structure.sizes)
    return Census(
        rows=block.size,
        repeats=float(values["repeats"].sum()) if "repeats" in values else block.size,
        weight=block.size if weight is None else float(weight.sum()),
        outcome=total(values["y"]),
        offset=total(values.get("offset")),
        log_weights=0.0 if weight is None or "repeats" in values else float(np.log(weight).sum()),
        groups=block.counts.get("group", 0),
        certain=len(block.aside["y"]) if block.aside else 0,
        lit=count_lit(block),
        levels=np.sum([_count_codes(block, values[name], size) for name in structure.levels], 0) if size else None,
    )


def _verdicts(counts: np.ndarray, structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """From counts by outcome class: which are perfectly predicted, and which are singletons."""
    (zeros, ones), rows = structure.likelihood.certain_outcomes, counts[:3].sum(0)
    certain = (rows > 0) & ((zeros & (counts[ZERO] == rows)) | (ones & (counts[ONE] == rows)))
    return certain, ~certain & (rows == 1) & (counts[-1] <= 1)


def set_aside(block: Block, certain: np.ndarray, single: np.ndarray | bool = False) -> Block:
    if certain.any():
        wanted = {name: column for name, column in block.values.items() if _needed_aside(name)}
        aside = take(wanted, np.flatnonzero(certain))
        block = replace(block, aside=join([block.aside, aside]) if block.aside else aside)
    return keep_rows(block, ~(certain | single))


def _needed_aside(name: str) -> bool:
    return name in ("y", "weight", "repeats", "halves") or name.startswith(("id:", "by:"))


def prune_groups(block: Block, structure: Structure) -> Block:
    if not structure.grouped:
        return block
    group = block.values["group"]
    certain, single = _verdicts(_count_codes(block, group, block.counts["group"]), structure)
    return set_aside(block, certain[group], single[group])


def _prune_sets(block: Block, structure: Structure, sets: dict[str, np.ndarray]) -> Block:
    certain = np.zeros(block.size, bool)
    for name, members in sets.items():
        cells, first = number_ids([block.values["group"], members[block.values[name]]])
        certain |= _verdicts(_count_codes(block, cells, len(first)), structure)[0][cells]
    return prune_groups(set_aside(block, certain), structure)


def cell_counts(lit: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Counts for each cell of a term, the one that is not stored included."""
    counts = lit[:, slots]
    counts[:, slots == 0] -= lit[:, slots[slots > 0]].sum(1, keepdims=True)
    return counts


def _certain_cells(census: Census, layout: Layout, spanned: list[np.ndarray], structure: Structure) -> list[Cell]:
    assert census.lit is not None
    found = []
    for term, (placement, watched) in enumerate(zip(layout.placements, spanned, strict=True)):
        if watched.any():
            certain, _ = _verdicts(cell_counts(census.lit, placement.slots), structure)
            found += [(term, cell) for cell in np.flatnonzero(certain & watched).tolist()]
            if placement.term.items and (structure.grouped or layout.recipe.request.formula.intercept):
                certain, _ = _verdicts(census.lit[:, :1] - census.lit[:, placement.slots], structure)
                found += [(term, ~cell) for cell in np.flatnonzero(certain & watched).tolist()]
    return found


def _lights(block: Block, combination: np.ndarray) -> np.ndarray:
    running = np.concatenate([[0], np.cumsum(combination[block.indices])])
    return np.diff(running[block.starts]) + combination[0] > 0.5


def _combination(layout: Layout, cells: Iterable[Cell]) -> np.ndarray:
    total = np.zeros(layout.width)
    for term, cell in cells:
        total += layout.placements[term].stored(max(cell, ~cell), layout.width) * (-1 if cell < 0 else 1)
        total[0] += cell < 0
    return total


def prune(
    blocks: Store[Block], structure: Structure, layout: Layout, spanned: list[np.ndarray], memory: int
) -> tuple[Store[Block], Census | None, list[Cell]]:
    """Drop until nothing is left to drop. `blocks`, whose own groups are pruned already, may be consumed."""
    separating: list[Cell] = []
    while True:
        census = blocks.reduce(lambda block: take_census(block, structure))
        if census is None or not census.rows:
            return blocks, None, separating
        cells = _certain_cells(census, layout, spanned, structure)
        verdicts = np.zeros((2, 0), bool) if census.levels is None else np.array(_verdicts(census.levels, structure))
        if not cells and not verdicts.any():
            if not (sets := loose_sets(blocks, structure, census.rows, memory)):
                return blocks, census, separating
            blocks = blocks.map(functools.partial(_prune_sets, structure=structure, sets=sets)).cache(consume=True)
            continue
        separating += cells
        combination = _combination(layout, cells)

        def drop(block: Block, combination: np.ndarray = combination, verdicts: np.ndarray = verdicts) -> Block:
            found = np.array([_lights(block, combination), np.zeros(block.size, bool)])
            for name in structure.levels:
                found |= verdicts[:, block.values[name]]
            return prune_groups(set_aside(block, *found), structure)

        blocks = blocks.map(drop).cache(consume=True)
