"""On how many clusters a term's information rests.

A cluster's partial leverage is its share of the squares of what the other terms and the fixed effects leave of the
term. The effective number of clusters is 1 over the sum of the squared shares.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from scalestat.engine import HOST, Array
from scalestat.estimators.block_fit import BlockFit, BlockTask, Moving
from scalestat.estimators.influence import RowPass
from scalestat.estimators.model import Solution
from scalestat.inference.errors.cluster import Cluster
from scalestat.inference.errors.cluster_sums import square_by_cluster
from scalestat.spec.formula import Key

CHEAP_CELLS = 20_000_000  # rows times columns times terms, up to which every term is looked at
MOST_TERMS = 16  # in a pass that is not cheap


@dataclass(frozen=True)
class PartialSquares(BlockTask[Moving, Array]):
    curvature: str

    def run(self, fit: BlockFit, inputs: Moving) -> Array:
        groups = fit.projection(self.curvature)
        left = groups.residualize(fit.linear(inputs.direction))
        squares = left * left * groups.weights[:, None]
        return fit.xp.segment_sum(squares, fit.rows.codes("cluster"), fit.rows.count("cluster"))


def _usual_information(solution: Solution) -> float:
    """That of one row, at the mean outcome."""
    counts, likelihood = solution.model.counts, solution.form.likelihood
    mean, eta = np.array([counts.outcome / counts.weight]), np.array([solution.form.anchor])
    with np.errstate(all="ignore"):
        family = likelihood(HOST, mean, eta, solution.point.theta)
        curvature = family.observed if solution.model.curvature == "observed" else family.expected
    return float(np.abs(curvature).max()) * counts.weight / counts.rows


def _is_cheap(solution: Solution, terms: int) -> bool:
    return solution.model.counts.rows * (solution.model.layout.width + 10) * terms <= CHEAP_CELLS


def suspect_means(errors: Cluster, key: Key, few: float, gradients: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """As `suspects`, among estimates that are about weighted means of 0/1 terms' coefficients."""
    solution, gradients = errors.solution, {name: one for name, one in gradients.items() if one.any()}
    if _is_cheap(solution, len(gradients)):
        return gradients
    inverse, most = solution.information.inverse, few * errors.largest[key] * _usual_information(solution)
    information = {name: one.sum() ** 2 / (one @ (inverse @ one)) for name, one in gradients.items()}
    names = sorted((name for name in gradients if information[name] < most), key=lambda name: information[name])
    names.sort(key=lambda name: name != "att")
    return {name: gradients[name] for name in names[:MOST_TERMS]}


def suspects(errors: Cluster, key: Key, few: float, hidden: Collection[str]) -> list[int]:
    """The terms that may rest on `few` clusters, judged without a pass. Items of a set have a warning of their own.

    In a large model they are the 0/1 terms with no more information than that many of the largest cluster could hold.
    """
    solution, model = errors.solution, errors.model
    columns, placements = solution.basis.columns, model.layout.placements
    terms = [at for at, column in enumerate(columns) if column.term >= 0 and not placements[column.term].term.items]
    terms = [at for at in terms if columns[at].name not in hidden]
    if _is_cheap(solution, len(terms)):
        return terms
    terms = [at for at in terms if not placements[columns[at].term].dense]
    if not terms:
        return []
    information = 1 / solution.information.inverse.diagonal()
    usual = _usual_information(solution)
    terms = [at for at in terms if information[at] < few * errors.largest[key] * usual]
    terms.sort(key=lambda at: (len(placements[columns[at].term].slots), information[at]))  # a policy before a category
    return terms[:MOST_TERMS]


def effective_clusters(errors: Cluster, key: Key, gradients: np.ndarray) -> np.ndarray:
    """Of the estimates whose gradients by the slopes are these columns."""
    solution = errors.solution
    slopes = solution.information.inverse @ gradients
    direction = solution.objective.stored(np.vstack([slopes, -solution.information.regression @ slopes]))
    rows = RowPass(PartialSquares(solution.form, errors.model.curvature), Moving(solution.point, direction))
    sums = square_by_cluster(errors.model, rows, key, gradients.shape[1])
    return sums.total**2 / sums.meat.diagonal()
