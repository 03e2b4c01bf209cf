"""The solver for large fixed effects, against dense least squares and against known solutions."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scalestat.absorb.levels import solver as module
from scalestat.absorb.levels.edges import edges_of
from scalestat.absorb.levels.solver import LevelSolver
from scalestat.backends.local.backend import LocalBackend
from scalestat.errors import EstimationError

AMPLE = 1 << 30


class Panel:
    def __init__(self, group, effects, weights, blocks=3):
        self.group, self.weights = group, weights
        self.sizes = tuple(int(effect.max()) + 3 for effect in effects)  # two levels of each have no rows
        self.size = sum(self.sizes)
        self.levels = np.array(effects) + np.cumsum((0, *self.sizes[:-1]))[:, None]
        cuts = np.searchsorted(group, np.linspace(0, group[-1] + 1, blocks + 1).astype(int))
        parts = [slice(0, 0), *map(slice, cuts, cuts[1:])]
        links = [edges_of(group[p] - group[p.start], self.levels[:, p], weights[p], self.size) for p in parts]
        self.links = LocalBackend(threads=2).store(pickle.loads(pickle.dumps(links))).cache()

    def solver(self, memory=AMPLE, like=None):
        return LevelSolver(self.links, self.sizes, memory, like)

    def within(self, values):
        totals = np.bincount(self.group, self.weights)
        sums = np.column_stack([np.bincount(self.group, self.weights * column) for column in values.T])
        return values - (sums / np.where(totals == 0, 1, totals)[:, None])[self.group]

    def fitted(self, x):
        return self.within(x[self.levels].sum(axis=0))

    def right_side(self, values):
        weighted = self.weights[:, None] * self.within(values)
        return np.column_stack([sum(np.bincount(f, column, self.size) for f in self.levels) for column in weighted.T])

    def energy(self, values):
        return np.abs(self.weights) @ values**2

    def error(self, x, fitted):
        return np.sqrt(self.energy(self.fitted(x) - fitted) / self.energy(fitted)).max()


def pattern(kind, levels, random):
    if kind == "chain":
        group = np.repeat(np.arange(levels - 1), 2)
        return group, [random.permutation(levels)[group + np.arange(len(group)) % 2]]
    group = np.sort(random.integers(0, 3 * levels, 12 * levels))
    anywhere = random.integers(0, levels, len(group))
    band = group // 3 + random.integers(0, 4, len(group))
    power = (levels * random.random(len(group)) ** 5).astype(int)
    halves = anywhere // 2 * 2 + group % 2
    halves[0] += 1
    return group, {
        "expander": [anywhere],
        "band": [band],
        "power": [power],
        "movers": [np.where(random.random(len(group)) < 0.06, power, group // 3)],
        "islands": [group // 30 * 10 + anywhere % 10],
        "bridge": [halves],
        "absorbed": [group // 5, anywhere],
        "three": [anywhere, power],
        "three bands": [band, group // 6 + random.integers(0, 3, len(group))],
        "twins": [anywhere, anywhere + (random.random(len(group)) < 0.2)],
        "nested": [band, band // 4, power],
    }[kind]


def panel_of(kind, levels, spread=1.0):
    random = np.random.default_rng(1)
    group, effects = pattern(kind, levels, random)
    return Panel(group, effects, np.exp(spread * random.normal(size=len(group)))), random


KINDS = "chain,expander,band,power,movers,islands,bridge,absorbed,three,three bands,twins,nested".split(",")  # noqa: SIM905


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("memory", [AMPLE, 10_000])
def test_agrees_with_dense_least_squares(kind, memory):
    panel, random = panel_of(kind, 60)
    values = random.normal(size=(len(panel.group), 2))
    design, root = panel.fitted(np.eye(panel.size)), np.sqrt(panel.weights)[:, None]
    expected = design @ np.linalg.lstsq(root * design, root * panel.within(values), rcond=1e-10)[0]
    assert panel.error(panel.solver(memory).solve(panel.right_side(values)), expected) < 1e-9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spread", [0.0, 4.0])
def test_recovers_known_effects(kind, spread):
    panel, random = panel_of(kind, 50_000 if kind == "chain" else 2_000, spread if kind != "chain" else spread / 2)
    truth = np.column_stack([random.normal(size=panel.size), np.linspace(0, 1, panel.size)])
    fitted = panel.fitted(truth)
    assert panel.error(panel.solver().solve(panel.right_side(fitted)), fitted) < 1e-9


@pytest.mark.parametrize("kind", ["expander", "three", "band"])
def test_passes_agree_with_known_effects(kind, monkeypatch):
    monkeypatch.setattr(module, "CHEAP_PAIRS", 0)
    panel, random = panel_of(kind, 2_000, 0.3)
    fitted = panel.fitted(random.normal(size=(panel.size, 3)))
    assert panel.error(panel.solver(memory=1_000_000).solve(panel.right_side(fitted)), fitted) < 1e-9


@pytest.mark.parametrize("sizes", [(5, 40), (40, 5)])
def test_two_effects_meet_with_the_weight_of_their_common_rows(sizes, monkeypatch):
    random, group = np.random.default_rng(2), np.repeat(np.arange(50), 6)
    panel = Panel(group, [random.integers(size, size=300) for size in sizes], random.uniform(1, 2, 300))
    expected = np.zeros((panel.size, panel.size))
    np.add.at(expected, tuple(panel.levels), panel.weights)
    monkeypatch.setattr(module, "Factor", lambda graph: graph)
    [(_, graph)] = panel.solver()._pair_factors
    found = sparse.coo_array((graph.weights, (graph.left, graph.right)), expected.shape)
    np.testing.assert_allclose(found.toarray(), expected)


def test_finds_the_step_across_a_weak_link():
    random = np.random.default_rng(2)
    group = np.repeat(np.arange(4_000), 10)
    level = random.integers(0, 100, len(group)) * 2 + group % 2
    weights = np.ones(len(group))
    level[0], weights[0] = 1, 1e-7
    panel = Panel(group, [level], weights)
    fitted = panel.fitted(random.normal(size=(panel.size, 1)) + np.arange(panel.size)[:, None] % 2)
    assert panel.error(panel.solver().solve(panel.right_side(fitted)), fitted) < 1e-9


@pytest.mark.parametrize("kind", ["expander", "band", "chain", "nested"])
def test_zero_tiny_and_negative_weights(kind):
    random = np.random.default_rng(3)
    group, effects = pattern(kind, 300, random)
    weights = random.choice([1.0, 0.0, 1e-40], len(group), p=[0.94, 0.03, 0.03])
    weights[(group % 17 == 0) | (effects[0] == 7)] = 0
    if kind == "expander":
        weights[(np.bincount(group, weights)[group] > 4) & (np.arange(len(group)) % 40 == 0)] *= -0.02
    panel = Panel(group, effects, weights)
    fitted = panel.fitted(random.normal(size=(panel.size, 2)))
    assert panel.error(panel.solver().solve(panel.right_side(fitted)), fitted) < 1e-9


@pytest.mark.parametrize("kind", ["expander", "band", "nested", "twins"])
@pytest.mark.parametrize("scaled", [False, True])
def test_columns_of_any_size_and_pure_noise(kind, scaled):
    panel, random = panel_of(kind, 300)
    fitted = panel.fitted(random.normal(size=(panel.size, 1)))
    absorbed = random.normal(size=(panel.group[-1] + 1, 1))[panel.group]
    values = np.hstack([fitted * 1e100, fitted * 1e-100, fitted * 0, absorbed])
    x = panel.solver().solve(panel.right_side(values), panel.energy(values) if scaled else None)
    assert panel.error(x[:, :2] * [1e-100, 1e100], fitted) < 1e-9
    assert not x[:, 2].any()
    assert np.abs(panel.fitted(x[:, 3:])).max() < 1e-11


@pytest.mark.parametrize("kind", ["band", "three"])
@pytest.mark.parametrize("pairs", [0, 1e9])
def test_products_lose_no_digits_to_a_large_constant(kind, pairs, monkeypatch):
    monkeypatch.setattr(module, "CHEAP_PAIRS", pairs)
    panel, random = panel_of(kind, 100)
    x = random.integers(0, 100, (panel.size, 5)).astype(float)
    np.testing.assert_allclose(panel.solver()._multiply(x + 1e12), panel.right_side(panel.fitted(x)), atol=1e-9)


def test_nothing_is_linked():
    group = np.repeat(np.arange(20), 3)
    panel = Panel(group, [group // 2], np.ones(60))
    first = panel.solver()
    assert not first.solve(np.full((panel.size, 2), 1e-17)).any()
    assert panel.solver().count_components() == [10]


def test_reruns_give_the_same_bits():
    panel, random = panel_of("band", 2_000)
    b = panel.right_side(random.normal(size=(len(panel.group), 2)))
    first = panel.solver()
    x = first.solve(b)
    for solver in first, panel.solver(), panel.solver(like=first):
        np.testing.assert_array_equal(solver.solve(b), x)


def test_failures_are_errors(monkeypatch):
    panel, random = panel_of("band", 300)
    b = panel.right_side(random.normal(size=(len(panel.group), 1)))
    with pytest.raises(EstimationError, match="overflowed"):
        panel.solver().solve(b * np.nan)
    with pytest.raises(EstimationError, match="not be concave"):
        Panel(panel.group, panel.levels, -panel.weights).solver().solve(b)
    monkeypatch.setattr(module, "FACTOR_STEPS", 2)
    with pytest.raises(EstimationError, match="collinear"):
        panel.solver().solve(b)


@pytest.mark.parametrize("kind", KINDS)
def test_components_agree_with_scipy(kind):
    random = np.random.default_rng(4)
    group, effects = pattern(kind, 300, random)
    kept = random.random(len(group)) < 0.6
    panel = Panel(group, effects, kept.astype(float))
    expected = []
    for effect in effects:
        incidence = sparse.csr_array((np.ones(kept.sum()), (group[kept], effect[kept])))
        expected.append(len(set(connected_components(incidence.T @ incidence)[1][effect[kept]])))
    assert panel.solver().count_components() == expected
