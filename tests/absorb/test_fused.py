"""Each fused loop equals the shared formulas, and each shortcut for ids and ordered rows equals the plain way."""

import numpy as np
import pandas as pd
import pytest
from fitting import fit
from panels import assert_same, panel

from scalestat.absorb import fused, grouping, networks
from scalestat.absorb.absorbed import Absorbed
from scalestat.absorb.levels.solver import LevelSolver
from scalestat.backends.local.backend import LocalStore
from scalestat.design import ids
from scalestat.design.id_ranges import IdRanges
from scalestat.engine import HOST, Block
from scalestat.engine.host import COMPILED, HostRows
from scalestat.engine.sums import map_fields
from scalestat.estimators import approach
from scalestat.estimators.block_fit import BlockFit, FunctionalForm, Point
from scalestat.families.base import Likelihood
from scalestat.families.binomial import Binomial
from scalestat.families.gaussian import Gaussian
from scalestat.families.links import Identity, Link, Log, Logit
from scalestat.families.poisson import Poisson

FAMILIES = {"linear": (Gaussian, Identity), "poisson": (Poisson, Log), "logit": (Binomial, Logit)}


def both_fits(family, seed, width, sizes, weighted, spread=1.0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(40, dtype=np.int32), [*rng.integers(2, 9, 39), 900])
    rows, first = len(group), np.flatnonzero(np.diff(group, prepend=-1))
    y = {"linear": rng.normal(size=rows), "poisson": rng.poisson(2, rows), "logit": rng.integers(0, 3, rows) / 2}[
        family
    ]
    y[first], y[first + 1] = 1, 0
    values = {"y": y, "group": group, "offset": spread * rng.normal(size=rows)}
    values |= {"weight": rng.integers(1, 5, rows) * 1.0} if weighted else {}
    values |= {"repeats": values["weight"]} if weighted and seed % 2 else {}
    for position, size in enumerate(sizes):
        values[f"level:{position}"] = (rng.integers(0, size, rows) + sum(sizes[:position])).astype(np.int32)
    dense, on = np.column_stack([np.ones(rows), rng.normal(size=(rows, width - 2))]), rng.random(rows) < 0.3
    starts, indices = np.cumsum([0, *on], dtype=np.int32), np.full(on.sum(), width - 1, np.uint16)
    block = Block(dense, starts, indices, width, values, {"group": 40})
    kind, link = FAMILIES[family]
    form = FunctionalForm(Likelihood(kind, Link(link)), 0.0, Absorbed(True, sizes))
    point = Point(rng.normal(size=width) / 2, rng.normal(size=sum(sizes)), np.array(1.0))
    return [BlockFit(xp, HostRows(block, xp.compiled), form, point) for xp in (COMPILED, HOST)]


def fields(record):
    found = {}
    map_fields(record, lambda path, part: found.update({path: part.toarray() if hasattr(part, "toarray") else part}))
    return {path: np.triu(part) if path[-1] == "gram" else part for path, part in found.items() if part is not None}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("width", "sizes"), [(2, ()), (4, (5, 7)), (9, (400,)), (3, (4, 3500))])
@pytest.mark.parametrize("seed", range(3))
@np.errstate(all="ignore")
def test_a_fused_pass_equals_the_formulas(family, width, sizes, seed):
    quick, plain = both_fits(family, seed, width, sizes, weighted=seed > 0, spread=1 + 2 * seed)
    assert quick._shortcut is not None
    assert plain._shortcut is None
    for name in ("intercepts", "eta", "score"):
        np.testing.assert_allclose(getattr(quick, name), getattr(plain, name), 1e-10, 1e-10)
    for kind in (None, "expected", "opg"):
        found, expected = fields(quick.derivatives(kind)), fields(plain.derivatives(kind))
        assert found.keys() == expected.keys()
        for path, part in expected.items():
            np.testing.assert_allclose(found[path], part, 1e-9, 1e-10 * (1 + np.abs(part).max()), err_msg=str(path))
    rng = np.random.default_rng(seed)
    columns, levels = (rng.normal(size=(length, fused.NARROW + 1)) for length in (len(plain.eta), sum(sizes)))
    for chosen in (slice(None), slice(3), slice(1), 1):
        centred = [one.projection("expected").residualize(columns[:, chosen]) for one in (quick, plain)]
        np.testing.assert_allclose(*centred, 1e-9, 1e-9)
        moved = [one.dummies.plus_levels(columns[:, chosen], levels[:, chosen]) for one in (quick, plain)]
        np.testing.assert_allclose(*moved, 1e-12, 1e-12)
        if sizes:
            sums = [one.dummies.by_level(columns[:, chosen]) for one in (quick, plain)]
            np.testing.assert_allclose(*sums, 1e-10, 1e-10)


@np.errstate(all="ignore")
def test_extreme_predictors_are_left_to_the_formulas():
    quick, plain = both_fits("logit", 0, 2, (), weighted=False, spread=200)
    assert isinstance(quick.dummies, fused.FusedDummies)
    assert quick._shortcut is None
    assert quick.derivatives(None).loss == pytest.approx(plain.derivatives(None).loss)


@pytest.mark.parametrize("sizes", [(6,), (6, 9), (200, 50), (400,)])
def test_the_levels_square_equals_that_of_dummies(sizes):
    quick, _ = both_fits("poisson", 1, 2, sizes, weighted=True)
    rows, weights = quick.rows, quick.curvature("expected")
    dummies = sum(np.eye(sum(sizes))[rows.codes(name)] for name in quick.form.absorbed.levels)
    groups = np.eye(40)[rows.codes("group")]
    centred = dummies - groups @ (groups.T * weights @ dummies / (weights @ groups)[:, None])
    found = rows.level_gram(weights, quick.form.absorbed.levels, sum(sizes))
    found = found if isinstance(found, np.ndarray) else found.toarray()
    np.testing.assert_allclose(found, centred.T * weights @ centred, atol=1e-9 * weights.sum())


@pytest.mark.parametrize("spread", [5, 900, 2**20, 2**40, 2**63 - 1])
@pytest.mark.parametrize("columns", [1, 2])
def test_tables_of_ids_agree_with_pandas(spread, columns):
    rng = np.random.default_rng(columns)
    key = [rng.choice(rng.integers(-spread, spread, 30), 500) for _ in range(columns)]
    frame = pd.DataFrame(np.array(key).T)
    ranks = frame.groupby(list(frame)).ngroup().to_numpy()
    codes, rows = ids.number_ids(key)
    assert (codes == ranks).all()
    assert (codes[rows] == np.arange(len(rows))).all()
    assert (ids.sort_ids(key) == np.argsort(ranks, kind="stable")).all()
    parts = [ids.seen_ids([column[part] for column in key]) for part in np.array_split(np.argsort(ranks), 40)]
    levels = sum(parts[1:], parts[0]).distinct(None)
    assert levels.count == len(rows)
    assert all((known[levels.locate(key)] == column).all() for known, column in zip(levels.ids, key, strict=True))
    assert ids.Order.of([column[np.argsort(ranks)] for column in key]).rising
    assert not ids.Order.of(key).rising


@pytest.mark.parametrize("block_rows", [5, 12, 100])
@pytest.mark.parametrize("model", [{"cluster": "id"}, {"bias_correction": "jackknife", "time": "t"}])
def test_rows_in_order_are_not_dealt_and_fit_the_same(block_rows, model, monkeypatch):
    frame = panel(3, groups=50, periods=12).sample(frac=1, random_state=0)
    expected = fit(frame, "y ~ x + d | id", **model)
    monkeypatch.setattr(grouping, "deal", None)
    result = fit(frame.sort_values("id"), "y ~ x + d | id", {"block_rows": block_rows, "threads": 2}, **model)
    assert result.groups == expected.groups
    assert_same(result, expected)


def test_files_that_are_each_in_order_are_still_dealt():
    frame = panel(3, groups=50, periods=12).sort_values(["t", "id"])
    rows = int((frame.t == frame.t.min()).sum())
    assert_same(fit(frame, "y ~ x | id", {"block_rows": rows}), fit(frame.sort_values("id"), "y ~ x | id"))


@pytest.mark.parametrize("model", [{"family": "poisson"}, {"link": "logit"}, {"link": "probit"}])
@pytest.mark.parametrize("ring", [False, True])
def test_rough_first_steps_lead_to_the_same_fit(model, ring, monkeypatch):
    rng, worker = np.random.default_rng(1), np.repeat(np.arange(900), 10)
    firm = (worker // 9 + rng.integers(4, size=9000)) % 100 if ring else rng.integers(100, size=9000)
    x, year = rng.normal(size=9000), np.arange(9000) % 10
    eta = 0.5 * x + rng.normal(size=900)[worker] / 2 + rng.normal(size=100)[firm] / 2
    y = rng.poisson(np.exp(eta)) if "family" in model else 1 * (rng.normal(size=9000) < eta)
    frame, formula = (
        pd.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm, "year": year}),
        "y ~ x | worker + year + firm",
    )
    expected, refined, refine = fit(frame, formula, cluster="worker", **model), [], LevelSolver.refine
    monkeypatch.setattr("scalestat.absorb.absorbed.DENSE_LEVELS", 0)
    monkeypatch.setattr(LevelSolver, "refine", lambda *given: refined.append(1) or refine(*given))
    assert_same(fit(frame, formula, {"block_rows": 3000}, cluster="worker", **model), expected, 1e-7)
    assert refined
    monkeypatch.setattr(approach, "MAX_STEPS", 1)
    assert_same(fit(frame, formula, cluster="worker", **model), expected, 1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_sample_of_the_network_finds_the_same_separated_rows(family, monkeypatch):
    rng, worker = np.random.default_rng(2), np.repeat(np.arange(1500), 4)
    firm, y = rng.integers(110, size=6000), rng.integers(2, size=6000)
    # Two firms have events only among workers of their own, whose other rows are all zeros.
    firm[:8], y[:8] = [200, 201, 201, 200, 200, 3, 201, 4], [1, 0, 1, 0, 1, 0, 1, 0]
    frame = pd.DataFrame({"y": y, "x": rng.normal(size=6000), "worker": worker, "firm": firm})
    results, found, search = [], [], networks.loose_sets
    monkeypatch.setattr("scalestat.absorb.pruning.loose_sets", lambda *given: found.append(search(*given)) or found[-1])
    for rows in (10**9, 10):
        monkeypatch.setattr(networks, "SAMPLED_ROWS", rows)
        results.append(fit(frame, "y ~ x | worker + firm", {"block_rows": 1000}, family=family, effects=False))
    assert sum(map(bool, found)) == 2
    assert results[0].dropped_rows == results[1].dropped_rows
    assert_same(*results)


@pytest.mark.parametrize("ids", [lambda id: id, lambda id: id / 4, lambda id: 2**62 + id])
@pytest.mark.parametrize("model", [{"cluster": "id"}, {"bias_correction": "jackknife", "time": "t"}])
def test_stretches_of_ids_are_grouped_each_by_itself(ids, model, monkeypatch):
    rng, id = np.random.default_rng(4), np.repeat(np.arange(120), 10)
    frame = pd.DataFrame({"id": ids(id), "t": np.arange(1200) % 10, "x": rng.normal(size=1200), "file": id // 30})
    frame["y"] = 1 * (rng.logistic(size=1200) < frame.x)
    expected = fit(frame.sample(frac=1, random_state=0), "y ~ x | id", **model)
    frame, settings = frame.sort_values(["file", "t"]), {"block_rows": 100, "threads": 2}
    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "shuffle", None)
        streamed = fit(frame, "y ~ x | id", settings, **model)
    monkeypatch.setattr(LocalStore, "rebatch", lambda *_: None)
    assert streamed.groups == expected.groups
    assert_same(streamed, expected)
    assert fit(frame, "y ~ x | id", settings, **model).coefficients == streamed.coefficients


def test_ranges_of_ids_are_the_most_stretches_that_share_no_id():
    rng = np.random.default_rng(0)
    for _ in range(200):
        parts = [rng.integers(0, 14, 3) + 8 * place - 30 * (rng.random() < 0.05) for place in range(12)]
        cuts = [at for at in range(1, 12) if np.max(parts[:at]) < np.min(parts[at:])]
        halves = [sum(map(IdRanges.of, half[1:]), IdRanges.of(half[0])) for half in (parts[:5], parts[5:])]
        expected = [(one.min(), one.max(), one.size) for one in np.split(np.array(parts), cuts)]
        assert list((halves[0] + halves[1]).stretches) == expected
