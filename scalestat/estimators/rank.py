"""Which columns can be estimated, decided on the weighted least-squares matrix of the scaled columns."""

from dataclasses import dataclass, replace

import numpy as np

from scalestat.absorb.levels.equations import DenseLevels
from scalestat.decisions import TermReason
from scalestat.errors import EstimationError
from scalestat.estimators.block_fit import BlockFit, Derivatives
from scalestat.estimators.model import Model
from scalestat.estimators.objective import Objective
from scalestat.estimators.screening import item_columns, list_other_drops, screen_by_correlation
from scalestat.families.base import Likelihood
from scalestat.families.gaussian import Gaussian
from scalestat.families.links import Identity, Link
from scalestat.solve.information import Levels
from scalestat.solve.objective import Evaluation

LINEAR = Likelihood(Gaussian, Link(Identity))


@dataclass(frozen=True)
class Ranked:
    model: Model
    objective: Objective  # least squares on the kept columns
    origin: np.ndarray
    evaluation: Evaluation  # at the origin
    level_rank: int  # the secondary levels that are not redundant


def least_squares(model: Model) -> tuple[Objective, np.ndarray]:
    """The linear model on the same rows, and its origin: the outcome's mean, so that no square is needlessly large."""
    objective = model.objective(replace(model.form, likelihood=LINEAR, block_fit=BlockFit, exact=True))
    origin, counts = np.zeros(objective.size), model.counts
    origin[: objective.basis.size][objective.basis.constant] = (counts.outcome - counts.offset) / counts.weight
    return objective, origin


def screen_correlated(model: Model) -> tuple[Model, Derivatives | None]:
    """Also returns the sums that it took, which serve `decide_rank` as long as no row is dropped."""
    screen = model.spec.screen
    if screen is None or screen.max_correlation is None:
        return model, None
    objective, origin = least_squares(model)
    sums = objective.sums(origin, "expected")
    assert sums.curvature is not None
    return screen_by_correlation(model, sums.curvature.gram, screen.max_correlation), sums


def _require_variation(model: Model, loss: float) -> None:
    """`loss` is what the groups' means leave of the outcome's squares."""
    outcome, key = model.stats.outcome, model.effects.key
    if not key or outcome is None or model.spec.dispersion != "pearson" or model.stats.offset:
        return
    if loss <= 1e-29 * (outcome.squares + outcome.weight * outcome.mean * outcome.mean):
        if model.absorbed.slopes:
            raise EstimationError(
                f"The intercepts and slopes of {':'.join(key)} fit the outcome exactly, and leave nothing to explain. "
                "Remove a slope, or choose another outcome."
            )
        raise EstimationError(
            f"The outcome never varies within a group of {':'.join(key)}, so the fixed effects leave nothing to "
            "explain. Remove that id after `|`, or choose an outcome that changes."
        )


def _level_rank(model: Model, objective: Objective, levels: Levels | None) -> int:
    if levels is None or model.counts.levels is None:
        return 0
    if (len(model.effects.secondary) > 1 or model.absorbed.sloped) and not isinstance(levels, DenseLevels):
        return model.rank_of(model.group_counts) - model.counts.groups - model.counts.slopes
    return objective.equations.rank(levels, int(np.count_nonzero(model.counts.levels[-1])))


def decide_rank(model: Model, sums: Derivatives | None = None, cause: TermReason | None = None) -> Ranked:
    """`cause` replaces the reason for a drop, when rows have just been dropped for that cause."""
    objective, origin = least_squares(model)
    sums, basis = sums or objective.sums(origin, "expected"), objective.basis
    assert sums.curvature is not None
    gram = sums.curvature.gram  # the factor may take its place, unless a column is dropped
    with np.errstate(all="ignore"):
        squares, totals = basis.project_diagonal(gram), basis.project(gram[0])
        constant = squares - totals**2 / gram[0, 0] <= 1e-11 * squares
    evaluation = objective.assemble(origin, sums, "expected", rank=True, stepping=model.likelihood.linear)
    if (information := evaluation.information) is None:
        raise EstimationError("The sums of squares overflow. Rescale the outcome and the weights.")
    _require_variation(model, evaluation.loss)
    dropped = dict(model.dropped_terms)
    for position in np.flatnonzero(~information.kept):
        absorbed = model.absorbed.grouped and information.absorbed[position]
        reason = TermReason.ABSORBED if absorbed else TermReason.COLLINEAR
        dropped[basis.columns[position].name] = cause or (TermReason.CONSTANT if constant[position] else reason)
    basis, items = basis.keep(information.kept), item_columns(model)
    model = list_other_drops(replace(model, columns=basis.columns, dropped_terms=dropped), items, gram)
    origin = np.delete(origin, np.flatnonzero(~information.kept))
    level_rank = _level_rank(model, objective, information.levels)
    return Ranked(model, replace(objective, basis=basis), origin, evaluation, level_rank)
