"""Separation that no single dummy shows. It appears as steps that do not shrink, and is then proved on the rows."""

from dataclasses import dataclass, replace

import numpy as np

from scalestat.errors import EstimationError
from scalestat.kernels.block import Block
from scalestat.models.families import Binomial
from scalestat.models.links import Own
from scalestat.models.problem import Problem
from scalestat.models.pruning import prune_groups, set_aside
from scalestat.models.sums import Drift
from scalestat.solve.objective import Objective
from scalestat.store import Store, Sums


class RowsSeparated(Exception):
    """Dropping some rows cures the separation; `blocks` is what remains."""

    def __init__(self, blocks: Store[Block]) -> None:
        self.blocks = blocks


@dataclass(frozen=True)
class SeparationWatch:
    problem: Problem
    objective: Objective

    def __call__(self, x: np.ndarray, step: np.ndarray, ending: str) -> None:
        objective, weight = self.objective, self.problem.census.weight
        structure, kind = replace(objective.structure, ties=None), objective.structure.likelihood.link.kind
        unbounded, size = kind.range[0] == 0 or kind is Own, np.abs(step).max(initial=0)
        # Where the linear predictor has no natural unit, only the estimate itself shows that a last step is long.
        adrift = ending == "converged" and size > 1e-3 * np.abs(x).max(initial=0) and not structure.likelihood.linear
        if not (unbounded or adrift) or not 1e-5 < size < np.inf:
            return
        parameters = (*objective.point(x), *objective.stored(step))
        sums = objective.blocks.compute(Drift(structure), *parameters)
        moved, wrong = float(sums["moved"]), float(sums["wrong"])
        if not 1e-4 * weight / self.problem.census.rows < moved < np.inf:
            return
        proved = wrong <= 1e-15 * moved
        involved = self._involved(step, moved)
        counts = structure.likelihood.family is not Binomial
        if proved and unbounded and structure.grouped and (counts or not involved):
            cut = 1e-5 * (moved * self.problem.census.rows / weight) ** 0.5

            def drop(block: Block, found: Sums) -> Block:
                return prune_groups(set_aside(block, np.abs(found["move"][: block.size]) > cut), structure)

            rest = objective.blocks.computed(Drift(structure, by_row=True), parameters, drop)
            raise RowsSeparated(rest.cache(consume=True))
        names = " and ".join(involved[:8] + ["the fixed effects"] * structure.grouped) or "the intercept"
        if proved or (ending and wrong <= 1e-8 * moved):
            raise EstimationError(
                f"Separation: {names} can predict some or all outcomes perfectly, so the coefficients grow without "
                "end and no estimate exists. Remove or coarsen the term that gives the outcome away, or look for an "
                "extreme value in it."
            )
        long = moved > 0.1 * weight / self.problem.census.rows if kind.range[0] == 0 else adrift
        # A level whose rows all lie far in the tails is slow to settle, but has no say in the slopes.
        idle = structure.sizes and not involved and kind.range[0] == 0 and structure.likelihood.certain_outcomes[0]
        if ending == "converged" and long and not idle:
            raise EstimationError(
                f"The fit goes on improving as {names} grow without end, as under separation, so no estimate exists. "
                "Remove that term, or choose a link under which every group's mean can be reached."
            )

    def _involved(self, step: np.ndarray, moved: float) -> list[str]:
        """The terms that take part, the most telling first. Under complete separation all drift along."""
        basis, census = self.objective.basis, self.problem.census
        rows = np.full(basis.size, float(census.rows))
        if census.lit is not None:
            lit = census.lit.sum(0)
            rows = np.where(basis.slots >= basis.layout.dense_width, lit[basis.slots], rows)
        sizes = np.abs(step[: basis.size]) * np.sqrt(rows * census.weight / census.rows / moved)
        order = [position for position in np.argsort(-sizes) if sizes[position] > max(1e-4, 0.05 * sizes.max())]
        return [basis.columns[position].name for position in order if basis.columns[position].term >= 0]
