"""Numbers that the data cannot give have no error. The others are the same however the model is written."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fitting import effect, fit
from numpy.testing import assert_allclose
from scipy import special, stats

from scalestat.inference.records import Estimate


def awkward(seed, family):
    """A cell without rows, a level without events, a fixed effect nested in another, and two ids to cluster by."""
    rng, size = np.random.default_rng(seed), 360
    rows = pd.DataFrame({"id": np.repeat(range(18), 20), "t": np.tile(range(4), 90), "x": rng.normal(size=size)})
    rows["a"], rows["b"] = rng.choice(list("pqs"), size, p=[0.45, 0.45, 0.1]), rng.choice(list("uvw"), size)
    rows["d"], rows["firm"], rows["z"] = rng.integers(0, 2, size), rows.id // 3, rng.normal(size=size)
    rows["b"] = rows.b.mask((rows.a == "q") & (rows.b == "w") & (seed % 2 == 0), "v")
    rows["large"] = rows.firm % 2
    eta = 0.4 * rows.x + 0.3 * rows.d - 0.3 * (rows.a == "q") + 0.2 * np.sin(rows.id) + 0.1 * rows.t
    draws = {"gaussian": rng.normal(eta), "binomial": rng.binomial(1, special.expit(eta))}
    rows["y"] = draws.get(family, rng.poisson(np.exp(eta + 1))) * ((rows.a != "s") | (seed % 3 == 0))
    return rows, rng


def numbers(result):
    """The effects and predictions that have an error, but for those of the column whose reference changes."""
    return {
        (one.kind, one.variable, one.level, one.condition): (one.value.estimate, one.value.std_error)
        for one in result.effects
        if one.value.std_error is not None and one.variable != "b"
    }


@pytest.mark.parametrize("seed", range(12))
def test_what_has_an_error_does_not_depend_on_how_the_model_is_written(seed):
    family = ("gaussian", "poisson", "binomial", "poisson")[seed % 4]
    rows, rng = awkward(seed, family)
    terms = [
        "x",
        "a*b" if seed % 4 < 3 else "a + b",
        "d",
        "z",
        *rng.choice(["large*x", "I(x + z)", "d:z", "x:t"], 2, replace=False),
    ]
    keys = [["id"], ["id", "t"], ["id", "firm", "t"]][seed % 3]
    errors = [{}, {"cluster": ["id", "t"], "small_sample": "none"}, {"se": "robust", "small_sample": "none"}][seed // 4]
    at = [{"a": ["p", "s"]}, {"b": ["u", "w"]}, {"a": ["q"], "d": [1]}][seed % 5 % 3]
    asked = {"variables": ["x", "z", "d", "a", "b"], "kinds": "average", "at": at, "predictions": True}
    model = {"family": family, "effects": asked | {"population": False}, **errors}

    def fitted(rows, terms, keys=keys, **more):
        absorbed = f"| {' + '.join(keys)}" if keys else ""
        result = fit(rows, f"y ~ {' + '.join(terms)} {absorbed}", {"block_rows": 100}, **model, **more)
        assert all(one.note for one in result.effects if one.value.std_error is None)
        return numbers(result)

    first, dummies = fitted(rows, terms), ["period" if key == "t" else key for key in keys]
    assert len(first) >= 2
    for other in (
        fitted(rows.sample(frac=1, random_state=seed), terms[::-1], reference={"b": "w"}),
        fitted(rows.assign(period=rows.t), [*terms, *(f"C({key})" for key in dummies)], ()),
    ):
        assert other.keys() == first.keys()
        assert_allclose([other[key] for key in first], list(first.values()), rtol=2e-5, atol=1e-9)


def delta_method(reference, measure):
    """The mean of `measure(params)` and its error, by differences."""
    params, steps = reference.params, 1e-6 * np.eye(len(reference.params))
    gradient = np.array([np.mean(measure(params + step) - measure(params - step)) / 2e-6 for step in steps])
    return np.mean(measure(params)), np.sqrt(gradient @ reference.cov_params() @ gradient)


def mean_at(reference, rows, offset=0.0):
    design = smf.ols(
        reference.model.formula, pd.concat([reference.model.data.frame, rows.assign(y=0)], ignore_index=True)
    ).exog[-len(rows) :]
    return lambda params: reference.family.link.inverse(design @ params + offset)


def assert_equal(found, expected):
    assert_allclose([found.estimate, found.std_error], expected, rtol=2e-5)


@pytest.mark.parametrize("backend", ["local", "tensorflow"])
def test_separated_rows_come_back_and_a_fixed_effect_moves_with_its_column(backend):
    rows, _ = awkward(1, "poisson")
    rows["y"] *= rows.t != 3
    asked = {"variables": "d", "at": {"a": ["p"], "t": [1]}, "predictions": True}
    result = fit(rows, "y ~ x + d + a + x:t | id + t", {"backend": backend}, family="poisson", effects=asked)
    kept = rows[(rows.a != "s") & (rows.t != 3)]
    reference = smf.glm("y ~ x + d + a + x:t + C(id) + C(t)", kept, family=sm.families.Poisson()).fit(tol=1e-13)
    at, words = rows.assign(a="p", t=1), "at a=p, t=1"
    assert_equal(
        effect(result, "", kind="prediction", condition=words), delta_method(reference, mean_at(reference, at))
    )
    on, off = (mean_at(reference, at.assign(d=value)) for value in (1, 0))
    assert_equal(effect(result, "d", condition=words), delta_method(reference, lambda params: on(params) - off(params)))


@pytest.mark.parametrize("errors", [{}, {"se": "robust", "small_sample": "none"}])
def test_the_largest_fixed_effect_moves_with_its_column(errors):
    rows, _ = awkward(3, "poisson")
    result = fit(rows, "y ~ x | id + t", family="poisson", effects={"at": {"id": [5]}, "predictions": True}, **errors)
    model = smf.glm("y ~ x + C(id) + C(t)", rows, family=sm.families.Poisson())
    reference = model.fit(tol=1e-13, cov_type="HC0" if errors else "nonrobust")
    expected = delta_method(reference, mean_at(reference, rows.assign(id=5)))
    assert_equal(effect(result, "", kind="prediction", condition="at id=5"), expected)


def test_only_rows_that_the_column_separated_come_back():
    rows, _ = awkward(1, "binomial")
    rows["y"] = rows.y.mask((rows.b == "w") & (rows.a != "s"), 1)
    rows["b"] = rows.b.mask((rows.a == "s") & (rows.b == "w"), "u")
    result = fit(rows, "y ~ x + a + b", effects={"at": {"a": ["p", "s"]}, "predictions": True})
    reference = smf.glm("y ~ x + a + b", rows[(rows.a != "s") & (rows.b != "w")], family=sm.families.Binomial()).fit()
    mean, share = mean_at(reference, rows[rows.b != "w"].assign(a="p")), (rows.b != "w").mean()
    expected = delta_method(reference, lambda params: share * mean(params) + 1 - share)
    assert_equal(effect(result, "", kind="prediction", condition="at a=p"), expected)
    assert effect(result, "", kind="prediction", condition="at a=s") == Estimate(None)


def test_the_offset_and_the_exposure_move_with_their_columns():
    rows, rng = awkward(3, "poisson")
    rows["pop"] = rng.uniform(1, 3, len(rows))
    asked = {"at": {"z": [1]}, "predictions": True}
    result = fit(rows, "y ~ log(pop) + d", family="poisson", exposure="pop", offset="d / 2 + z / 9", effects=asked)

    def offset(rows):
        return np.log(rows["pop"]) + rows.d / 2 + rows.z / 9

    reference = smf.glm("y ~ np.log(pop) + d", rows, family=sm.families.Poisson(), offset=offset(rows)).fit(tol=1e-13)

    def mean(rows, shift=0.0):
        return mean_at(reference, rows, offset(rows) + shift)

    typical = rows[["pop", "d", "z"]].mean().to_frame().T
    for kind, at, shift in (("average", rows, 0.0), ("at_mean", typical, offset(rows).mean() - offset(typical)[0])):
        for name, high, low, width in (("pop", at["pop"] + 1e-3, at["pop"] - 1e-3, 2e-3), ("d", 1, 0, 1)):
            after, before = (mean(at.assign(**{name: value}), shift) for value in (high, low))
            expected = delta_method(reference, lambda b, f=after, g=before, h=width: (f(b) - g(b)) / h)
            assert_equal(effect(result, name, kind=kind), expected)
    expected = delta_method(reference, mean(rows.assign(z=1)))
    assert_equal(effect(result, "", kind="prediction", condition="at z=1"), expected)
    assert "z" not in {one.variable for one in result.effects}


@pytest.mark.parametrize("errors", [{}, {"cluster": "id"}, {"se": "robust"}])
def test_a_number_that_fails_spoils_no_other(errors):
    rows, _ = awkward(3, "binomial")
    rows["v"] = np.exp(rows.z)
    alone = fit(rows, "y ~ x + log(v) | id + t", effects={"variables": "x"}, **errors)
    more = fit(rows, "y ~ x + log(v) | id + t", effects={"change": {"v": -1}}, **errors)
    assert effect(more, "v", "down 1", "change") == Estimate(None)
    assert_equal(effect(more, "x"), [effect(alone, "x").estimate, effect(alone, "x").std_error])


def test_an_elasticity_exists_far_in_the_tail():
    rows, _ = awkward(3, "binomial")
    rows.loc[0, ["x", "y"]] = -300, 0
    result = fit(rows, "y ~ x", link="probit", effects={"elasticities": "x"})
    constant, slope = (one.estimate for one in result.coefficients.values())
    eta = constant + slope * rows.x
    expected = np.mean(np.exp(stats.norm.logpdf(eta) - stats.norm.logcdf(eta)) * slope * rows.x)
    assert eta[0] < -40 and effect(result, "x", kind="elasticity").estimate == pytest.approx(expected)


def test_tests_say_what_they_cover_and_leave_out():
    rows, _ = awkward(1, "poisson")
    tests = {"levels": "a", "x": "x", "equal": "a[q] = a[s]", "many": ["x", "I(x^2)", "z", "b"]}
    result = fit(rows, "y ~ x + I(x^2) + z + a + b", family="poisson", cluster="t", tests=tests)
    levels, x, equal, many = result.tests
    assert levels.terms == ("a[q]",) and "leaves out 'a[s]'" in levels.note and levels.note in result.notes
    assert levels.statistic == pytest.approx(result.coefficients["a[q]"].statistic ** 2)
    assert x.terms == ("x",) and "not 'I(x^2)'" in x.note
    assert (equal.statistic, equal.p_value, many.statistic, many.p_value) == (None,) * 4
    assert "dropped" in equal.note and "more restrictions than clusters" in many.note


def test_a_joint_test_covers_the_combinations_that_are_estimable():
    rows, _ = awkward(1, "gaussian")
    rows["trend"] = rows.t + 0.0
    tests = fit(rows, "y ~ x + trend + C(t)", family="gaussian", tests={"t": "C(t)", "trend": "trend"}).tests
    statistic, p_value, df = smf.ols("y ~ x + C(t)", rows).fit().compare_f_test(smf.ols("y ~ x + t", rows).fit())
    assert_allclose([tests[0].statistic, tests[0].p_value, tests[0].df], [statistic, p_value, df], rtol=1e-7)
    assert "2 combinations" in tests[0].note and tests[1].statistic is None


def test_a_variance_that_is_not_positive_gives_no_error():
    rows = pd.DataFrame({"a": np.repeat(range(4), 8), "b": np.tile(range(4), 8), "x": np.repeat([1.0, -1] * 4, 4)})
    rows["y"] = rows.x * (2 + (-1.0) ** (rows.a + rows.b))  # scores cancel by a and by b, and not in their cells
    result = fit(rows, "y ~ x | a", family="gaussian", cluster=["a", "b"])
    assert result.coefficients["x"] == effect(result, "x") == Estimate(pytest.approx(2))
    assert "'x'" in result.warnings["no_variance"] and result.effects[0].note


def test_a_column_that_the_fixed_effects_absorb_has_no_error_through_an_interaction():
    rows, _ = awkward(3, "poisson")
    asked = {"at": {"large": [1]}, "predictions": True}
    result = fit(rows, "y ~ x + large:x + t:x + d:x | id + t", family="poisson", effects=asked)
    given = {(one.variable, one.condition) for one in result.effects if one.value.std_error}
    assert given == {("x", ""), ("d", ""), ("", "")}


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("seed", range(4))
def test_a_mean_that_each_cluster_fits_exactly_has_no_error(family, seed):
    """Each group's residuals add up to 0, so the sandwich of the mean prediction is 0 but for rounding."""
    rows, asked = awkward(3 * seed, family)[0], {"predictions": True, "population": False}
    result = fit(rows, "y ~ x + d | id", family=family, cluster="firm", effects=asked)
    assert effect(result, "", kind="prediction") == Estimate(pytest.approx(rows.y.mean()))
    assert effect(result, "x").std_error > 1e-3
