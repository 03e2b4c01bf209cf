"""Maximum likelihood, with any fixed effects as parameters. Other estimators override its steps."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scalestat.absorb.absorbed import DENSE_LEVELS, Absorbed
from scalestat.absorb.grouping import regroup, stretches_of
from scalestat.absorb.halves import mark_halves
from scalestat.absorb.pruning import prune_groups
from scalestat.design.layout import BlockLayout
from scalestat.design.statistics import Moments
from scalestat.design.terms import Support
from scalestat.engine import Block
from scalestat.engine.store import Store, bucket_count
from scalestat.estimators.block_fit import FunctionalForm
from scalestat.estimators.fitting import seeks_theta, solve_model
from scalestat.estimators.influence import Influence, SlopeInfluence
from scalestat.estimators.model import Model, Solution
from scalestat.estimators.rank import screen_correlated
from scalestat.estimators.reduction import drop_separated_rows
from scalestat.estimators.screening import item_columns, list_other_drops, screen_by_counts
from scalestat.estimators.theta import find_theta
from scalestat.families.base import likelihood_of
from scalestat.sources.frame import Dataset
from scalestat.spec.needs import Request
from scalestat.spec.schema import ModelSpec

GROUPED_BLOCK_CELLS = 2_000_000  # passes over groups hold a row of sums for each, so wide models get shorter blocks
CORRECTIONS = {"none": "", "jackknife": ", jackknife corrected", "analytical": ", analytically corrected"}


def zero_or_one(user: str) -> Support:
    return Support(lambda y: (y == 0) | (y == 1), f"but {user} needs 0 or 1. Name the event with `event`.")


class Glm:
    own_effects = False  # a supplement gives its effects, in place of the usual table
    keeps_frames = False  # a supplement reads the frames again
    missing = "drop"  # the policy of the data that it is given

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.likelihood = spec, likelihood_of(spec)

    @property
    def title(self) -> str:
        spec, link = self.spec, self.spec.link
        link_name = link if isinstance(link, str) else link and (link.inverse or f"power {link.power:g}")
        quasi = "quasi-" * (spec.dispersion == "pearson" and spec.family in ("binomial", "poisson"))
        family = f"loss {spec.loss}" if spec.loss else quasi + self.likelihood.family.title
        name = link if family == "binomial" and link in ("logit", "probit") else f"{family}, link {link_name}"
        kind = "Pooled" if spec.type == "pooled" else "Fixed-effects"
        return f"{kind} {'linear' if spec.is_linear else name}{CORRECTIONS[spec.bias_correction]}"

    @property
    def support(self) -> Support:
        return zero_or_one("`fitted_range`") if self.spec.fitted_range else self.likelihood.family.support

    def prepare(self, request: Request, dataset: Dataset) -> tuple[Request, Dataset]:
        """The model and the frames that are really fitted."""
        return request, dataset

    def reported(self, layout: BlockLayout) -> BlockLayout:
        """The terms that get effects, where blocks store more."""
        return layout

    def saved(self, solution: Solution) -> dict[str, Any]:
        """What its saved model records beyond the usual."""
        return {}

    def form(self, outcome: Moments, absorbed: Absorbed, exact: bool) -> FunctionalForm:
        anchors = (self.likelihood.link.of_mean(mean) for mean in (outcome.mean, outcome.high, 0.5))
        return FunctionalForm(self.likelihood, next(filter(math.isfinite, anchors), 0.0), absorbed, exact)

    def group_rows(self, model: Model) -> int:
        return min(model.block_rows, max(GROUPED_BLOCK_CELLS // model.layout.width, 4096))

    def pruning(self, model: Model, source: str) -> Callable[[Block], Block]:
        return functools.partial(prune_groups, form=model.form)

    def grouped(self, model: Model, source: str, consume: bool) -> Store[Block]:
        """Blocks of whole groups, without those that say nothing."""
        layout, key, rows, levels = model.layout, model.effects.key, self.group_rows(model), sum(model.absorbed.sizes)
        assert key is not None
        if levels > DENSE_LEVELS:  # each block's sums are as long as the levels are many
            rows = max(rows, min(8 * levels, 8 * model.block_rows, 8 * GROUPED_BLOCK_CELLS // layout.width))
        row_bytes, prune = 8 * layout.dense_width + len(layout.placements) + 20, self.pruning(model, source)
        order, least = model.stats.orders[key], max(rows, model.block_rows)
        stretches, ordered = stretches_of(order.ranges, row_bytes, least, model.memory), order.rising
        buckets = stretches or bucket_count(model.stats.cells or model.stats.rows, row_bytes, least)
        if self.spec.bias_correction != "jackknife":
            return regroup(model.blocks, key, buckets, rows, prune, consume, ordered)
        whole = regroup(model.blocks, key, buckets, rows, None, consume, ordered)
        return mark_halves(whole, key, self.spec.time, source).map(prune).cache(consume=True)

    def arranged(self, model: Model) -> Model:
        """The last change to the blocks, once no more rows will be dropped before the fit."""
        return model

    def fit(self, model: Model) -> Solution:
        model, sums = screen_correlated(screen_by_counts(model))
        blocks, items = model.blocks, item_columns(model)
        model = self.arranged(list_other_drops(drop_separated_rows(model), items, None))
        solution = solve_model(model, sums if model.blocks is blocks else None)
        resumed = solution.form.likelihood.family is model.likelihood.family  # else theta was taken as infinite
        return find_theta(solution) if seeks_theta(solution.model) and not resumed else solution

    def refit(self, near: Solution, blocks: Store[Block]) -> Solution:
        """The same model on other rows."""
        solution = solve_model(drop_separated_rows(replace(near.model, blocks=blocks)), None, near=near)
        return find_theta(solution) if seeks_theta(solution.model) else solution

    def influence(self, solution: Solution) -> Influence:
        return SlopeInfluence(solution)
