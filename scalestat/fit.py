"""One model, from typed frames to its result."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from scalestat.backends.base import Backend
from scalestat.data.frame import Dataset
from scalestat.design.basis import Column, references, user_columns
from scalestat.design.blocks import Encoder, FixedEffects, find_fixed_effects
from scalestat.design.checks import (
    check_outcome,
    data_notes,
    empty_terms,
    matrix_memory,
    require_distinct_names,
    require_rows,
)
from scalestat.design.groups import bucket_count, first_rows, regroup
from scalestat.design.layout import Layout, make_layout
from scalestat.design.recipe import make_recipe
from scalestat.design.survey import Survey, survey_frame
from scalestat.errors import DataError
from scalestat.inference.corrections import mark_halves
from scalestat.inference.questions import Variables
from scalestat.inference.result import infer
from scalestat.inference.wald import restrictions
from scalestat.kernels.block import Block
from scalestat.models.families import likelihood_of
from scalestat.models.problem import Problem
from scalestat.models.pruning import Census, prune_groups
from scalestat.models.structure import Structure
from scalestat.models.sums import DENSE_LEVELS
from scalestat.progress import log
from scalestat.results import ModelResult
from scalestat.solve.estimate import estimate
from scalestat.spec.needs import Request, streams
from scalestat.spec.schema import Spec
from scalestat.store import Store

GROUPED_BLOCK_CELLS = 2_000_000  # passes over groups expand a block, so wide models get shorter ones


def _structure(layout: Layout, survey: Survey, effects: FixedEffects, spec: Spec) -> Structure:
    model, outcome = layout.recipe.model, survey.outcome
    assert outcome is not None
    likelihood = likelihood_of(model)
    anchors = (likelihood.link.of_mean(mean) for mean in (outcome.mean, outcome.high, 0.5))
    anchor = next((value for value in anchors if math.isfinite(value)), 0.0)
    return Structure(likelihood, anchor, bool(effects.key), effects.sizes, model.ties, spec.precision == "float64")


def _check_group_weights(block: Block, column: str, source: str) -> Block:
    weights = block.values["weight"]
    if (varies := weights != weights[first_rows(block)][block.values["group"]]).any():
        raise DataError(
            f"{source}: the weight {column!r} varies within a group (one has {weights[np.argmax(varies)]:g} and "
            "other values). In conditional logit a weight repeats the whole group; use `type: fe` for row weights."
        )
    return block


def _grouped(problem: Problem, source: str, consume: bool) -> Store[Block]:
    layout, model, structure, key = problem.layout, problem.model, problem.structure, problem.effects.key
    assert key is not None
    rows, levels = min(problem.block_rows, max(GROUPED_BLOCK_CELLS // layout.width, 4096)), sum(structure.sizes)
    if model.ties == "exact":  # these blocks are split again, by the size of their groups
        rows = min(6 * rows, problem.block_rows)
    if levels > DENSE_LEVELS:  # each block's sums are as long as the levels are many
        rows = max(rows, min(4 * levels, 8 * problem.block_rows, 8 * GROUPED_BLOCK_CELLS // layout.width))
    buckets = bucket_count(
        problem.survey.rows, 8 * layout.dense_width + len(layout.placements) + 20, max(rows, problem.block_rows)
    )
    prune = functools.partial(prune_groups, structure=structure)
    if model.bias_correction == "jackknife":
        whole = regroup(problem.blocks, key, buckets, rows, None, consume)
        return mark_halves(whole, key, model.time, source).map(prune).cache(consume=True)
    if model.type == "conditional" and model.weights:
        column = model.weights.column
        return regroup(
            problem.blocks,
            key,
            buckets,
            rows,
            lambda block: prune(_check_group_weights(block, column, source)),
            consume,
        )
    return regroup(problem.blocks, key, buckets, rows, prune, consume)


def _census(survey: Survey) -> Census:
    assert survey.outcome is not None
    weight, offset = survey.outcome.weight, survey.offset.mean if survey.offset else 0.0
    return Census(
        survey.rows, survey.repeats, weight, weight * survey.outcome.mean, weight * offset, survey.log_weights
    )


@dataclass(frozen=True)
class Plan:
    """All that one pass over the data settles."""

    layout: Layout
    survey: Survey
    event: str | None
    matrix_bytes: int
    reference: dict[str, int]
    columns: tuple[Column, ...]
    variables: Variables
    kept: frozenset[str]  # the variables that effects need as they were read

    def encoder(self, effects: FixedEffects, precision: str) -> Encoder:
        assert self.survey.outcome is not None
        return Encoder(self.layout, effects, self.kept, self.survey.outcome.binary, precision)


def plan_model(request: Request, dataset: Dataset, spec: Spec, memory: int) -> Plan:
    """Every refusal that needs no fit comes from here, so `check` finds what `run` would."""
    recipe = make_recipe(request, dataset.kinds, spec.data.missing)
    survey = require_rows(dataset.frames.reduce(functools.partial(survey_frame, recipe=recipe)), dataset.name)
    event, layout = check_outcome(recipe, survey, dataset.name), make_layout(recipe, survey)
    matrix_bytes = matrix_memory(layout, memory)
    reference, variables = references(layout, {}), Variables(layout, survey)
    columns, kept = tuple(user_columns(layout, reference)), variables.needed(spec.report)
    require_distinct_names(columns)
    for text in (text for texts in request.model.tests.values() for text in texts):
        restrictions(text, layout, columns)
    return Plan(layout, survey, event, matrix_bytes, reference, columns, variables, kept)


def fit_model(request: Request, dataset: Dataset, backend: Backend, spec: Spec, last: bool) -> ModelResult:
    """If this is the `last` model, the frames give way to its blocks as those are made."""
    plan = plan_model(request, dataset, spec, backend.memory)
    layout, survey, columns = plan.layout, plan.survey, plan.columns
    backend.reserve(plan.matrix_bytes)
    log.info(f"Encoding {survey.rows:,} rows for {len(columns):,} terms")
    effects = find_fixed_effects(dataset.frames, layout.recipe, survey)
    blocks = dataset.frames.flat_map(plan.encoder(effects, spec.precision))
    problem = Problem(
        layout,
        survey,
        _census(survey),
        _structure(layout, survey, effects, spec),
        effects,
        blocks,
        columns,
        plan.reference,
        backend.memory,
        spec.block_rows,
        dropped_terms=empty_terms(layout, columns),
        notes=tuple(data_notes(layout, survey)),
    )
    if effects.key:
        problem = replace(problem, blocks=_grouped(problem, dataset.name, last))
    elif not streams([request], survey.rows) or len(spec.models) > 1:
        problem = replace(problem, blocks=blocks.cache(consume=last))
    solution = estimate(problem)
    result = infer(solution, plan.variables, plan.kept, spec.report, plan.event)
    solution.objective.release()
    if not effects.key:  # the blocks of a panel are needed until its fixed effects are written
        solution.problem.blocks.release()
    return result
