"""From a problem to its estimate: decide the rank, choose a start, descend, and find theta."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scalestat.design.basis import Basis
from scalestat.errors import EstimationError
from scalestat.kernels.arrays import WIDE
from scalestat.kernels.block import Block
from scalestat.models.conditional import arrange_groups
from scalestat.models.families import NegativeBinomial, Poisson
from scalestat.models.problem import Problem
from scalestat.models.reduction import SEPARATING, drop_certain_rows
from scalestat.models.screening import item_columns, list_other_drops, screen_by_counts
from scalestat.models.sums import ColumnTotals, FitSums, ThetaDerivatives
from scalestat.progress import log
from scalestat.results import Iteration
from scalestat.solve.descent import Guide, Optimum, Settings, descend, nelder_mead
from scalestat.solve.information import Information
from scalestat.solve.objective import Evaluation, Objective
from scalestat.solve.rank import Ranked, decide_rank, screen_correlated
from scalestat.solve.separation import RowsSeparated, SeparationWatch
from scalestat.solve.start import first_evaluation, fit_sample, starting_points
from scalestat.store import Store, Sums

THRIFTY_CELLS = 20_000_000  # past this many rows times columns, an information matrix is worth reusing


@dataclass(frozen=True)
class Solution:
    problem: Problem
    objective: Objective
    optimum: Optimum
    level_rank: int = 0
    null_loss: float | None = None  # set when one pass gave a linear model's loss and its null model's

    @property
    def information(self) -> Information:
        assert self.optimum.evaluation.information is not None
        return self.optimum.evaluation.information

    @property
    def slopes(self) -> np.ndarray:
        return self.optimum.x[: self.objective.basis.size]


def settings_for(problem: Problem) -> Settings:
    model, structure, width = problem.model, problem.structure, problem.layout.width
    method = "newton" if model.solver.mini_batch else model.solver.method
    thrifty = problem.census.rows * width > THRIFTY_CELLS or width > WIDE
    # The last step is taken unchecked. With the canonical link it is Newton's, and leaves next to nothing.
    enough = 1e-8 if structure.likelihood.canonical else 1e-10
    return Settings(
        enough=enough if thrifty and not model.solver.tolerance and structure.likelihood.link.kind.range[0] == 0 else 0,
        method=method,
        tolerance=model.solver.tolerance or (1e-14 if structure.exact else 1e-6),
        floor=1e-9 if structure.exact else 1e-4,
        max_iterations=model.solver.max_iterations or 100,
        curvature="opg" if model.se == "opg" else str(model.information),
        thrifty=thrifty,
        bounded_groups=structure.grouped and structure.likelihood.bounded,
        constant=structure.likelihood.linear and method == "newton",
    )


def _check_precision(problem: Problem, least_share: float) -> Problem:
    if problem.structure.exact or least_share > 1e-3:
        return problem
    if least_share < 1e-8:
        raise EstimationError(
            f"The terms are too nearly collinear for float32 (one is explained but for {least_share:.1e} of its "
            "variance). Use `precision: float64`."
        )
    note = "The terms are nearly collinear, so products were taken in float64; storage stayed float32."
    return replace(problem, structure=replace(problem.structure, exact=True), notes=(*problem.notes, note))


def _one_pass(ranked: Ranked) -> Solution | None:
    """A pooled linear model from the sums already taken, unless they would cancel to too few digits."""
    evaluation, problem, basis = ranked.evaluation, ranked.problem, ranked.objective.basis
    assert evaluation.information is not None
    step = evaluation.information.solve(evaluation.score)
    loss = evaluation.loss - float(evaluation.score @ step) / 2
    if not basis.constant.any() or loss < 1e-5 * evaluation.loss or evaluation.information.shares.min() < 1e-5:
        return None
    optimum = Optimum(ranked.origin + step, replace(evaluation, loss=loss), (Iteration(loss, 0.0),))
    return Solution(problem, ranked.objective, optimum, null_loss=evaluation.loss)


def _descend(
    problem: Problem, objective: Objective, x: np.ndarray, now: Evaluation, guide: Guide | None = None
) -> Optimum:
    settings, watch = settings_for(problem), SeparationWatch(problem, objective)
    if settings.method == "nelder_mead":
        return nelder_mead(objective, x, now, settings, watch)
    return descend(objective, x, now, settings, watch, guide)


def _from_start(problem: Problem, objective: Objective, starts: Iterator[np.ndarray]) -> Optimum:
    solver = problem.model.solver
    curvature = {"newton": "expected", "bfgs": "expected", "bhhh": "opg"}.get(solver.method)
    x, now = first_evaluation(objective, problem, starts, curvature)
    if not solver.mini_batch:
        return _descend(problem, objective, x, now)
    from scalestat.solve.minibatch import train

    x, history = train(objective, x, solver)
    advice = "Lower `solver.learning_rate`, or use `solver.method: newton`."
    now = objective.evaluate(x, "expected")
    if now.information is None:
        raise EstimationError(f"{solver.method} ended where the loss is not finite. {advice}")
    if solver.polish:
        optimum = _descend(problem, objective, x, now)
        return replace(optimum, history=(*history, *optimum.history))
    decrement = abs(float(now.score @ Guide.of(now).step(now.score))) / now.dispersion
    return Optimum(x, now, (*history[:-1], Iteration(now.loss, decrement)), converged=False)


def _objective(problem: Problem) -> Objective:
    """An unknown theta is first taken as infinite."""
    structure, theta = problem.structure, problem.model.theta
    if structure.likelihood.family is NegativeBinomial and theta is None:
        structure = replace(structure, likelihood=replace(structure.likelihood, family=Poisson))
    return Objective(problem.blocks, Basis(problem.layout, problem.columns), structure, problem.memory, theta or 1.0)


def _from_sample(problem: Problem) -> Solution | None:
    solver, structure, objective = problem.model.solver, problem.structure, _objective(problem)
    plain = solver.method == "newton" and solver.start is None and not structure.likelihood.linear
    centred = structure.grouped or objective.basis.constant.any()
    if not (plain and centred and problem.columns and settings_for(problem).thrifty):
        return None
    if structure.sizes or problem.layout.width > WIDE:
        return None
    if (found := fit_sample(objective, problem, next(starting_points(objective, problem, None)))) is None:
        return None
    x, guide, least_share = found
    problem = _check_precision(problem, least_share)
    objective = _objective(problem)
    now = objective.evaluate(x)
    with np.errstate(all="ignore"):
        # Extreme rows that the sample lacks can put its fit farther from the optimum than the null model is.
        if not (now.finite and abs(now.score @ guide.step(now.score)) < guide.dispersion * problem.census.repeats):
            return None
    try:
        return Solution(problem, objective, _descend(problem, objective, x, now, guide))
    except RowsSeparated as separated:
        return _solve_without(problem, separated)


def _solve_without(problem: Problem, separated: RowsSeparated) -> Solution:
    note = "Rows that a combination of regressors and fixed effects predicts perfectly were dropped."
    notes = tuple(dict.fromkeys((*problem.notes, note)))
    return _solve(drop_certain_rows(replace(problem, blocks=separated.blocks, notes=notes)), None, SEPARATING)


def _solve(problem: Problem, sums: Sums | None, cause: str = "", near: Solution | None = None) -> Solution:
    if not cause and not near and (solution := _from_sample(problem)):
        return solution
    ranked = decide_rank(problem, sums, cause)
    information, basis, solver = ranked.evaluation.information, ranked.objective.basis, problem.model.solver
    assert information is not None
    if not basis.size:
        reasons = [f"{name} ({reason})" for name, reason in ranked.problem.dropped_terms.items()]
        dropped = f" Dropped: {', '.join(reasons[:8])}." if reasons else ""
        raise EstimationError(f"No term is left to estimate.{dropped} Add a regressor that varies, within groups too.")
    problem = _check_precision(ranked.problem, float(information.shares.min()))
    if problem.structure.likelihood.linear and solver.method == "newton" and solver.start is None:
        if not problem.structure.grouped and (solution := _one_pass(replace(ranked, problem=problem))):
            return solution
        optimum = _descend(problem, ranked.objective, ranked.origin, ranked.evaluation)
        return Solution(problem, ranked.objective, optimum, ranked.level_rank)
    means, level_rank = None, ranked.level_rank
    if not basis.constant.any() and not problem.structure.grouped:
        means = information.solve(basis.project(problem.blocks.compute(ColumnTotals())["totals"]))
    ranked.objective.release()
    del ranked, information, sums  # wide matrices
    objective = _objective(problem)
    starts = starting_points(objective, problem, means)
    if near and near.objective.basis.columns == basis.columns:
        starts = itertools.chain([near.optimum.x], starts)
    try:
        optimum = _from_start(problem, objective, starts)
    except RowsSeparated as separated:
        objective.release()
        return _solve_without(problem, separated)
    return Solution(problem, objective, optimum, level_rank)


def _find_theta(poisson: Solution) -> Solution:
    """Solve the profile score for log theta: by Newton's step at first, then by secants."""
    problem, objective, optimum = poisson.problem, poisson.objective, poisson.optimum
    sums = problem.blocks.compute(ThetaDerivatives(objective.structure), *objective.point(optimum.x))
    ceiling = math.log(1e7 * problem.census.outcome / problem.census.weight)
    note = "The counts are not overdispersed, so theta is infinite and this is the Poisson fit."
    unbounded = replace(poisson, problem=replace(problem, structure=objective.structure, notes=(*problem.notes, note)))
    # A few large counts that fit closely make infinity a local optimum, however overdispersed the small ones are.
    guesses = [squares / excess for squares, excess in zip(sums["squares"], sums["excess"], strict=True) if excess > 0]
    if not guesses:
        return unbounded
    rivalled = not sums["excess"][0] > 0
    ceiling -= math.log(1e4) * rivalled
    position, last = min(math.log(guesses[-1]), ceiling), None
    history, low, high = optimum.history, -math.inf, math.inf
    for _ in range(100):
        theta = math.exp(position)
        objective = replace(objective, structure=problem.structure, theta=theta)
        first = objective.evaluate(optimum.x, "expected")
        optimum = descend(objective, optimum.x, first, replace(settings_for(problem), method="newton", quiet=True))
        history += optimum.history[-1:]
        sums = problem.blocks.compute(ThetaDerivatives(objective.structure), *objective.point(optimum.x))
        slope = theta * float(sums["first"])
        bend = slope + theta**2 * float(sums["second"]) if last is None else (slope - last[1]) / (position - last[0])
        low, high = (position, high) if slope > 0 else (low, position)
        move = float(np.clip(-slope / bend, -2, 2)) if bend < 0 else math.copysign(2, slope)
        log.info(f"Theta {theta:.8g}")
        if min(abs(move), high - low) < (1e-8 if problem.structure.exact else 1e-5):
            found = replace(poisson, objective=objective, optimum=replace(optimum, history=history))
            if not rivalled or _log_likelihood(found) > _log_likelihood(poisson):
                return found
            return replace(unbounded, optimum=_refresh(poisson, "expected"))
        last, position = (position, slope), position + move if low < position + move < high else (low + high) / 2
        if position > ceiling + 2:
            return replace(unbounded, optimum=_refresh(poisson, "expected"))
    raise EstimationError("No estimate of theta was reached. Fix it with `theta`, or use poisson with robust errors.")


def _log_likelihood(solution: Solution) -> float:
    task, point = FitSums(solution.objective.structure, False), solution.objective.point(solution.optimum.x)
    sums = solution.problem.blocks.compute(task, *point, np.array(0.0), np.array(0.5))
    return float(sums["constant"] - sums["loss"])


def _refresh(solution: Solution, curvature: str) -> Optimum:
    return replace(solution.optimum, evaluation=solution.objective.evaluate(solution.optimum.x, curvature))


def with_information(solution: Solution) -> Solution:
    """Make sure that the solution's information is of the kind that its errors need."""
    wanted, have = settings_for(solution.problem).curvature, solution.optimum.evaluation.curvature
    if wanted != have and ("opg" in (wanted, have) or not solution.objective.structure.likelihood.canonical):
        solution = replace(solution, optimum=_refresh(solution, wanted))
    information = solution.optimum.evaluation.information
    if information is None or not information.definite or information.shares.min() < 1e-14:
        raise EstimationError(
            f"The {wanted} information is not positive definite at the estimate, so it has no standard errors: the "
            "loss is flat there, as under separation or with an extreme value in a regressor, or it has a saddle. "
            "Try fewer terms, `solver.start`, or another kind of `se` or `information`."
        )
    return solution


def estimate(problem: Problem) -> Solution:
    problem, sums = screen_correlated(screen_by_counts(problem))
    before, items = problem, item_columns(problem)
    problem = list_other_drops(drop_certain_rows(problem), items, None)
    if ties := problem.structure.ties:
        problem = replace(problem, blocks=arrange_groups(problem.blocks, ties, problem.memory))
    return _with_theta(_solve(problem, sums if problem.blocks is before.blocks else None))


def refit(solution: Solution, blocks: Store[Block]) -> Solution:
    """The same model on other rows."""
    return _with_theta(_solve(drop_certain_rows(replace(solution.problem, blocks=blocks)), None, near=solution))


def _with_theta(solution: Solution) -> Solution:
    unknown = solution.problem.structure.likelihood.family is NegativeBinomial and solution.problem.model.theta is None
    return _find_theta(solution) if unknown else solution
