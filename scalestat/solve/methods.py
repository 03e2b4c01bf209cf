"""BFGS, BHHH and Newton's method, which differ in when they take a fresh information matrix; and Nelder-Mead."""

from dataclasses import replace

import numpy as np

from scalestat.errors import EstimationError
from scalestat.progress import log
from scalestat.solve.descent import Method, State, Stop
from scalestat.solve.objective import Iteration
from scalestat.solve.steps import QuasiNewton, line_search

DECISIVE = 1e-10  # only below this decrement does a long last step show separation, not just an early stop
EXACT_FIT = 1e-14  # a gain this far below the rounding in the loss is rounding in the score
SHORT_STEP = 1e-6  # on the solved scale; the information changes by about this share over it


class Bfgs(Method):
    def _propose(self, state: State) -> None:
        if not state.fresh and state.quasi_newton is None:
            state.now = self.informed(state.x, state.curvature)
        inverse = state.quasi_newton = QuasiNewton.of(state.now) if state.fresh else state.quasi_newton
        assert inverse is not None
        with np.errstate(all="ignore"):
            state.step = inverse.step(state.now.score)
            state.decrement = (abs(float(state.now.score @ state.step)) + state.now.imbalance) / inverse.dispersion

    def _rate(self, state: State) -> float:
        return state.decrement / max(state.history[-1].decrement, 1e-300) if state.history else 0.0

    @np.errstate(all="ignore")  # a huge step overflows, and has not arrived
    def _arrived(self, state: State) -> bool:
        exact = self.settings.constant or state.now.curvature == "observed" or len(state.history) > 200
        stalled = exact and self._rate(state) > 0.5 and state.decrement < self.settings.floor
        tolerance = max(state.tolerance, state.enough * (state.size <= SHORT_STEP))
        # In an exact fit the standard errors are rounding too, and distances in them mean nothing.
        exact_fit = abs(state.now.score @ state.step) + state.now.imbalance <= EXACT_FIT * state.now.noise
        negligible = state.size <= 1e-14 * np.abs(state.x).max(initial=0)
        return state.decrement <= tolerance or stalled or negligible or (exact_fit and state.size <= 1e-10)

    def terminate(self, state: State) -> Stop | None:
        """Only a fresh information matrix can declare convergence."""
        self._propose(state)
        if not self._arrived(state):
            return None
        if not state.fresh:
            state.quasi_newton, state.curvature = None, self.final_curvature
            return self.terminate(state)
        now, settings = state.now, self.settings
        if now.imbalance > max(settings.floor * max(now.dispersion, 1e-300), now.noise) and not settings.constant:
            return Stop.GROUPS_ON_BOUND
        try:
            self.watch(state.x, state.step, "converged")
        except EstimationError:
            if state.decrement <= DECISIVE or state.tolerance <= DECISIVE:
                raise
            state.tolerance, state.enough = DECISIVE, 0.0
            return self.terminate(state)
        return Stop.CONVERGED

    def _refreshes(self, state: State, rate: float) -> bool:
        """Whether to take the information at the next point. It may change its kind, too."""
        return False

    def step(self, state: State) -> Stop | None:
        now, settings, rate = state.now, self.settings, self._rate(state)
        state.history.append(Iteration(now.loss, state.decrement))
        if not settings.quiet:
            distance = f"{state.decrement**0.5:.2g} standard errors to go"
            log.info(f"Iteration {len(state.history)}: loss {now.loss:.10g}, {distance}")
        refresh = self._refreshes(state, rate) and not settings.constant
        if len(state.history) > settings.max_iterations or not np.isfinite(state.decrement):
            return Stop.MAX_ITERATIONS if len(state.history) > settings.max_iterations else Stop.NO_DESCENT
        step = self.objective.shorten(state.x, state.step)
        if not (found := line_search(self.objective, state.x, now, step, state.curvature if refresh else None)):
            state.quasi_newton = None
            return Stop.NO_DESCENT if state.fresh else None
        step, trial = found
        if settings.constant and state.fresh:
            trial = replace(now, loss=trial.loss, noise=trial.noise, score=trial.score, imbalance=0.0)
        assert state.quasi_newton is not None
        state.quasi_newton.learn(step, now.score - trial.score)
        state.x, state.now, state.quasi_newton = state.x + step, trial, None if refresh else state.quasi_newton
        return None


class Bhhh(Bfgs):
    first_curvature = "opg"

    def _refreshes(self, state: State, rate: float) -> bool:
        return True


class Newton(Bfgs):
    first_curvature = "expected"

    def step(self, state: State) -> Stop | None:
        assert state.quasi_newton is not None
        if self.settings.bounded_groups and state.decrement > 0.5 and len(state.history) > 3:
            promised = state.decrement * state.quasi_newton.dispersion
            if state.history[-3].loss - state.now.loss < 0.01 * promised:
                return Stop.GROUPS_ON_BOUND  # creeping along it, at great cost
        if state.fresh and len(state.history) > 5 and state.size > 0.3 * state.last_size:
            self.watch(state.x, state.step, "")
        state.last_size = state.size
        return super().step(state)

    def _refreshes(self, state: State, rate: float) -> bool:
        if state.decrement < 1:
            # Fisher scoring converges only linearly off the canonical link; the observed information finishes it.
            slow = state.fresh and rate > 0.01 and state.history[-2].decrement < 1
            state.curvature = "observed" if slow or state.curvature == "observed" else self.final_curvature
        tolerance = max(state.tolerance, state.enough * (state.size * rate**0.5 <= SHORT_STEP / 2))
        is_last = 0 < state.decrement * rate <= tolerance / 3
        return not self.settings.reuse_information or rate > 0.3 or is_last


class NelderMead(Method):
    """A simplex on the loss alone, restarted until the information confirms that it has arrived."""

    def terminate(self, state: State) -> Stop | None:
        now = state.now = self.informed(state.x, state.curvature)
        inverse = QuasiNewton.of(now)
        state.step = inverse.step(now.score)
        state.decrement = abs(float(now.score @ state.step)) / inverse.dispersion
        if state.decrement <= max(state.tolerance, now.noise / inverse.dispersion):  # losses hide what is below it
            self.watch(state.x, state.step, "converged")
            return Stop.CONVERGED
        exhausted = len(state.history) >= self.settings.max_iterations or not np.isfinite(state.decrement)
        return Stop.MAX_ITERATIONS if exhausted else None

    def _loss(self, x: np.ndarray) -> float:
        return np.nan_to_num(self.objective.evaluate(x).loss, nan=np.inf, posinf=np.inf)

    def step(self, state: State) -> Stop | None:
        from scipy.optimize import minimize

        x, left = state.x, self.settings.max_iterations - len(state.history) + 1
        simplex = x + np.vstack([np.zeros(len(x)), np.eye(len(x))]) * min(state.size, 1 + np.abs(x).max())
        options = {"maxiter": left, "initial_simplex": simplex, "adaptive": True, "fatol": state.now.noise / 100}
        found = minimize(self._loss, x, method="Nelder-Mead", options=options | {"xatol": np.inf})
        state.x = found.x
        state.history += [Iteration(state.now.loss, state.decrement)] * max(found.nit, 1)
        log.info(f"Iteration {len(state.history)}: loss {found.fun:.10g}")
        return None


METHODS: dict[str, type[Method]] = {"newton": Newton, "bfgs": Bfgs, "bhhh": Bhhh, "nelder_mead": NelderMead}
