"""The wild bootstrap against one that refits each draw, and the warnings about few clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fitting import fit
from states import dummies, least_squares, refitted_p_value, states

import scalestat
from scalestat.design.ids import hash_ids
from scalestat.inference.errors import partial_leverage, wild
from scalestat.inference.supplements import few_clusters

CLUSTERED = {"family": "gaussian", "cluster": "state", "effects": False}


@pytest.mark.parametrize("absorbed", [(), ("state", "year"), ("id", "state:half", "year")])
def test_the_p_value_and_the_interval_are_those_of_refitting_every_pattern(absorbed):
    frame = states()
    formula = "y ~ policy + x" + " | " * bool(absorbed) + " + ".join(absorbed)
    found = fit(frame, formula, {"block_rows": 100}, **CLUSTERED, bootstrap={"terms": "policy"}).figures["bootstrap"]
    found, data = found["policy"], (dummies(frame, ["policy", "x"], *absorbed), frame.y.to_numpy(), frame.state)
    assert found["replications"] == 256 and found["p_value"] == refitted_p_value(*data, 0)
    for end, outward in ((found["conf_low"], -1e-5), (found["conf_high"], 1e-5)):
        assert refitted_p_value(*data, end + outward) <= 0.05 < refitted_p_value(*data, end - outward)


def test_random_signs_follow_the_seed_and_not_the_blocks(monkeypatch):
    frame, keys = states(), CLUSTERED | {"cluster": "id"}

    def found(seed, **spec):
        asked = {"terms": ["policy"], "replications": 500, "seed": seed}
        return fit(frame, "y ~ policy + x | id + year", spec, **keys, bootstrap=asked).figures["bootstrap"]["policy"]

    first, signs = found(1), wild.Signs(500, 1, None)(hash_ids([np.unique(frame.id)]), range(500))
    assert abs(signs.mean()) < 0.03 and np.abs(np.triu(np.corrcoef(signs.T), 1)).max() < 0.2
    x = dummies(frame, ["policy", "x"], "id", "year")
    assert first["p_value"] == refitted_p_value(x, frame.y.to_numpy(), frame.id, 0, signs)
    assert found(2) != first
    monkeypatch.setattr(wild, "CELLS", 1000)
    assert found(1, block_rows=20) == pytest.approx(first)


def test_a_logit_is_bootstrapped_as_its_weighted_linear_regression():
    frame = states()
    x = dummies(frame, ["policy", "x"])
    index = x @ sm.Logit(frame.buy, x).fit(disp=False).params.to_numpy()
    mean = 1 / (1 + np.exp(-index))
    root = np.sqrt(mean * (1 - mean))
    working = root * index + (frame.buy.to_numpy() - mean) / root
    found = fit(frame, "buy ~ policy + x", cluster="state", bootstrap={"terms": "policy"}).figures["bootstrap"]
    assert found["policy"]["p_value"] == refitted_p_value(x * root[:, None], working, frame.state, 0)


def test_an_exact_fit_has_no_bootstrap():
    frame = states().assign(y=lambda frame: 1 + frame.x / 3)
    found = fit(frame, "y ~ x + policy", **CLUSTERED, bootstrap={"terms": ["x", "policy"]}).figures["bootstrap"]
    assert found["x"]["estimate"] == pytest.approx(1 / 3)
    assert {one[name] for one in found.values() for name in ("p_value", "conf_low", "conf_high")} == {None}


def test_the_file_has_empty_cells_for_an_open_interval_and_a_dropped_term(tmp_path):
    states(count=4, treated=2).assign(twice=lambda frame: 2 * frame.x).to_csv(tmp_path / "data.csv", index=False)
    model = {"formula": "y ~ x + twice", **CLUSTERED, "bootstrap": {"terms": ["x", "twice"]}}
    scalestat.run({"data": {"path": str(tmp_path / "data.csv")}, "model": model, "output": str(tmp_path / "out")})
    table = pd.read_csv(tmp_path / "out" / "bootstrap.csv", index_col="term")
    assert table.p_value["x"] >= 2 / 16 and table[["conf_low", "conf_high"]].isna().all(axis=None)
    assert np.isnan(table.p_value["twice"]) and "is open" in (tmp_path / "out" / "summary.txt").read_text()


@pytest.mark.parametrize("cheap", [True, False])
@pytest.mark.parametrize(("treated", "words"), [(1, "no kind of error"), (3, "se: cr3"), (25, None)])
def test_a_term_that_rests_on_few_clusters_is_named(monkeypatch, cheap, treated, words):
    monkeypatch.setattr(partial_leverage, "CHEAP_CELLS", 10**9 * cheap)
    frame = states(50, treated)
    warnings = fit(frame, "y ~ x + policy | id + year", **CLUSTERED).warnings
    assert "few_clusters" not in warnings and ("few_treated_clusters" in warnings) == bool(words)
    if words:
        others = dummies(frame, ["x"], "id", "year")
        squares = ((frame.policy - others @ least_squares(others, frame.policy)) ** 2).groupby(frame.state).sum()
        assert f": policy ({squares.sum() ** 2 / (squares**2).sum():.1f})." in warnings["few_treated_clusters"]
        assert words in warnings["few_treated_clusters"]


def test_a_large_fit_with_no_suspect_term_takes_no_further_pass(monkeypatch):
    monkeypatch.setattr(partial_leverage, "CHEAP_CELLS", 0)
    monkeypatch.setattr(few_clusters, "effective_clusters", lambda *_: pytest.fail("a pass was made"))
    assert "few_treated_clusters" not in fit(states(100, 50), "buy ~ x + policy", cluster="id").warnings


def test_few_clusters_in_all_and_for_a_joint_test():
    assert "only 8 clusters" in fit(states(), "y ~ x", **CLUSTERED).warnings["few_clusters"]
    frame = states(45)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(frame), 40))).add_prefix("z")
    tests = {"many": list(noise)[:30], "two": ["z0", "z1"]}
    result = fit(frame.join(noise), "y ~ " + " + ".join(noise), **CLUSTERED, tests=tests)
    words = result.warnings["few_clusters"]
    assert "overall Wald test has 40 restrictions on 45" in words and "'many'" in words and "'two'" not in words
