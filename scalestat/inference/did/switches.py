"""Does a 0/1 regressor of an ordinary model switch on for good, at different times, under unit and time effects?"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scalestat.absorb.nesting import Span
from scalestat.decisions import Note
from scalestat.engine import Block
from scalestat.estimators.model import Model
from scalestat.spec.formula import Key

GLANCE_ROWS = 4096


class Candidate(NamedTuple):
    term: str
    slot: int  # the stored indicator
    on: bool  # whether that is 1 when the regressor is
    unit: Key
    time: Key


@dataclass(frozen=True)
class Switches:
    """Over the units in which it changes."""

    reverts: bool
    last_off: float
    first_on: float

    def __add__(self, other: "Switches") -> "Switches":
        ends = max(self.last_off, other.last_off), min(self.first_on, other.first_on)
        return Switches(self.reverts or other.reverts, *ends)

    @staticmethod
    def of(spells: "Span | Switches") -> "Switches":
        """A unit's span is from the first time at which the regressor is 1 to the last at which it is 0."""
        if isinstance(spells, Switches):
            return spells
        both = np.isfinite(spells.low) & np.isfinite(spells.high)
        on, off = spells.low[both], spells.high[both]
        return Switches(bool((off >= on).any()), off.max(initial=-np.inf), on.min(initial=np.inf))

    @property
    def staggered(self) -> bool:
        """One unit is still waiting when another has begun. A gap in the data cannot feign that."""
        return not self.reverts and self.last_off >= self.first_on


def _candidates(model: Model) -> Iterator[Candidate]:
    keys, kinds, kept = model.formula.fixed_effects, model.design.kinds, {column.term for column in model.columns}
    times = [key for key in keys if len(key) == 1 and kinds[key[0]] in ("number", "integer", "date")]
    if (panel := model.design.panel) and (panel.time,) in times:
        times = [(panel.time,)]
    for position, placement in enumerate(model.layout.placements):
        term = placement.term
        if position in kept and not placement.dense and not term.items and len(placement.slots) == 2:
            on = bool(placement.slots[0 if term.value else 1])
            pairs = ((unit, time) for time in times for unit in keys if time[0] not in unit)
            yield from (Candidate(term.label, int(placement.slots.max()), on, *pair) for pair in pairs)


class _Reader:
    """A block's units and times. The primary effect's are in the block; the others' levels are numbered over all."""

    def __init__(self, model: Model, candidates: list[Candidate]) -> None:
        effects, self.size = model.effects, sum(model.effects.sizes)
        self.codes = dict(zip(effects.secondary, effects.absorbed.levels, strict=False))
        wanted, firsts = {one.time for one in candidates}, np.cumsum([0, *effects.sizes])
        levels = zip(effects.secondary, firsts, effects.levels, strict=False)
        self.times = {key: (first, known.ids[0]) for key, first, known in levels if key in wanted}

    def spells(self, block: Block, one: Candidate) -> Span | Switches:
        if one.time in self.codes:
            first, values = self.times[one.time]
            time = values[block.values[self.codes[one.time]] - first].astype(np.float64)
        else:
            time = block.values[f"id:{one.time[0]}"].astype(np.float64)
        on, whole = np.full(block.size, not one.on), one.unit not in self.codes
        on[block.starts.searchsorted(np.flatnonzero(block.indices == one.slot), "right") - 1] = one.on
        unit, size = block.values[self.codes.get(one.unit, "group")], block.counts["group"] if whole else self.size
        found = Span(np.full(size, np.inf), np.full(size, -np.inf))
        np.maximum.at(found.high, unit, np.where(on, -np.inf, time))
        np.minimum.at(found.low, unit, np.where(on, time, np.inf))
        return Switches.of(found) if whole else found

    def look(self, block: Block, candidates: list[Candidate]) -> dict[Candidate, Span | Switches] | None:
        """A regressor that goes back to 0 mostly does so in a block's first rows, and then the others are spared."""
        if not block.size:
            return None
        head, found = block.part(0, min(block.size, GLANCE_ROWS)), {}
        for one in candidates:
            glance = self.spells(head, one)
            found[one] = glance if head.size == block.size or Switches.of(glance).reverts else self.spells(block, one)
        return found


def staggered_regressors(model: Model) -> Iterator[Note]:
    if not (candidates := list(_candidates(model))):
        return
    found = model.blocks.reduce(functools.partial(_Reader(model, candidates).look, candidates=candidates))
    staggered = {one.term: one for one, spells in reversed(found.items()) if Switches.of(spells).staggered}
    if staggered:
        *_, first = staggered.values()
        yield Note("staggered_treatment", terms=[*reversed(staggered)], unit=":".join(first.unit), time=first.time[0])
