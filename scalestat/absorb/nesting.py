"""Which fixed effects lie within clusters, and how many of their levels are redundant."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalestat.absorb.fixed_effects import FixedEffects
from scalestat.absorb.grouping import first_rows
from scalestat.absorb.ties import Sets
from scalestat.design.ids import changes, hash_ids, ids_of
from scalestat.engine import Block, Store
from scalestat.spec.formula import Key

GLANCE = 2048
TIES = 20  # for each level: so many rows show a well-connected graph to be one set


@dataclass(frozen=True)
class Span:
    """The least and the greatest of several things, which add up over blocks."""

    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "Span") -> "Span":
        return Span(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def nested_effects(blocks: Store[Block], effects: FixedEffects, key: Key) -> set[Key]:
    """The fixed effects none of whose groups spans two clusters of `key`."""
    names, size = effects.absorbed.levels, sum(effects.sizes)
    if effects.key is None or (not size and set(key) <= set(effects.key)):
        return {effects.key} if effects.key else set()
    primary = effects.key

    def look(block: Block) -> dict[str, Any]:
        hashes = hash_ids(ids_of(block.values, key))
        span = Span(np.full(size, np.iinfo(np.uint64).max), np.zeros(size, np.uint64))
        for name in names:
            np.minimum.at(span.low, block.values[name], hashes)
            np.maximum.at(span.high, block.values[name], hashes)
        return {"span": span, "strays": int((hashes != hashes[first_rows(block)][block.values["group"]]).sum())}

    def nested_in(some: Store[Block]) -> set[Key]:
        found = some.reduce(lambda block: look(block) if block.size else None)
        spanning = effects.split(found["span"].low < found["span"].high)
        nested = {other for other, spans in zip(effects.secondary, spanning, strict=True) if not spans.any()}
        return nested if found["strays"] else nested | {primary}

    # A few rows nearly always show that an effect is not nested.
    seemingly = nested_in(blocks.flat_map(lambda block: [block.part(0, min(block.size, GLANCE))] if block.size else []))
    return seemingly if seemingly <= ({primary} if set(key) <= set(primary) else set()) else nested_in(blocks)


def _connected_sets(blocks: Store[Block], effects: FixedEffects, one: Key, other: Key, counts: dict[Key, int]) -> int:
    """How many sets the levels of two fixed effects form through their shared rows. `other` is a secondary one."""
    names, size = dict(zip(effects.secondary, effects.absorbed.levels, strict=True)), sum(effects.sizes)
    own, partner = names[other], names.get(one)
    used = counts[other] + (counts[one] if partner else 0)

    def ties(block: Block, share: float = 1.0) -> list[np.ndarray]:
        levels = block.values[own][: math.ceil(share * block.size)]
        if partner:
            return [levels, block.values[partner][: len(levels)]]
        group = block.values["group"][: len(levels)]  # a group ties all its levels to that of its first row
        return [levels, levels[changes([group])].take(group)]

    if (share := max(TIES * used, GLANCE) / blocks.reduce(lambda block: block.size)) < 0.5:
        sample = np.concatenate(blocks.reduce(lambda block: [ties(block, share)]), 1)
        roots = Sets.of(sample, size).roots
        if np.count_nonzero(roots == roots.max()) == used:
            return 1
    roots = blocks.reduce(lambda block: Sets.of(ties(block), size)).roots
    return len(np.unique(roots[roots >= 0]))


def joint_rank(blocks: Store[Block], effects: FixedEffects, counts: dict[Key, int]) -> int:
    """How many levels of these fixed effects are not redundant. Past two, each is set against its nearest only."""
    keys = sorted(counts, key=lambda key: (key != effects.key, -counts[key]))
    shared = (
        max(_connected_sets(blocks, effects, earlier, key, counts) for earlier in keys[:position])
        for position, key in enumerate(keys[1:], 1)
    )
    return sum(counts.values()) - sum(shared)
