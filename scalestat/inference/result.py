"""From a solution to the frozen result: corrections, errors, effects and statistics."""

import math
from dataclasses import replace

import numpy as np

from scalestat.design.basis import INTERCEPT, user_columns
from scalestat.inference.corrections import analytical, at_slopes, jackknife
from scalestat.inference.covariance import Covariance, Sandwich, covariance, group_counts
from scalestat.inference.effects import EffectTable
from scalestat.inference.fixed_effects import fixed_effect_tables
from scalestat.inference.intervals import Intervals
from scalestat.inference.notes import fit_notes, overcorrection
from scalestat.inference.questions import Variables
from scalestat.inference.saved import saved_design
from scalestat.inference.statistics import classification, dispersion_of, fit_statistics, fit_sums
from scalestat.inference.wald import chi_squared, restrictions, wald_test
from scalestat.models.problem import Problem
from scalestat.models.screening import rows_lit
from scalestat.progress import log
from scalestat.results import Estimate, ModelResult
from scalestat.solve.estimate import Solution, with_information
from scalestat.spec.schema import Model


def estimator_name(model: Model) -> str:
    if model.type == "conditional":
        return "Conditional logit, " + (
            "exact" if model.ties == "exact" else f"{str(model.ties).title()}'s approximation"
        )
    link = (
        model.link
        if isinstance(model.link, str)
        else model.link and (model.link.inverse or f"power {model.link.power:g}")
    )
    family = str(model.family).replace("_", " ").replace("poisson", "Poisson").replace("gaussian", "Gaussian")
    family = f"loss {model.loss}" if model.loss else family
    family = f"quasi-{family}" if model.dispersion == "pearson" and model.family in ("binomial", "poisson") else family
    name = (
        "linear"
        if model.is_linear
        else link
        if family == "binomial" and link in ("logit", "probit")
        else f"{family}, link {link}"
    )
    correction = {"none": "", "jackknife": ", jackknife corrected", "analytical": ", analytically corrected"}
    return f"{'Pooled' if model.type == 'pooled' else 'Fixed-effects'} {name}{correction[model.bias_correction]}"


def _corrected(solution: Solution, table: EffectTable | None) -> tuple[Solution, np.ndarray | None]:
    correction = solution.problem.model.bias_correction
    if correction == "analytical":
        slopes = analytical(solution)
        problem = replace(solution.problem, notes=(*solution.problem.notes, *overcorrection(solution, slopes)))
        return at_slopes(replace(solution, problem=problem), slopes), None
    if correction == "jackknife":
        slopes, averages = jackknife(solution, table.measure if table else lambda _: np.zeros(0))
        return at_slopes(solution, slopes), averages
    return solution, None


def _dropped_rows(problem: Problem) -> dict[str, int]:
    survey, census = problem.survey, problem.census
    later = {"perfectly predicted": census.certain, "singleton groups": survey.rows - census.rows - census.certain}
    return {reason: int(count) for reason, count in (survey.dropped | later).items() if count}


def _overall_wald(solution: Solution, errors: Covariance, intervals: Intervals) -> dict[str, float]:
    tested = np.flatnonzero([column.term >= 0 for column in solution.objective.basis.columns])
    statistic = chi_squared(solution.slopes[tested], errors.whole()[np.ix_(tested, tested)]) if len(tested) else None
    if statistic is None:
        return {}
    statistic /= errors.scale
    return {
        "wald_statistic": statistic,
        "wald_df": len(tested),
        "wald_p_value": intervals.joint_p_value(statistic, len(tested)),
    }


def _item_details(solution: Solution) -> tuple[dict[str, int], dict[str, float]]:
    """Each term's count of rows and its variance inflation factor."""
    problem, basis, information = solution.problem, solution.objective.basis, solution.information
    variation = information.diagonal
    if basis.columns[0].term < 0:
        variation = variation - information.first_row**2 / information.first_row[0]
    factors, counts, inflation = variation * information.inverse.diagonal(), {}, {}
    for position in basis.table_order:
        column = basis.columns[position]
        counts[column.name] = rows_lit(problem, column)
        if column.term >= 0:
            inflation[column.name] = float(factors[position])
    return counts, inflation


def _ratio(value: Estimate) -> Estimate:
    ratio, low, high = (
        None if one is None or one > 709 else math.exp(one) for one in (value.estimate, value.conf_low, value.conf_high)
    )
    error = ratio and value.std_error and ratio * value.std_error
    return replace(value, estimate=ratio, std_error=error, conf_low=low, conf_high=high)


def infer(
    solution: Solution, variables: Variables, kept: frozenset[str], report: bool, event: str | None
) -> ModelResult:
    model = solution.problem.model
    table = EffectTable(solution, variables, model.effects, kept, report) if model.effects else None
    solution, jackknifed = _corrected(solution, table)
    solution = with_information(solution)
    problem, basis, optimum = solution.problem, solution.objective.basis, solution.optimum
    log.info("Standard errors and fit statistics")
    sums = fit_sums(solution)
    dispersion = dispersion_of(solution, sums)
    robust = model.se in ("robust", "cluster")
    sandwich = Sandwich(solution) if robust or (model.effects and model.effects.population) else None
    errors = covariance(solution, sandwich, dispersion)
    intervals = Intervals(model.confidence, errors.degrees_of_freedom)
    statistics = fit_statistics(solution, sums, dispersion) | {"inverse_accuracy": solution.information.accuracy()}
    statistics |= _overall_wald(solution, errors, intervals) if robust else {}
    if not optimum.converged:
        statistics["distance_from_optimum"] = math.sqrt(optimum.history[-1].decrement)
    if table:
        log.info("Effects")
    with np.errstate(all="ignore"):
        effects, curves = table.answer(solution, errors, sandwich, intervals, jackknifed) if table else ((), ())
    counts, inflation = _item_details(solution) if problem.layout.recipe.request.formula.has_sets else ({}, {})

    order = basis.table_order
    names, values = [basis.columns[position].name for position in order], basis.to_user(solution.slopes)[order]
    variances = errors.scale * basis.variances_to_user(errors.matrix)[order]
    coefficients = dict(zip(names, intervals.estimates(values, variances), strict=True))
    saved = saved_design(solution, errors)
    wanted_whole = model.tests or model.saves_covariance(basis.size)
    matrix = basis.covariance_to_user(errors.whole(), errors.scale, order) if wanted_whole else None
    columns, tests = user_columns(problem.layout, problem.reference) if model.tests else [], []
    for name, texts in model.tests.items():
        assert matrix is not None
        wanted = [one for text in texts for one in restrictions(text, problem.layout, columns)]
        tests.append(wald_test(name, wanted, dict(zip(names, values.tolist(), strict=True)), matrix, intervals))
    return ModelResult(
        name=problem.layout.recipe.request.name,
        spec=model,
        estimator=estimator_name(model),
        outcome=problem.layout.recipe.request.formula.outcome.label,
        event=event,
        errors=errors.description,
        degrees_of_freedom=errors.degrees_of_freedom,
        coefficients=coefficients,
        covariance=matrix,
        converged=optimum.converged,
        iterations=len(optimum.history),
        rows_read=problem.survey.rows + sum(problem.survey.dropped.values()),
        rows_used=problem.census.rows,
        dropped_rows=_dropped_rows(problem),
        dropped_terms=problem.dropped_terms,
        notes=(*problem.notes, *errors.notes, *fit_notes(solution, errors, statistics, round(sums.get("rounded", 0)))),
        statistics=statistics,
        effects=effects,
        history=optimum.history,
        groups={":".join(key): count for key, count in group_counts(problem).items()},
        clusters={":".join(key): count for key, count in errors.clusters.items()},
        tests=tuple(tests),
        ratios={name: _ratio(value) for name, value in coefficients.items() if model.ratios and name != INTERCEPT},
        classification=classification(sums, model.threshold or 0.5),
        curves=curves,
        term_counts=counts,
        inflation=inflation,
        dropped_items=problem.dropped_items,
        saved=saved,
        fixed_effects=fixed_effect_tables(solution),
    )
