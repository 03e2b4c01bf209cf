"""The effect on the treated: overall, by event time and by cohort."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scalestat.absorb.pruning import cell_counts
from scalestat.decisions import Note
from scalestat.engine import Block, Store, add, lazy
from scalestat.estimators.did.rollout import CELL
from scalestat.estimators.did.staggered import OnRollout
from scalestat.estimators.model import Solution
from scalestat.inference.did.changes import ChangeInfluence, ChangeInputs, ChangeTask
from scalestat.inference.did.limits import alone, in_their_groups
from scalestat.inference.effects.table import Noted
from scalestat.inference.estimand import Estimand, Uncertainty
from scalestat.inference.plan import ModelPlan
from scalestat.inference.records import Effect, Estimate, WaldTest


def _weights(block: Block, size: int) -> np.ndarray:
    """Of each dummy's rows in the fit, and of those that are perfectly predicted."""
    totals = np.zeros((2, size))
    for total, values in zip(totals, (block.values, block.separated), strict=True):
        total += np.bincount(values[f"id:{CELL}"], values.get("weight"), size) if values else 0
    return totals


class TreatmentEffects:
    """Of one fit. Arrays by dummy start with an entry for the rows that have none."""

    def __init__(self, plan: ModelPlan, solution: Solution, uncertainty: Uncertainty) -> None:
        assert isinstance(plan.estimator, OnRollout)
        self.plan, self.estimator, self.solution, self.model = plan, plan.estimator, solution, solution.model
        self.uncertainty, self.rollout, layout = uncertainty.for_effects(), plan.estimator.rollout, self.model.layout
        size = len(self.rollout.dummies) + 1
        fitted, separated = self.model.blocks.reduce(lambda block: _weights(block, size))
        self.weights = fitted + separated
        self.event_times = np.array([0, *(dummy.event_time for dummy in self.rollout.dummies)])
        self.slots = next(place.slots for place in layout.placements if place.term.categories == (CELL,))
        self.limits = self.estimator.survey.at_limits(self.rollout, np.flatnonzero((fitted == 0) & (separated > 0)))
        self.at_limit = np.isin(np.arange(size), self.limits.cells)
        self.emptied = [dummy.name for dummy, gone in zip(self.rollout.dummies, fitted[1:] == 0, strict=True) if gone]
        self.population = bool(solution.spec.effects and solution.spec.effects.population)
        self.joined: Store[Block] | None = None
        if self.at_limit.any() and self.model.absorbed.grouped and solution.spec.effects:
            self.joined = in_their_groups(plan, self.model, self.at_limit)
        if self.joined:
            self.model = replace(self.model, blocks=self.joined)
            self.solution = replace(solution, model=self.model)
            self.uncertainty = self.uncertainty.over(self.solution)

    @lazy
    def sets(self) -> dict[str, np.ndarray]:
        """Each effect's condition, and its dummies."""
        cohorts = np.array(["", *(dummy.cohort for dummy in self.rollout.dummies)])
        present, times = (self.weights > 0) & (np.arange(len(cohorts)) > 0), self.event_times
        treated = present & (times >= 0)
        sets = {"": treated} | {f"by event_time={time}": present & (times == time) for time in np.unique(times)}
        sets |= {f"by cohort={cohort}": treated & (cohorts == cohort) for cohort in dict.fromkeys(cohorts.tolist())}
        return {condition: members for condition, members in sets.items() if members.any()}

    @lazy
    def members(self) -> np.ndarray:
        return np.array([*self.sets.values()], np.float64).reshape(-1, len(self.weights)).T

    def _lookup(self, table: np.ndarray) -> np.ndarray:
        """The coefficients with which X gives each row the entry of its dummy."""
        stored = np.zeros((self.model.layout.width, *table.shape[1:]))
        stored[self.slots] = table - (commonest := table[self.slots.argmin()])
        stored[0] = commonest
        return stored

    def _by_stored(self, by_dummy: np.ndarray) -> np.ndarray:
        """A gradient by the dummies' coefficients, as one by the stored columns'."""
        stored = np.zeros((self.model.layout.width, by_dummy.shape[1]))
        stored[self.slots[1:]], stored[self.slots[0]] = by_dummy[1:], -by_dummy[1:].sum(0)
        stored[0] = 0
        return stored

    @lazy
    def _coefficients(self) -> np.ndarray:
        own = self.solution.point.slopes[self.slots] * (self.slots > 0)
        return own - own[0]

    def _estimand(self, values: np.ndarray, stored: np.ndarray, levels: np.ndarray | None = None) -> Estimand:
        basis, null = self.solution.basis, self.uncertainty.null
        rest = null and np.vstack([null.basis.project(stored)[basis.size :], *([] if levels is None else [levels])]).T
        return Estimand(values, basis.project(stored).T, rest=rest)

    def _mean_coefficients(self, members: np.ndarray) -> Estimand:
        shares = members * self.weights[:, None] / (self.weights @ members)
        return self._estimand(self._coefficients @ shares, self._by_stored(shares))

    @lazy
    def estimand(self) -> Estimand:
        solution, model, members = self.solution, self.model, self.members
        if solution.spec.is_linear and not self.population:
            return self._mean_coefficients(members)
        lookups = self._lookup(self._coefficients), self._lookup(members)
        inputs = ChangeInputs(solution.point, *lookups, 1 / (self.weights @ members))
        task = ChangeTask(solution.form, model.curvature, members.shape[1])
        sums = model.blocks.compute(task, inputs)
        if self.at_limit.any() and not model.absorbed.grouped:
            frames = self.limits.applied(self.estimator.dataset).frames
            sums = add(sums, alone(frames, self.plan, model).compute(task, inputs))
        stored = sums.product + self._by_stored(cell_counts(sums.untreated.T, self.slots).T)
        jacobian = np.vstack([solution.basis.project(stored), *([] if sums.levels is None else [sums.levels])])
        from_groups, inputs = 0.0 if sums.from_groups is None else sums.from_groups, inputs._replace(centre=sums.values)
        influence = ChangeInfluence(solution, inputs, members, jacobian, from_groups, self.population)
        return replace(self._estimand(sums.values, stored, sums.levels), influence=influence)

    def verdicts(self) -> list[Note | None]:
        """Why an effect has no error, where that is known before its variance is."""
        found: list[Note | None] = []
        for members, estimable in zip(self.sets.values(), self.uncertainty.estimable(self.estimand), strict=True):
            limited = (members & self.at_limit).any() and not self.joined
            if limited and self.model.absorbed.grouped:
                found.append(Note("effect.limit_under_groups"))
            elif not estimable:
                found.append(Note("effect.not_estimable"))
            else:
                found.append(Note("effect.limit_in_population") if limited and self.population else None)
        return found

    def rows(self) -> Iterator[Noted]:
        if not self.sets:
            return
        estimates = self.uncertainty.summary(self.estimand).estimates()
        if self.joined:
            self.joined.release()
        for condition, value, note in zip(self.sets, estimates, self.verdicts(), strict=True):
            if note:
                value = Estimate(value.estimate if note.key == "effect.limit_in_population" else None)
            elif value.std_error is None:
                note = Note("effect.no_variance")
            yield Effect("att", self.rollout.column, "", value, condition=condition), note

    def gradients(self) -> dict[str, np.ndarray]:
        """By the slopes, under the effects' names; zeros for one that has no error."""
        if not self.sets:
            return {}
        found = zip(self.sets, self.estimand.gradient, self.verdicts(), strict=True)  # type: ignore[arg-type]
        return {f"att {condition}".strip(): gradient * (note is None) for condition, gradient, note in found}

    def overall(self) -> tuple[float, np.ndarray]:
        """`att` and its gradient by the slopes; NaN and zeros if the data cannot give it."""
        if "" not in self.sets or self.verdicts()[0]:
            return np.nan, np.zeros(self.solution.basis.size)
        return float(self.estimand.values[0]), self.estimand.gradient[0]

    def pre_trend(self) -> WaldTest | None:
        """That the dummies average 0 at each time before the start. Those at a limit have no coefficient to count."""
        finite = np.array([False, *(dummy.name not in self.emptied for dummy in self.rollout.dummies)])
        times = np.unique(self.event_times[finite & (self.event_times < 0)])
        if not len(times):
            return None
        members = (self.event_times[:, None] == times) * finite[:, None]
        return self.uncertainty.joint_test("pre_trend", self._mean_coefficients(members))
