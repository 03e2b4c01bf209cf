"""Notes that keep people out of trouble, each with its remedy."""

from collections.abc import Iterator

import numpy as np

from scalestat.errors import listing
from scalestat.inference.covariance import Covariance, observations
from scalestat.models.families import NegativeBinomial
from scalestat.models.problem import Problem
from scalestat.models.screening import item_columns, item_count
from scalestat.solve.cholesky import DenseLevels
from scalestat.solve.estimate import Solution

SHORT_PANEL = 30  # rows in a group, on average
VERY_SHORT_PANEL = 6
FEW_CLUSTERS = 40
FEW_EVENTS = 10
ACCURACY_LIMIT = 1e-5


def _panel(solution: Solution) -> Iterator[str]:
    problem, model = solution.problem, solution.problem.model
    repeated = model.weights is None or model.weights.kind == "frequency"
    trials = bool(model.trials) and repeated
    size = (problem.census.weight if trials else observations(problem)) / problem.census.groups
    short = f"Groups have {size:.1f} {'trials' if trials else 'rows'} on average" if size < SHORT_PANEL else ""
    if short and model.type == "fe" and model.family == "binomial" and model.bias_correction == "none":
        correction = "analytical" if repeated and len(problem.effects.further) < 2 else "jackknife"
        exact = model.link == "logit" and not (problem.effects.further or model.trials or model.weights)
        yield (
            f"{short}, so these slopes are biased away from 0. Use `bias_correction: {correction}`"
            f"{', or `type: conditional`' * exact}."
        )
    if short and model.bias_correction == "jackknife":
        yield (
            f"{short}. On panels this short the jackknife overcorrects and its intervals cover too rarely. "
            "For a binary model with no lagged outcome, prefer `bias_correction: analytical`."
        )
    if size < VERY_SHORT_PANEL and model.bias_correction == "analytical":
        yield (
            f"{short}. On panels this short the analytical correction overshoots, and may even reverse a sign. "
            "Use `type: conditional`, whose logit slopes are unbiased from 2 rows on."
        )
    if size < VERY_SHORT_PANEL and model.effects and model.family == "binomial":
        yield f"{short}, so average effects stay biased, mostly toward 0. Rely on conditional logit's slopes instead."
    if short and problem.structure.likelihood.family is NegativeBinomial and model.theta is None:
        yield (
            f"{short}, so the estimated theta is too large and the errors too small. "
            "Use `family: poisson` with clustered errors, or give `theta`."
        )
    if model.bias_correction == "jackknife" and not model.time:
        yield f"The jackknife's halves are random (seed {model.solver.seed}). Give `time` if the rows have an order."
    if model.time and model.bias_correction == "jackknife" and problem.layout.recipe.kinds[model.time] == "text":
        yield (
            f"{model.time} holds text, so the jackknife orders it letter by letter, with 'w10' before 'w2'. "
            "If that is not the order in time, give numbers or dates."
        )
    if model.time and model.bias_correction != "jackknife":
        yield "`time` changes nothing here: only the jackknife needs the order of a group's rows."
    if model.ties in ("efron", "breslow"):
        yield f"{model.ties.title()}'s method is biased toward 0 where groups have several events. Use `ties: exact`."
    if not model.cluster and not (model.type == "conditional" and model.se == "robust"):
        key = ":".join(problem.layout.recipe.request.formula.fixed_effects[0])
        yield f"These errors take a group's rows as independent. If they are correlated, set `cluster: {key}`."
    if len(problem.effects.further) > 1 and not isinstance(solution.information.levels, DenseLevels):
        yield "With three or more large fixed effects, the number of parameters is an upper bound."


def _averages(solution: Solution) -> Iterator[str]:
    problem, model = solution.problem, solution.problem.model
    singletons = problem.survey.rows - problem.census.rows - problem.census.certain
    if model.effects and (problem.census.certain or singletons):
        parts = [f"count {problem.census.certain:,} perfectly predicted rows as 0"] * bool(problem.census.certain)
        parts += [f"leave out {singletons:,} singletons"] * bool(singletons)
        yield f"Average effects {' and '.join(parts)}."


def overcorrection(solution: Solution, corrected: np.ndarray) -> Iterator[str]:
    """The bias is about 1/T to 2/T of a slope. A far larger correction comes from a few groups with no information."""
    census, shift = solution.problem.census, np.abs(corrected - solution.slopes)
    usual = 2.5 * (census.groups + solution.level_rank) / census.weight * np.abs(solution.slopes)
    odd = np.flatnonzero(shift > usual + np.sqrt(np.abs(solution.information.inverse.diagonal())))
    if len(odd):
        yield (
            f"The analytical correction moved {solution.objective.basis.names[odd[0]]} far more than the panel's "
            "length explains, as happens when extreme regressors fit a group almost perfectly. Do not trust it: "
            "winsorize them, or use `type: conditional`."
        )


def _rare_items(problem: Problem) -> Iterator[str]:
    outcome = problem.survey.outcome
    if outcome is None or not outcome.binary or problem.model.se == "classical":
        return
    least = FEW_EVENTS / min(outcome.mean, 1 - outcome.mean)
    if rare := sum(item_count(problem, item.term, item.cell) < least for item in item_columns(problem)):
        yield (
            f"{rare:,} items expect fewer than {FEW_EVENTS} events, so their errors can be far too small. "
            f"Use classical errors, or `screen: {{min_count: {least:.0f}}}`."
        )


def _vanished_errors(solution: Solution, covariance: Covariance) -> Iterator[str]:
    """Next to the classical variance, these are rounding noise."""
    classical = solution.information.inverse.diagonal() * solution.optimum.evaluation.dispersion
    lost = (covariance.matrix.diagonal() < 1e-11 * classical).nonzero()[0]
    if len(lost):
        names = listing([solution.objective.basis.columns[position].name for position in lost], 5)
        yield (
            f"Do not use the errors of {names}: they are 0 or lost in rounding, since single clusters or rows settle "
            "these terms, or others' residuals dwarf theirs. Cluster more finely, or transform the outcome."
        )


def fit_notes(solution: Solution, covariance: Covariance, statistics: dict[str, float], rounded: int) -> Iterator[str]:
    model, information = solution.problem.model, solution.information
    if model.type != "pooled":
        yield from _panel(solution)
    yield from _averages(solution)
    yield from _rare_items(solution.problem)
    if covariance.clusters and (fewest := min(covariance.clusters.values())) < FEW_CLUSTERS:
        yield f"With only {fewest} clusters these errors tend to be too small. Check them by a wild bootstrap."
    if model.se in ("robust", "cluster"):
        yield from _vanished_errors(solution, covariance)
    if rounded:
        yield f"The link rounds to exactly 0 or 1 in {rounded:,} rows, which then add nothing to the fit."
    if model.loss and model.se == "classical":
        yield "Classical errors hold only if the loss is a true negative log-likelihood. Otherwise use `se: robust`."
    if statistics.get("inverse_accuracy", 0) > ACCURACY_LIMIT or information.shares.min() < 1e-9:
        weakest = solution.objective.basis.columns[information.shares.argmin()].name
        yield (
            f"{weakest} is nearly collinear with earlier terms, and the inverse is accurate to "
            f"{statistics['inverse_accuracy']:.0e} only. Centre it before taking powers or products, or drop it."
        )
    if "distance_from_optimum" in statistics:
        yield (
            f"{model.solver.method} stopped {statistics['distance_from_optimum']:.3g} standard errors from the "
            "optimum, and the errors hold only there. Set `solver.polish: true` to finish the fit."
        )
