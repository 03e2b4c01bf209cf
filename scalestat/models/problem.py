"""A model that is ready to solve."""

from dataclasses import dataclass, field

from scalestat.design.basis import Column
from scalestat.design.blocks import FixedEffects
from scalestat.design.layout import Layout
from scalestat.design.survey import Survey
from scalestat.kernels.block import Block
from scalestat.models.pruning import Census
from scalestat.models.structure import Structure
from scalestat.results import DroppedItem
from scalestat.spec.schema import Model
from scalestat.store import Store


@dataclass(frozen=True)
class Problem:
    layout: Layout
    survey: Survey  # before perfectly predicted rows were dropped
    census: Census  # after
    structure: Structure
    effects: FixedEffects
    blocks: Store[Block]
    columns: tuple[Column, ...]  # those not yet dropped
    reference: dict[str, int]
    memory: int
    block_rows: int
    dropped_terms: dict[str, str] = field(default_factory=dict)
    dropped_items: tuple[DroppedItem, ...] = ()
    emptied: dict[str, set[int]] = field(default_factory=dict)  # levels of categories that have no rows left
    notes: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        return self.layout.recipe.model
