"""What a scenario measures in each row, and how that moves with the linear predictor and the coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scalestat.absorb.fixed_effects import FixedEffects
from scalestat.design.basis import Basis
from scalestat.design.columns import MICROSECONDS_A_DAY
from scalestat.design.terms import bind
from scalestat.engine.arrays import Array, Arrays, CellSums, Rows, lazy
from scalestat.engine.evaluate import differentiate, evaluate
from scalestat.estimators.block_fit import BlockFit
from scalestat.families.links import Logit, Mean, Own
from scalestat.inference.effects.contrasts import Scenario, Variables
from scalestat.inference.effects.pins import PinnedLevels, pins_of
from scalestat.spec.expression import Node, names_in

Piece = tuple[Array, Array]  # for each row, a coefficient's position and the value that it multiplies


class TermValues:
    """The terms as functions of the source columns. A category's values are its level numbers.

    `basis` may go on past the fit's own with the dropped columns, whose coefficients are 0.
    """

    def __init__(self, variables: Variables, basis: Basis) -> None:
        self.layout, self.holding, self.size = variables.layout, variables.terms, basis.size
        # A cell that has no coefficient points one past the last, where `coefficients` holds 0.
        self.positions = [np.full(len(place.slots), basis.size) for place in self.layout.placements]
        for position, column in enumerate(basis.columns):
            if column.term >= 0:
                self.positions[column.term][column.cell] = position
        self.basis, self.scales = basis, basis.scales
        self.offset, self.in_offset = variables.offset, variables.in_offset

    def padded(self, solved: np.ndarray) -> np.ndarray:
        return np.pad(solved, (0, self.size - len(solved)))

    def coefficients(self, solved: np.ndarray) -> np.ndarray:
        """Of the terms' values as users know them. Centring is left out: scenarios need only differences."""
        return np.append(self.padded(solved) / self.scales, 0.0)

    def touched(self, scenario: Scenario) -> list[int]:
        names = [name for name, mode, _ in scenario.settings if mode in ("set", "add")]
        return sorted({term for name in names for term in self.holding.get(name, ())})

    def changed(self, scenario: Scenario, values: Mapping[str, Array], zero: Array) -> dict[str, Array]:
        changed = dict(values)
        for name, mode, value in scenario.settings:
            if mode in ("set", "add"):
                changed[name] = (zero if mode == "set" else changed[name]) + value
        return changed

    def _number(self, xp: Arrays, name: str, values: Array) -> Array:
        kind = self.layout.design.kinds.get(name)
        if name not in self.layout.design.categories or kind == "text":
            return values
        return xp.take(
            xp.real(self.layout.levels[name] / (MICROSECONDS_A_DAY if kind == "date" else 1)), xp.whole(values)
        )

    def evaluated(
        self, xp: Arrays, node: Node, values: Mapping[str, Array], zero: Array, slope: str | None = None
    ) -> Array:
        node = bind(node, self.layout.levels)
        node = differentiate(node, slope) if slope else node
        return zero + evaluate(xp, node, {name: self._number(xp, name, values[name]) for name in names_in(node)})

    def offset_change(self, xp: Arrays, scenario: Scenario, values: Mapping[str, Array], zero: Array) -> Array:
        if self.offset is None or not any(name in self.in_offset for name, _, _ in scenario.settings):
            return zero
        after = self.evaluated(xp, self.offset, self.changed(scenario, values, zero), zero)
        return after - self.evaluated(xp, self.offset, values, zero)

    def offset_slope(self, xp: Arrays, scenario: Scenario, values: Mapping[str, Array], zero: Array) -> Array:
        if self.offset is None or scenario.slope not in self.in_offset:
            return zero
        changed = self.changed(scenario, values, zero)
        slope = self.evaluated(xp, self.offset, changed, zero, scenario.slope)
        return slope * changed[scenario.slope] if scenario.elastic else slope

    def piece(self, xp: Arrays, term: int, values: Mapping[str, Array], zero: Array, slope: str | None = None) -> Piece:
        """A term's value, or its derivative by `slope`."""
        placement = self.layout.placements[term]
        cell, value = zero, zero + 1
        for name, size in zip(placement.term.categories, placement.shape, strict=True):
            cell = cell * size + values[name]
        if placement.term.value is not None:
            value = self.evaluated(xp, placement.term.value, values, zero, slope)
        return xp.take(xp.whole(self.positions[term]), xp.whole(cell)), value


def measure(at: Mean, scenario: Scenario, order: int) -> Array:
    """A derivative, by the linear predictor, of the mean or of the factor that turns dη into the scenario's slope."""
    if not scenario.elastic:
        return at.derivative(order + (scenario.slope is not None))
    first = at.dlog_mean  # it holds in the tails, where the mean and its slope are both 0
    if order == 0:
        return first
    second = first * (at.dlog_slope - first)
    if order == 1:
        return second
    bend = at.xp.divide(at.derivative(3), at.slope) - at.dlog_slope**2 if isinstance(at, Own) else at.d2log_slope
    return second * (at.dlog_slope - 2 * first) + first * bend


class Reworked:
    """A scenario worked out from the source columns: every term that it touches is computed again."""

    def __init__(
        self,
        fit: BlockFit,
        terms: TermValues,
        scenario: Scenario,
        values: Mapping[str, Array],
        slopes: Array,
        pinned: Array = 0.0,  # what the fixed effects that it holds at a level add
    ) -> None:
        xp, zero = fit.xp, fit.xp.zeros_like(fit.eta)
        self.xp, self.terms, self.scenario = xp, terms, scenario
        changed = terms.changed(scenario, values, zero)
        self.moves: list[Piece] = []
        for term in terms.touched(scenario):
            positions, before = terms.piece(xp, term, values, zero)
            self.moves += [terms.piece(xp, term, changed, zero), (positions, -before)]
        for name, mode, cell in scenario.settings:
            if mode in ("on", "off"):
                term = terms.holding[name][0]
                stored = np.arange(terms.layout.width) == terms.layout.placements[term].slots[int(cell)]
                has = fit.rows.times(xp.real(stored))
                self.moves.append((xp.whole(zero + float(terms.positions[term][int(cell)])), float(mode == "on") - has))
        self.tangents: list[Piece] = []
        for term in terms.holding[scenario.slope] if scenario.slope else ():
            positions, value = terms.piece(xp, term, changed, zero, scenario.slope)
            self.tangents.append((positions, value * changed[str(scenario.slope)] if scenario.elastic else value))

        def total(pieces: list[Piece]) -> Array:
            return sum((xp.take(slopes, positions) * value for positions, value in pieces), zero)

        self.shift = total(self.moves) + terms.offset_change(xp, scenario, values, zero) + pinned
        self.at = fit.form.likelihood.link(xp, fit.eta + self.shift)
        self.factor = total(self.tangents) + terms.offset_slope(xp, scenario, values, zero) if scenario.slope else 1.0

    def derivative(self, order: int) -> Array:
        return measure(self.at, self.scenario, order) * self.factor

    def direct(self, weights: Array) -> Array:
        """The part of Σ weight · measure's gradient that comes from the changed terms themselves."""
        total, size = self.xp.real(np.zeros(self.terms.size + 1)), self.terms.size + 1
        for pieces, moved in ((self.moves, self.derivative(1)), (self.tangents, measure(self.at, self.scenario, 0))):
            for positions, value in pieces:
                total = total + self.xp.segment_sum(weights * moved * value, positions, size)
        return total


@dataclass(frozen=True)
class Switch:
    """A simple category or 0/1 column set to one value: only other coefficients, so no source column is needed."""

    cleared: tuple[int, ...]
    chosen: int | None


class ScenarioColumns:
    """Scenarios as columns: the switches, then μ′ for all simple slopes together, then those reworked in full."""

    def __init__(
        self,
        variables: Variables,
        terms: TermValues,
        scenarios: Sequence[Scenario],
        kept: frozenset[str],
        effects: FixedEffects | None = None,
    ) -> None:
        self.terms, self.kept, self.categories = terms, sorted(kept), set(terms.layout.design.categories)
        unique = list(dict.fromkeys(scenarios))
        self.switches = {one: found for one in unique if (found := as_switch(variables, terms, one))}
        self.slopes = {one: at for one in unique if (at := as_simple_slope(variables, terms, one)) is not None}
        self.reworked = [one for one in unique if one not in self.switches and one not in self.slopes]
        self.pinned = [pins_of(one.settings, variables, effects) if effects else () for one in self.reworked]
        self.pins = tuple(dict.fromkeys(pin for pins in self.pinned for pin in pins))
        # Many switches are padded to whole vector registers: a loop's scalar tail would cost more than its body.
        self.slope_column = len(self.switches) + (-len(self.switches) % 32 if len(self.switches) > 48 else 0)
        self.first_reworked = self.slope_column + bool(self.slopes)
        self.places = {one: position for position, one in enumerate(self.switches)}
        self.places |= dict.fromkeys(self.slopes, self.slope_column)
        self.places |= {one: position for position, one in enumerate(self.reworked, self.first_reworked)}
        self.size = self.first_reworked + len(self.reworked)

    def switched(self, basis: Basis, solved: np.ndarray) -> np.ndarray:
        """How each switch changes the stored coefficients."""
        if basis.size < self.terms.size:
            basis, solved = self.terms.basis, self.terms.padded(solved)
        columns, levels = np.zeros((len(solved), self.slope_column)), np.zeros(self.slope_column)
        for position, switch in enumerate(self.switches.values()):
            columns[list(switch.cleared), position] = -solved[list(switch.cleared)]
            levels[position] = 0 if switch.chosen is None else solved[switch.chosen]
        stored = basis.expand(columns)
        stored[0] += levels
        return stored

    def source_values(self, xp: Arrays, rows: Rows) -> dict[str, Array]:
        return {name: rows[f"{'code' if name in self.categories else 'value'}:{name}"] for name in self.kept}


def as_switch(variables: Variables, terms: TermValues, scenario: Scenario) -> Switch | None:
    if scenario.slope or len(scenario.settings) != 1:
        return None if scenario != Scenario() else Switch((), None)
    name, mode, value = scenario.settings[0]
    if name not in variables.simple or variables.layout.placements[variables.simple[name]].dense or mode == "add":
        return None
    positions = terms.positions[variables.simple[name]]
    if mode != "set":
        positions, cell = positions[int(value) : int(value) + 1], int(mode == "off")
    elif variables.moments(name) is not None and value not in (0, 1):
        return None
    else:
        cell = int(value) if variables.moments(name) is None else int(1 - value)
    chosen = int(positions[cell]) if cell < len(positions) else terms.size
    return Switch(tuple(positions[positions < terms.size].tolist()), chosen if chosen < terms.size else None)


def as_simple_slope(variables: Variables, terms: TermValues, scenario: Scenario) -> int | None:
    """The coefficient's position, if the scenario measures just that coefficient times μ′."""
    if scenario.settings or scenario.elastic or scenario.slope not in variables.simple:
        return None
    return int(terms.positions[variables.simple[scenario.slope]][0])


class RowMeasures:
    """The scenarios' columns for one block, in one or two matrices that are never joined row by row."""

    def __init__(
        self,
        fit: BlockFit,
        columns: ScenarioColumns,
        switched: Array,
        slopes: Array,
        pinned: PinnedLevels | None = None,
    ) -> None:
        self.fit, self.columns, xp, rows = fit, columns, fit.xp, fit.rows
        self.switched = switched if columns.switches else None
        values = columns.source_values(xp, rows) if columns.reworked else {}
        self.pinned = pinned
        shifts = {pin: pinned.effects[at] - pin.effects(fit) for at, pin in enumerate(columns.pins)} if pinned else {}
        self.reworked = [
            Reworked(fit, columns.terms, scenario, values, slopes, sum((shifts[pin] for pin in pins), 0.0))
            for scenario, pins in zip(columns.reworked, columns.pinned, strict=True)
        ]

    @lazy
    def _switches(self) -> Mean:
        return self.fit.family.at.shifted(self.fit.rows, self.switched)

    def fused(self, weights: Array, by: str | None, jacobian: bool) -> CellSums | None:
        """The switches' sums, if those come in one sweep. `parts` then leaves them out."""
        fit = self.fit
        if self.switched is None or not isinstance(fit.family.at, Logit):
            return None
        sums = fit.rows.logistic_sums(fit.eta, self.switched, weights, by, jacobian)
        self.switched = self.switched if sums is None else None
        return sums

    def parts(self, order: int) -> list[Array]:
        fit = self.fit
        columns = [fit.family.at.derivative(order + 1)] if self.columns.slopes else []
        columns += [one.derivative(order) for one in self.reworked]
        parts = [] if self.switched is None else [self._switches.derivative(order)]
        return [*parts, fit.xp.stack(columns, 1)] if columns else parts

    def relocated(self, moved: list[Array], codes: str) -> list[Array]:
        """Weighted derivatives as one fixed effect feels them: where it is held at a level, in that level's rows."""
        columns, pinned = self.columns, self.pinned
        if pinned is None or pinned.totals is None or all(pin.codes != codes for pin in columns.pins):
            return moved
        last = [moved[-1][:, at] for at in range(columns.size - columns.slope_column)]
        for place, pins in enumerate(columns.pinned, columns.first_reworked):
            for pin in (pin for pin in pins if pin.codes == codes):
                share = self.fit.xp.divide(pin.on(self.fit), pinned.weights[columns.pins.index(pin)])
                last[place - columns.slope_column] = share * pinned.totals[place]
        return [*moved[:-1], self.fit.xp.stack(last, 1)]

    def contrasted(self, parts: list[Array], contrasts: Array) -> Array:
        """A value that is not finite counts as 0, so that it spoils no other contrast. Its own has no value."""
        first, *others = map(self.fit.xp.finite_or_zero, parts)
        combined = first @ contrasts[: first.shape[1]]
        return combined + others[0] @ contrasts[first.shape[1] :] if others else combined

    def combined(self, order: int, contrasts: Array) -> Array:
        return self.contrasted(self.parts(order), contrasts)
