"""What a saved model must record to rebuild its terms on new rows. docs/saved-model.md describes every key."""

from typing import Any

import numpy as np

from scalestat.design.basis import spanned_cells, user_columns
from scalestat.inference.covariance import Covariance, group_counts
from scalestat.models.families import NegativeBinomial
from scalestat.models.problem import Problem
from scalestat.models.pruning import cell_counts, count_lit
from scalestat.solve.estimate import Solution


def saved_design(solution: Solution, errors: Covariance) -> dict[str, Any]:
    problem, objective = solution.problem, solution.objective
    layout, recipe, basis = problem.layout, problem.layout.recipe, objective.basis
    request, outcome = recipe.request, problem.survey.outcome_levels
    model, order = request.model, basis.table_order
    spread = objective.structure.likelihood.family is NegativeBinomial
    named = {name for term in recipe.terms for name in (*term.categories, term.items) if name}
    estimates, centres = basis.to_user(solution.slopes).tolist(), _centres(solution).tolist()
    further = [count - 1 for key, count in group_counts(problem).items() if key != problem.effects.key]
    return {
        "formula": model.formula,
        "dot": request.dot,
        "family": "poisson" if model.family == "negative_binomial" and not spread else model.family,
        **model.model_dump(include={"link", "loss", "event", "trials", "offset", "exposure", "weights", "confidence"}),
        "theta": objective.theta if spread else None,
        "outcome_levels": outcome.labels if outcome is not None and outcome.labels.dtype.kind == "U" else None,
        "missing": recipe.missing,
        "kinds": {name: recipe.kinds[name] for name in request.needs.columns},
        "levels": {name: layout.labels(name) for name in sorted(named)},
        "terms": [
            {"label": term.label, "empty_cells": cells}
            for term, cells in zip(recipe.terms, _empty_cells(problem), strict=True)
        ],
        "coefficients": [
            {
                "name": column.name,
                "term": column.term if column.term >= 0 else None,
                "cell": column.cell,
                "estimate": estimates[position],
                "centre": centres[position],
            }
            for position, column in ((position, basis.columns[position]) for position in order.tolist())
        ],
        "centred": _centred(solution, errors),
        "connected": solution.level_rank >= sum(further),
    }


def _centres(solution: Solution) -> np.ndarray:
    """Fixed effects take the intercept's place, so their intervals are measured from the mean of every column."""
    problem, basis = solution.problem, solution.objective.basis
    if problem.effects.key is None or problem.census.lit is None:
        return basis.centres
    totals = problem.census.lit.sum(0)
    if any(placement.dense and placement.shape for placement in problem.layout.placements):
        totals[: problem.layout.dense_width] = problem.blocks.reduce(lambda block: block.dense.sum(0, np.float64))
    return basis.centres + basis.project(totals) / problem.census.rows * basis.scales


def _centred(solution: Solution, errors: Covariance) -> dict[str, Any] | None:
    """The intercept at the centres. The one at 0 cancels against the slopes when a regressor lies far from 0."""
    basis = solution.objective.basis
    order = basis.table_order
    positions = np.flatnonzero(basis.constant[order])
    if not len(positions) or not basis.centres.any():
        return None
    covariance = (errors.scale * errors.columns(order[positions]).T / basis.scales)[:, order]
    return {"positions": positions, "estimates": solution.slopes[order[positions]], "covariance": covariance}


def _empty_cells(problem: Problem) -> list[list[int]]:
    """Of each term, the cells that have a coefficient of their own, or would have, but no row to tell it."""
    layout, lit = problem.layout, problem.census.lit
    if lit is None:
        # No row was dropped since the levels were found, so a cell can only be empty where a term was dropped.
        gaps = any(not place.dense and (place.term.value or len(place.shape) > 1) for place in layout.placements)
        if not gaps or len(problem.dropped_terms) == len(problem.dropped_items):
            return [[] for _ in layout.placements]
        lit = problem.blocks.reduce(count_lit)
    spanned = spanned_cells(layout, user_columns(layout, problem.reference))
    return [
        np.flatnonzero(free & (cell_counts(lit, placement.slots).sum(0) == 0)).tolist()
        for placement, free in zip(layout.placements, spanned, strict=True)
    ]
