"""`cr3` and the bootstrap with fixed effects that are too large for dummies, against refits."""

import numpy as np
import pandas as pd
import pytest
from fitting import effect, errors, fit
from states import dummies, least_squares, refitted_p_value, states

from scalestat.design.ids import hash_ids
from scalestat.errors import SpecError
from scalestat.inference.errors import cluster_columns, cluster_parts, wild

LINEAR, TERMS = {"family": "gaussian"}, ["policy", "x"]
DESIGNS = [
    ("id",),  # spans the clusters
    ("id", "year"),
    ("id", "state:half", "year"),  # and a nested effect beside it
    ("spell", "firm", "year"),  # two that are nested, and one that spans
    ("spell", "state:year", "half"),  # the spanning one is redundant
]


@pytest.fixture
def movers(monkeypatch):
    """Most units change their state. Every fixed effect counts as large."""
    monkeypatch.setattr(cluster_columns, "FEW_LEVELS", 1)
    monkeypatch.setattr(cluster_parts, "DENSE_CELLS", 2000)
    frame = states(scale=2)
    away = (frame.id % 4 > 0) * (frame.year - 2000 + frame.id % 3) // 5
    state = (frame.state.str[1:].astype(int) + away * (frame.id % 4)) % 8
    frame = frame.assign(state=state, spell=8 * frame.id + state, firm=3 * state + (frame.id + frame.year // 2) % 3)
    return frame[frame.groupby("spell").x.transform("size") > 1]


def jackknife(moves):
    return np.sqrt((len(moves) - 1) / len(moves) * (np.array(moves) ** 2).sum(0))


def formula(absorbed, outcome="y"):
    return f"{outcome} ~ policy + x | {' + '.join(absorbed)}"


@pytest.mark.parametrize("absorbed", DESIGNS, ids=str)
def test_cr3_is_the_spread_of_refits(movers, absorbed):
    keys = {"se": "cr3", "cluster": "state", "weights": {"column": "w", "kind": "sampling"}}
    result = fit(movers, formula(absorbed), {"block_rows": 300}, **LINEAR, **keys)
    root = np.sqrt(movers.w.to_numpy())
    x, y = dummies(movers, TERMS, *absorbed) * root[:, None], movers.y.to_numpy() * root
    masks = [(movers.state != one).to_numpy() for one in range(8)]
    expected = jackknife([least_squares(x[kept], y[kept])[:2] - least_squares(x, y)[:2] for kept in masks])
    np.testing.assert_allclose(errors(result, TERMS), expected, rtol=1e-7)


@pytest.mark.parametrize("absorbed", DESIGNS[:4], ids=str)
def test_the_bootstrap_is_that_of_refitting_each_draw(movers, absorbed):
    keys = {"cluster": "state", "effects": False, "bootstrap": {"terms": "policy"}}
    found = fit(movers, formula(absorbed), {"block_rows": 300}, **LINEAR, **keys).figures["bootstrap"]["policy"]
    data = dummies(movers, TERMS, *absorbed), movers.y.to_numpy(), movers.state
    assert found["p_value"] == refitted_p_value(*data, 0)
    for end, outward in ((found["conf_low"], -1e-5), (found["conf_high"], 1e-5)):
        assert refitted_p_value(*data, end + outward) <= 0.05 < refitted_p_value(*data, end - outward)


def test_the_bootstrap_with_many_clusters_for_each_group(movers, monkeypatch):
    monkeypatch.setattr(wild, "CELLS", 1000)
    frame = movers.assign(cell=movers.year * 8 + movers.state)
    keys = {"cluster": "cell", "effects": False, "bootstrap": {"terms": "policy", "replications": 300}}
    found = fit(frame, formula(["id"]), {"block_rows": 300}, **LINEAR, **keys).figures["bootstrap"]["policy"]
    signs = wild.Signs(300, 0, None)(hash_ids([np.unique(frame.cell)]), range(300))
    data, end = (dummies(frame, TERMS, "id"), frame.y.to_numpy(), frame.cell), found["conf_high"]
    assert refitted_p_value(*data, end + 1e-5, signs) <= 0.05 < refitted_p_value(*data, end - 1e-5, signs)


@pytest.mark.parametrize("absorbed", [DESIGNS[1], DESIGNS[3]], ids=str)
def test_a_logit_with_its_effects_gets_what_dummies_give(movers, monkeypatch, absorbed):
    def numbers():
        keys = {"se": "cr3", "cluster": "state", "bootstrap": {"terms": "x"}}
        result = fit(movers, formula(absorbed, "buy"), {"block_rows": 300}, **keys)
        return [*errors(result), effect(result, "x").std_error, *result.figures["bootstrap"]["x"].values()]

    large = numbers()
    monkeypatch.setattr(cluster_columns, "FEW_LEVELS", 1000)
    np.testing.assert_allclose(large, numbers(), rtol=1e-6)


def test_a_term_that_needs_one_cluster_still_has_no_error(movers):
    frame = movers.assign(policy=(movers.state == 3) & (movers.year > 2004))
    result = fit(frame, formula(["id", "year"]), **LINEAR, se="cr3", cluster="state")
    assert result.coefficients["policy"].std_error is None and result.coefficients["x"].std_error > 0


def test_6000_groups_may_span_the_clusters_but_not_two_such_effects():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(60_000) // 10, "state": random.integers(7, size=60_000)})
    frame = frame.assign(x=random.normal(size=60_000) + frame.state, z=random.normal(size=60_000))
    frame = frame.assign(y=frame.x + random.normal(size=60_000), firm=random.integers(4500, size=60_000))

    def slopes(rows):
        centred = rows[["x", "z", "y"]] - rows.groupby("id")[["x", "z", "y"]].transform("mean")
        return least_squares(centred[["x", "z"]], centred.y)

    expected = jackknife([slopes(frame[frame.state != one]) - slopes(frame) for one in range(7)])
    result = fit(frame, "y ~ x + z | id", **LINEAR, se="cr3", cluster="state")
    np.testing.assert_allclose(errors(result), expected, rtol=1e-8)
    with pytest.raises(SpecError, match="each of 4,500 levels"):
        fit(frame, "y ~ x | id + firm", **LINEAR, se="cr3", cluster="state")
