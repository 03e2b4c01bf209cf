"""Kinds of error, against statsmodels and against refits without each cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fitting import effect, errors, fit
from states import dummies, least_squares, states

from scalestat.errors import DataError, SpecError
from scalestat.inference.errors import driscoll_kraay

PANEL = {"data": {"panel": {"id": "id", "time": "year"}}}
LINEAR = {"family": "gaussian"}
TERMS = ["policy", "x"]


@pytest.fixture(scope="module")
def frame():
    return states()


def jackknife(moves):
    return np.sqrt((len(moves) - 1) / len(moves) * (np.array(moves) ** 2).sum(0))


@pytest.mark.parametrize("se", ["HC0", "hc1", "Hc2", "hc3"])
@pytest.mark.parametrize("absorbed", ["", "id + year"])
def test_hc_errors_are_those_of_statsmodels_on_dummies(frame, se, absorbed):
    formula, weights = "y ~ policy + x", {"column": "w", "kind": "analytic"}
    result = fit(
        frame, formula + f" | {absorbed}" * bool(absorbed), {"block_rows": 100}, **LINEAR, se=se, weights=weights
    )
    theirs = smf.wls(formula + " + C(id) + C(year)" * bool(absorbed), frame, weights=frame.w).fit(cov_type=se.upper())
    np.testing.assert_allclose(errors(result, TERMS), theirs.bse[TERMS], rtol=1e-8)


def test_hc3_reaches_the_effects_of_a_logit_through_its_fixed_effects(frame):
    result = fit(frame, "buy ~ x | state + year", se="hc3")
    x = dummies(frame, ["x"], "state", "year")
    slopes = sm.Logit(frame.buy, x).fit(disp=False).params.to_numpy()
    mean = 1 / (1 + np.exp(-x @ slopes))
    w = mean * (1 - mean)
    bread = np.linalg.inv(x.T * w @ x)
    moves = x @ bread * ((frame.buy.to_numpy() - mean) / (1 - w * (x @ bread * x).sum(1)))[:, None]
    gradient = slopes[0] * (w * (1 - 2 * mean)) @ x / len(x) + w.mean() * np.eye(len(slopes))[0]
    assert errors(result, ["x"]) == pytest.approx(np.linalg.norm(moves[:, 0]), rel=1e-6)
    assert effect(result, "x").std_error == pytest.approx(np.linalg.norm(moves @ gradient), rel=1e-6)


def test_a_frequency_weight_has_the_leverage_of_its_copies(frame):
    weighted = fit(frame, "y ~ x | state", **LINEAR, se="hc2", weights={"column": "copies", "kind": "frequency"})
    repeated = fit(frame.loc[frame.index.repeat(frame.copies)], "y ~ x | state", **LINEAR, se="hc2")
    np.testing.assert_allclose(errors(weighted), errors(repeated), rtol=1e-9)


def test_a_term_that_one_row_settles_has_no_hc3_error_and_spoils_no_other(frame):
    result = fit(frame.assign(first=frame.index == 0), "y ~ x + first", **LINEAR, se="hc3")
    assert result.coefficients["first"].std_error is None and "first" in result.warnings["no_variance"]
    assert errors(result, ["x"]) == pytest.approx(smf.ols("y ~ x", frame[1:]).fit(cov_type="HC3").bse["x"])


@pytest.mark.parametrize(
    ("absorbed", "cluster", "block_rows"),
    [
        ((), "state", 10_000),
        ((), "id", 50),
        (("id", "year"), "state", 10_000),
        (("id", "year"), "id", 100),
        (("state", "year"), "state", 100),  # the larger effect spans the clusters
        (("id", "state:half", "year"), "state", 200),  # a second nested effect
        (("id", "state:year"), "state", 200),  # all are nested
        (("id",), "year", 10_000),
    ],
)
def test_cr3_is_the_spread_of_refits_without_each_cluster(frame, absorbed, cluster, block_rows):
    frame = frame.assign(policy=frame.policy * (frame.id % 2))  # so that it varies within a state's year
    formula = "y ~ policy + x" + " | " * bool(absorbed) + " + ".join(absorbed)
    keys = {"se": "cr3", "cluster": cluster, "weights": {"column": "w", "kind": "sampling"}}
    result = fit(frame, formula, {"block_rows": block_rows}, **LINEAR, **keys)
    root = np.sqrt(frame.w.to_numpy())
    x, y = dummies(frame, TERMS, *absorbed) * root[:, None], frame.y.to_numpy() * root
    masks = [(frame[cluster] != one).to_numpy() for one in frame[cluster].unique()]
    expected = jackknife([least_squares(x[kept], y[kept])[:2] - least_squares(x, y)[:2] for kept in masks])
    np.testing.assert_allclose(errors(result, TERMS), expected, rtol=1e-8)
    assert effect(result, "x").std_error == pytest.approx(expected[1])
    assert result.degrees_of_freedom == len(masks) - 1


def test_cr3_of_large_clusters_does_not_depend_on_the_blocks():
    frame = states(scale=25)
    keys = {"family": "poisson", "se": "cr3", "cluster": "state"}
    one, many = (fit(frame, "visits ~ x + C(half) | id", {"block_rows": rows}, **keys) for rows in (100_000, 150))
    np.testing.assert_allclose(errors(one), errors(many), rtol=1e-7)
    assert effect(one, "x").std_error == pytest.approx(effect(many, "x").std_error, rel=1e-7)


def test_cr3_of_a_logit_takes_one_newton_step_and_reaches_the_effects(frame):
    x, y = dummies(frame, TERMS), frame.buy.to_numpy()
    slopes = sm.Logit(y, x).fit(disp=False).params
    mean = 1 / (1 + np.exp(-x @ slopes))
    w, masks = mean * (1 - mean), [(frame.state != one).to_numpy() for one in frame.state.unique()]
    rests = [sm.Logit(y[kept], x[kept]) for kept in masks]
    moves = np.array([np.linalg.solve(-rest.hessian(slopes), rest.score(slopes)) for rest in rests])
    gradient = slopes[1] * (w * (1 - 2 * mean)) @ x / len(x) + w.mean() * np.eye(3)[1]
    own = np.array([slopes[1] * (w[kept].mean() - w.mean()) for kept in masks])
    for population in (False, True):
        result = fit(frame, "buy ~ policy + x", se="cr3", cluster="state", effects={"population": population})
        np.testing.assert_allclose(errors(result, TERMS), jackknife(moves)[:2], rtol=1e-6)
        assert effect(result, "x").std_error == pytest.approx(jackknife(moves @ gradient + population * own), rel=1e-6)


def test_cr3_of_conditional_logit_takes_one_newton_step(frame):
    from statsmodels.discrete.conditional_models import ConditionalLogit

    frame = frame[frame.year < 2005]
    result = fit(frame, "buy ~ x + w | id", type="conditional", se="cr3", cluster="state")
    slopes, moves = np.array([result.coefficients[term].estimate for term in ("x", "w")]), []
    for state in frame.state.unique():
        rest = frame[(frame.state != state) & (frame.groupby("id").buy.transform("nunique") > 1)]
        model = ConditionalLogit(rest.buy.to_numpy(), rest[["x", "w"]].to_numpy(), groups=rest.id.to_numpy())
        moves.append(np.linalg.solve(-model.hessian(slopes), model.score(slopes)))
    np.testing.assert_allclose(errors(result), jackknife(moves), rtol=1e-4)
    assert effect(result, "x").std_error > 0


def test_a_term_that_needs_one_cluster_has_no_cr3_error(frame):
    frame = frame.assign(alone=(frame.state == "s3") & (frame.year > 2004))
    result = fit(frame, "y ~ alone + x | state + year", **LINEAR, se="cr3", cluster="state")
    assert result.coefficients["alone"].p_value is None and effect(result, "alone").std_error is None
    assert "alone" in result.warnings["no_variance"]
    x, y = dummies(frame, ["x", "alone"], "state", "year"), frame.y.to_numpy()
    masks = [(frame.state != one).to_numpy() for one in frame.state.unique()]
    moves = [least_squares(x[kept], y[kept])[0] - least_squares(x, y)[0] for kept in masks]
    assert errors(result, ["x"]) == pytest.approx(jackknife(moves))


@pytest.mark.parametrize(("lags", "stretch"), [(None, 16_384), (3, 4), (0, 2)])
def test_driscoll_kraay_is_that_of_statsmodels(frame, monkeypatch, lags, stretch):
    monkeypatch.setattr(driscoll_kraay, "STRETCH", stretch)
    keys = {"se": "driscoll_kraay", "lags": lags}
    result = fit(frame, "y ~ policy + x | id", PANEL | {"block_rows": 100}, **LINEAR, **keys)
    options = {
        "time": frame.year.to_numpy() - 2000,
        "maxlags": 1 if lags is None else lags,
        "use_correction": "cluster",
    }
    theirs = smf.ols("y ~ policy + x + C(id)", frame).fit(cov_type="hac-groupsum", cov_kwds=options)
    np.testing.assert_allclose(errors(result, TERMS), theirs.bse[TERMS], rtol=1e-8)
    assert result.degrees_of_freedom == 9 and "periods" in result.warnings["few_clusters"]


def test_lags_that_shrink_the_errors_or_reach_no_period_are_pointed_out(frame):
    def found(frame, lags):
        return fit(frame, "y ~ x", PANEL | {"block_rows": 100}, **LINEAR, se="driscoll_kraay", lags=lags)

    lost = np.maximum(1 - np.abs(np.subtract.outer(range(10), range(10))) / 9, 0).mean()
    assert f"about {lost:.0%} too small" in found(frame, 8).warnings["few_clusters"]
    assert "`lags" not in str(found(frame, 1).notes)
    assert "data.panel.step" in str(found(frame.assign(year=5 * frame.year), 2).notes)


def test_lags_go_by_the_value_of_time(frame):
    def found(frame, lags, **panel):
        spec = {"data": {"panel": PANEL["data"]["panel"] | panel}}
        result = fit(frame, "buy ~ x | state", spec, se="driscoll_kraay", lags=lags)
        return [*errors(result), effect(result, "x").std_error]

    spaced = frame.assign(year=3 * frame.year)
    dated = frame.assign(year=pd.to_datetime({"year": frame.year, "month": 1 + frame.id % 12, "day": 1}))
    clustered = fit(frame, "buy ~ x | state", cluster="year", effects={"population": False})
    assert found(spaced, 2) == pytest.approx([*errors(clustered), effect(clustered, "x").std_error])
    assert found(spaced, 2, step=3) == pytest.approx(found(frame, 2)) != found(spaced, 2)
    assert found(dated, 2, step="year") == pytest.approx(found(frame, 2))
    with pytest.raises(DataError, match="one period"):
        found(frame[frame.year == 2000], 1)


@pytest.mark.parametrize(
    ("formula", "keys", "reason"),
    [
        ("buy ~ x", {"se": "cr3"}, "needs `cluster"),
        ("buy ~ x", {"se": "cr3", "cluster": ["state", "year"]}, "one `cluster`"),
        ("buy ~ x", {"se": "hc3", "cluster": "state"}, "use `se: cr3`"),
        ("buy ~ x", {"se": "hc0", "small_sample": "full"}, "its own factor"),
        ("buy ~ x", {"lags": 2}, "`lags` applies"),
        ("buy ~ x", {"se": "driscoll_kraay"}, "data.panel"),
        ("buy ~ x", {"bootstrap": {"terms": "x"}}, "add `cluster"),
        ("buy ~ x", {"cluster": "state", "bootstrap": {"terms": "xx"}}, "no coefficient"),
        ("buy ~ x | id", {"type": "conditional", "se": "hc3"}, "one for each group"),
        ("buy ~ x | id", {"se": "cr3", "cluster": "state", "bias_correction": "analytical"}, "remove one"),
    ],
)
def test_what_is_not_defined_is_refused_with_the_reason(frame, formula, keys, reason):
    with pytest.raises(SpecError, match=reason):
        fit(frame, formula, **keys)


def test_tensorflow_agrees(frame):
    pytest.importorskip("tensorflow")
    for keys in ({"se": "cr3", "cluster": "state", **LINEAR}, {"se": "hc2", **LINEAR}):
        host, device = (fit(frame, "y ~ x", {"backend": backend}, **keys) for backend in ("local", "tensorflow"))
        np.testing.assert_allclose(errors(device), errors(host), rtol=1e-7)
