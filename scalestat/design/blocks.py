"""From frames to a model's blocks."""

from dataclasses import dataclass

import numpy as np

from scalestat.data.frame import Frame
from scalestat.design.keys import Distinct
from scalestat.design.layout import Layout, encode
from scalestat.design.lots import draw_lots
from scalestat.design.recipe import Recipe
from scalestat.design.sample import Sample
from scalestat.design.survey import Survey
from scalestat.kernels.block import Block
from scalestat.spec.formula import Key
from scalestat.store import Store


@dataclass(frozen=True)
class FixedEffects:
    """Blocks hold whole groups of `key`. The levels of the others are numbered over all the data."""

    key: Key | None = None
    further: tuple[Key, ...] = ()
    levels: tuple[Distinct, ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(levels.hashes) for levels in self.levels)

    def split(self, stacked: np.ndarray) -> list[np.ndarray]:
        """An array over all further levels, as one for each fixed effect."""
        return np.split(stacked, np.cumsum(self.sizes)[:-1], -1) if self.further else []


def find_fixed_effects(frames: Store[Frame], recipe: Recipe, survey: Survey) -> FixedEffects:
    keys = list(recipe.request.formula.fixed_effects)
    if len(keys) < 2:
        return FixedEffects(keys[0] if keys else None)
    # The jackknife halves the groups of the first as written; otherwise the largest is cheapest to solve in blocks.
    largest = max(survey.groups, key=lambda position: survey.groups[position].count)
    key = keys.pop(0 if recipe.model.bias_correction == "jackknife" else largest)

    def distinct(frame: Frame) -> dict[Key, Distinct] | None:
        sample = Sample(frame, recipe)
        return {other: Distinct.of([*map(sample.columns.ids, other)]) for other in keys} if sample.size else None

    levels = frames.reduce(distinct)
    return FixedEffects(key, tuple(keys), tuple(levels[other] for other in keys))


@dataclass(frozen=True)
class Encoder:
    layout: Layout
    effects: FixedEffects
    variables: frozenset[str]  # those that effects need as they were read
    whole_outcome: bool
    dtype: str

    def __call__(self, frame: Frame) -> list[Block]:
        layout, recipe, model = self.layout, self.layout.recipe, self.layout.recipe.model
        sample = Sample(frame, recipe)
        if not sample.size:
            return []
        values = dict(sample.values)
        if self.whole_outcome:
            values["y"] = values["y"].astype(np.int8)
        for name in self.variables:
            if name in recipe.categories:
                values[f"code:{name}"] = layout.codes(sample, name)
            else:
                values[f"value:{name}"] = sample.numbers(name)
        values |= {f"by:{name}": layout.subgroups(sample, name) for name in recipe.subgroups}
        kept = {*(self.effects.key or ()), *(column for key in recipe.request.clusters for column in key)}
        values |= {f"id:{column}": sample.columns.ids(column) for column in sorted(kept)}
        first = 0
        for position, (key, levels) in enumerate(zip(self.effects.further, self.effects.levels, strict=True)):
            values[f"level:{position}"] = levels.locate([*map(sample.columns.ids, key)]) + np.int32(first)
            first += len(levels.hashes)
        block = encode(sample, layout, values, self.dtype)
        if model.bias_correction == "jackknife":
            values["id:"] = sample.columns.ids(model.time) if model.time else draw_lots(sample, block)
        if self.effects.key is None and not model.is_linear and len(block.indices) > block.size:
            # Rows with equally many indicators together: the kernels' loops then end where the processor expects.
            block = block.take(np.argsort(np.diff(block.starts).astype(np.uint16), kind="stable"))
        return [block]
