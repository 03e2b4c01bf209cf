"""All that follows from a solution: corrections, errors, effects, tests and statistics."""

import functools
import math
import pkgutil
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from scalestat.decisions import Note
from scalestat.design.basis import user_columns
from scalestat.estimators.fitting import with_information
from scalestat.estimators.glm import Glm
from scalestat.estimators.model import Solution
from scalestat.inference import supplements
from scalestat.inference.corrections import analytical, at_slopes, jackknife
from scalestat.inference.effects.table import EffectTable, Noted
from scalestat.inference.errors.base import Covariance, errors_of, lost_terms
from scalestat.inference.estimand import Estimand, Multiples, Uncertainty, coefficients_of
from scalestat.inference.null_directions import null_directions
from scalestat.inference.plan import ModelPlan
from scalestat.inference.records import Classification, Curve, Estimate, ResultTable, WaldTest
from scalestat.inference.statistics import classification, dispersion_of, fit_statistics, fit_sums
from scalestat.inference.wald import restrictions, wald_test
from scalestat.inference.warnings import fit_notes, overcorrection
from scalestat.progress import log

USUAL_KINDS = "average", "at_mean", "plug_in"


@dataclass(frozen=True)
class Findings:
    plan: ModelPlan
    solution: Solution  # at the corrected slopes
    uncertainty: Uncertainty
    coefficients: dict[str, Estimate]
    statistics: dict[str, float]
    effects: list[Noted]
    curves: tuple[Curve, ...]
    tests: list[WaldTest]
    classification: Classification | None
    notes: list[Note]
    figures: dict[str, Any] = field(default_factory=dict)  # further entries of the manifest
    tables: tuple[ResultTable, ...] = ()
    att_gradients: dict[str, np.ndarray] = field(default_factory=dict)  # of a `did` model's effects, by the slopes


def _corrected(estimator: Glm, solution: Solution, table: EffectTable | None) -> tuple[Solution, np.ndarray | None]:
    if solution.spec.bias_correction == "analytical":
        slopes = analytical(solution)
        noted = solution.model.noting(*overcorrection(solution, slopes))
        return at_slopes(replace(solution, model=noted), slopes), None
    if solution.spec.bias_correction == "jackknife":
        slopes, averages = jackknife(estimator, solution, table.measure if table else lambda _: np.zeros(0))
        return at_slopes(solution, slopes), averages
    return solution, None


def _overall_wald(solution: Solution, uncertainty: Uncertainty) -> dict[str, float]:
    tested = np.flatnonzero([column.term >= 0 for column in solution.basis.columns])
    slopes = Estimand(solution.slopes[tested], Multiples(tested, np.ones(len(tested))))
    test = uncertainty.joint_test("", slopes)
    if test is None or test.statistic is None or test.p_value is None:
        return {}
    statistic = test.statistic if test.df_denominator is None else test.statistic * test.df
    return {"wald_statistic": statistic, "wald_df": test.df, "wald_p_value": test.p_value}


@functools.cache
def _supplements() -> list[Any]:
    return [import_module(f"{supplements.__name__}.{one.name}") for one in pkgutil.iter_modules(supplements.__path__)]


def infer(plan: ModelPlan, solution: Solution) -> Findings:
    spec, estimator, table = solution.spec, plan.estimator, None
    null = null_directions(solution)
    if (
        spec.effects
        and not estimator.own_effects
        and (kinds := [*filter(USUAL_KINDS.__contains__, spec.effects.kinds or ())])
    ):
        asked = spec.effects.model_copy(update={"kinds": kinds})
        table = EffectTable(solution, plan.variables, asked, plan.kept, plan.settings.report, null)
    solution, jackknifed = _corrected(estimator, solution, table)
    solution = with_information(solution)
    model, basis, optimum, order = solution.model, solution.basis, solution.optimum, solution.basis.table_order
    log.info("Standard errors and fit statistics")
    sums = fit_sums(solution)
    errors = errors_of(spec).of(solution, dispersion_of(solution, sums))
    covariance = errors.covariance(estimator.influence(solution))
    classical = Covariance(solution.information.inverse, optimum.evaluation.dispersion) if errors.uses_scores else None
    uncertainty = Uncertainty(covariance, spec.confidence, errors, null, classical)
    statistics = fit_statistics(solution, sums, errors.dispersion)
    statistics["inverse_accuracy"] = solution.information.accuracy()
    statistics |= {} if errors.model_based else _overall_wald(solution, uncertainty)
    if not optimum.converged:
        statistics["distance_from_optimum"] = math.sqrt(optimum.history[-1].decrement)
    if table:
        log.info("Effects")
    with np.errstate(all="ignore"):
        effects, curves = table.answer(solution, uncertainty, jackknifed) if table else ([], ())
    estimates = uncertainty.summary(coefficients_of(basis, solution.slopes, order)).estimates()
    coefficients = {basis.columns[position].name: one for position, one in zip(order, estimates, strict=True)}
    notes = [*model.notes, *covariance.notes, *fit_notes(errors, covariance, statistics, round(float(sums.rounded)))]
    explained = set(lost_terms(covariance, solution))  # by the errors' own note
    if lacking := [name for name, one in coefficients.items() if one.std_error is None and name not in explained]:
        notes.append(Note("no_variance", terms=lacking))
    columns, tests = user_columns(model.layout, model.reference) if spec.tests else [], []
    for name, texts in spec.tests.items():
        wanted = [one for text in texts for one in restrictions(text, model.layout, columns)]
        test, said = wald_test(name, wanted, solution, uncertainty)
        tests.append(test)
        notes += said
    classified = classification(sums.classified, spec.threshold or 0.5)
    findings = Findings(
        plan, solution, uncertainty, coefficients, statistics, effects, curves, tests, classified, notes
    )
    for module in _supplements():
        findings = module.supplement(findings)
    return findings
