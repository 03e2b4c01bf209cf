"""Quasi-Newton directions, and the search along them."""

from collections.abc import Callable

import numpy as np

from scalestat.solve.objective import Evaluates, Evaluation

MAX_HALVINGS = 50
STEP_SCALE = 1e8  # of the dispersion: next to this energy, rounding in a score is negligible
Solve = Callable[[np.ndarray], np.ndarray]


class QuasiNewton:
    """Steps from an information matrix, corrected by BFGS's updates for what later gradients have shown."""

    def __init__(self, solve: Solve, dispersion: float) -> None:
        self.solve, self.dispersion = solve, max(dispersion, 1e-300)
        self.pairs: list[tuple[np.ndarray, np.ndarray, float]] = []

    @staticmethod
    def of(evaluation: Evaluation, stretch: float = 1.0) -> "QuasiNewton":
        information, dispersion = evaluation.information, evaluation.dispersion
        assert information is not None
        stretch *= dispersion if evaluation.curvature == "opg" else 1
        return QuasiNewton(lambda score: stretch * information.solve(score, STEP_SCALE * dispersion), dispersion)

    def learn(self, moved: np.ndarray, change: np.ndarray) -> None:
        if (product := float(moved @ change)) > 0:
            self.pairs.append((moved, change, product))

    def step(self, score: np.ndarray) -> np.ndarray:
        shares = []
        for moved, change, product in reversed(self.pairs):
            shares.append(moved @ score / product)
            score = score - shares[-1] * change
        step = self.solve(score)
        for (moved, change, product), share in zip(self.pairs, reversed(shares), strict=True):
            step = step + (share - change @ step / product) * moved
        return step


def line_search(
    objective: Evaluates, x: np.ndarray, now: Evaluation, step: np.ndarray, curvature: str | None
) -> tuple[np.ndarray, Evaluation] | None:
    """Halve the step until the loss falls. Where rounding hides the change, the slopes at both ends tell it."""
    for halvings in range(MAX_HALVINGS):
        trial = objective.evaluate(x + step, None if halvings else curvature)
        if trial.finite:
            gain = now.loss - trial.loss
            if abs(gain) <= max(now.noise, trial.noise):
                gain = float((now.score + trial.score) @ step) / 2
            if gain >= 1e-4 * float(now.score @ step):
                return step, trial
        # Far in a tail the information all but vanishes, and halving alone would never bring the step back.
        step = step / max(2, np.abs(step).max() / (100 * (1 + np.abs(x).max())))
    return None
