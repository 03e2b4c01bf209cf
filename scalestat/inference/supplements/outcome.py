"""The outcome's mean, and the share of its variation within the fixed effects that a linear model explains."""

from dataclasses import replace

from scalestat.absorb.levels.equations import LevelEquations
from scalestat.estimators.model import Solution
from scalestat.inference.findings import Findings


def _explained(solution: Solution) -> float:
    """How far the squares fall from slopes of 0: b′Hb, plus 2b′s if a correction moved b off the optimum."""
    evaluation, model, slopes = solution.optimum.evaluation, solution.model, solution.slopes
    if evaluation.curvature == "opg":  # only then is a pass needed
        objective = replace(solution.objective, equations=LevelEquations(model.absorbed, model.memory))
        evaluation = objective.evaluate(solution.optimum.x, "expected")
        objective.release()
    assert evaluation.information is not None
    moved = 0.0 if solution.spec.bias_correction == "none" else 2 * float(slopes @ evaluation.score[: len(slopes)])
    return evaluation.information.inverse.squared_norm(slopes) + moved


def _within_r2(findings: Findings) -> dict[str, float]:
    solution = findings.solution
    if not (solution.spec.is_linear and solution.model.absorbed.grouped and solution.optimum.converged):
        return {}
    left = findings.statistics["deviance"]
    if stages := getattr(solution, "stages", None):  # two-stage residuals are not orthogonal to the regressors
        total = float(stages.products.gram[-1, -1])
    else:
        total = left + _explained(solution)
    return {"within_r2": 1 - left / total} if total > 0 else {}


def supplement(findings: Findings) -> Findings:
    counts = findings.solution.model.counts
    found = {"outcome_mean": float(counts.outcome / counts.weight), **_within_r2(findings)}
    return replace(findings, statistics=findings.statistics | found)
