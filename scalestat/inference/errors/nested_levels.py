"""Secondary fixed effects that are nested in the clusters, and too large for dummies, beside others that span them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from scalestat.absorb.absorbed import Absorbed, AbsorbedSums
from scalestat.absorb.levels.equations import LevelEquations
from scalestat.engine import HOST, Array, Block, Store
from scalestat.engine.host import SMALL_CELLS, HostRows
from scalestat.estimators.model import Solution
from scalestat.estimators.objective import RowCurvature


def regress_on_nested(
    solution: Solution, positions: list[int], widened: Callable[[Block], Block]
) -> tuple[np.ndarray, np.ndarray]:
    """The `widened` blocks' columns regressed on the groups and the secondary effects at these positions.

    Returns a row of coefficients for each secondary level, 0 for the other effects', and each column's curvature.
    """
    model, sizes = solution.model, solution.model.effects.sizes
    nested = Absorbed(True, tuple(sizes[at] for at in positions))
    firsts, size = np.cumsum([0, *sizes]), sum(nested.sizes)
    levels = np.concatenate([np.arange(firsts[at], firsts[at + 1]) for at in positions])
    places = np.zeros(firsts[-1], np.int32)
    places[levels] = np.arange(size)
    names = {new: model.absorbed.levels[at] for new, at in zip(nested.levels, positions, strict=True)}

    def renumbered(block: Block) -> Block:
        codes = {new: places[block.values[old]] for new, old in names.items()}
        return replace(block, values={"group": block.values["group"], **codes})

    def sums(block: Block, weights: Array) -> dict[str, Any]:
        block = replace(widened(block), values=renumbered(block).values, counts=block.counts)
        rows, weights = HostRows(block, block.size * block.width > SMALL_CELLS), weights[: block.size]
        curvature = rows.transposed_times(weights)
        curvature[: rows.split] = weights @ np.square(block.dense, dtype=np.float64)
        return {"cross": rows.centred_by_level(HOST, weights, nested.levels, size), "curvature": curvature}

    blocks = model.blocks.flat_map(lambda block: [block] if block.size else [])
    task, point = RowCurvature(solution.form, model.curvature), solution.point

    def weigh(finish: Callable[[Block, Array], Any]) -> Store[Any]:
        return blocks.computed(task, point, lambda block, weights: finish(renumbered(block), weights))

    found, equations = blocks.computed(task, point, sums).total(), LevelEquations(nested, model.memory)
    regression = np.zeros((firsts[-1], len(found["curvature"])))
    regression[levels] = equations.regress(AbsorbedSums(), weigh, found["cross"], np.abs(found["curvature"]), None)[1]
    equations.release()
    return regression, found["curvature"]
