"""`kind: short_panel` against its definition, worked out group by group with numerical derivatives."""

import itertools

import numpy as np
import pandas as pd
import pytest
from fitting import estimates, fit
from scipy.special import expit
from scipy.stats import norm

from scalestat.errors import SpecError
from scalestat.inference.short_panel import averages

FORMULA = "y ~ x + d + c + log(z) + log(z):d | id"
TERMS = ["x", "d", "c[b]", "c[c]", "log(z)", "log(z):d"]
ASKED = {"at": {"d": [1]}, "by": "half", "change": {"x": 0.5}}
MODEL = {"type": "conditional", "offset": "o", "effects": ASKED}


def panel(sizes, seed=0):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    count, effect = len(ids), rng.exponential(size=len(sizes))[ids] - 1.5
    frame = pd.DataFrame({"id": ids, "region": ids % 9, "w": 1 + ids % 3, "x": rng.normal(size=count) + effect / 2})
    frame["d"], frame["half"] = rng.integers(0, 2, (2, count))
    frame["c"], frame["z"], frame["o"] = rng.choice([*"abc"], count), rng.uniform(1, 5, count), rng.normal(size=count)
    frame["y"] = 1 * (rng.logistic(size=count) < effect + frame.x + frame.d + frame.o)
    return frame.assign(effect=effect)


FRAME = panel(np.resize([1, 2, 3, 4, 6], 150))


def lines(result):
    return {(one.variable, one.level, one.condition): one for one in result.effects if one.kind == "short_panel"}


def numbers(result, keys=None):
    found = lines(result)
    return np.array(
        [[found[key].value.estimate, found[key].value.std_error, found[key].bias_bound] for key in keys or found]
    )


def design(frame):
    log = np.log(frame.z)
    return np.column_stack([frame.x, frame.d, frame.c == "b", frame.c == "c", log, log * frame.d]).astype(float)


def g_and_kappa(index, events, targets):
    """For groups of one size. All three may be complex."""

    def product(factors):
        total = np.ones((1, *targets.shape), complex)
        for factor in factors:
            total = np.concatenate([total, 0 * total[:1]]) + factor * np.concatenate([0 * total[:1], total])
        return total

    gaps = index.T[:, :, None] - targets
    r, kappa = np.exp(gaps / 2), -np.tanh(-gaps / 4).prod(0) / 2
    d, e = product(r * r), product([1, 1, *r, *r])[::2]
    s, events = np.arange(len(e))[:, None, None], events[:, None]
    terms = (-1.0) ** (events - s) * (np.concatenate([0 * d[:1], d]) - kappa * (-1.0) ** s * e) * (s <= events)
    return terms.sum(0) / (d * (s[:-1] == events)).sum(0), kappa


def by_size(frame):
    return [
        np.flatnonzero(part).reshape(-1, size)
        for size, part in ((n, frame.groupby("id").x.transform("size") == n) for n in set(frame.id.value_counts()))
    ]


GROUPS = by_size(FRAME)


def row_effects(slopes, after, before, step):
    """Each row's effect and bound. With a `step`, `after` and `before` lie that far apart and give a derivative."""
    index, found = design(FRAME) @ slopes + FRAME.o.to_numpy(), np.zeros((2, 2, len(FRAME)), complex)
    for side, frame in zip(found, (after, before), strict=True):
        targets = design(frame) @ slopes + FRAME.o.to_numpy()
        for rows in GROUPS:
            side[:, rows] = g_and_kappa(index[rows], FRAME.y.to_numpy()[rows].sum(1), targets[rows])
    effects, kappas = (found[0] - found[1]) / (step or 1)
    return effects, np.abs(kappas) if step else np.abs(found[:, 1]).sum(0)


def scores_and_information(slopes, weights):
    """By listing every outcome with the group's number of events."""
    x, y, offset = design(FRAME), FRAME.y.to_numpy(), FRAME.o.to_numpy()
    scores, information = np.zeros_like(x), np.zeros((len(slopes),) * 2)
    for rows in itertools.chain(*GROUPS):
        outcomes = np.array([one for one in itertools.product([0, 1], repeat=len(rows)) if sum(one) == y[rows].sum()])
        chances = np.exp(outcomes @ (x[rows] @ slopes + offset[rows]))
        gaps = (outcomes - chances @ outcomes / chances.sum()) @ x[rows]
        scores[rows[0]] = (y[rows] - chances @ outcomes / chances.sum()) @ x[rows]
        information += weights[rows[0]] * gaps.T * chances / chances.sum() @ gaps
    return scores, information


def moved(name, by, frame=FRAME):
    return frame.assign(**{name: frame[name] + by / 2}), frame.assign(**{name: frame[name] - by / 2}), by


STEP = 2e-3  # a shorter one would magnify the rounding in g, whose terms cancel
CASES = {
    ("x", "", ""): moved("x", STEP),
    ("z", "", ""): moved("z", STEP),
    ("d", "", ""): (FRAME.assign(d=1), FRAME.assign(d=0), None),
    ("c", "c", ""): (FRAME.assign(c="c"), FRAME.assign(c="a"), None),
    ("x", "up 0.5", ""): (FRAME.assign(x=FRAME.x + 0.5), FRAME, None),
    ("z", "", "by half=1"): moved("z", STEP),
    ("c", "b", "at d=1 by half=1"): (FRAME.assign(c="b", d=1), FRAME.assign(c="a", d=1), None),
    ("z", "", "at d=1"): moved("z", STEP, FRAME.assign(d=1)),
}


@pytest.mark.parametrize(("cluster", "weighted", "fused"), [("id", False, False), ("region", True, True)])
def test_estimates_bounds_and_errors_are_those_defined(cluster, weighted, fused, monkeypatch):
    monkeypatch.setattr(averages, "FUSED_CELLS", 0 if fused else np.inf)
    keys = {"weights": {"column": "w", "kind": "sampling"}, "cluster": cluster} if weighted else {}
    result = fit(FRAME.sample(frac=1, random_state=1), FORMULA, {"block_rows": 256}, **MODEL, **keys)
    assert result.effects[0].kind == "short_panel"
    slopes, weights = estimates(result, TERMS), FRAME.w.to_numpy() ** weighted
    scores, information = scores_and_information(slopes, weights)
    clusters = FRAME[cluster][scores.any(1)].nunique()
    for key, case in CASES.items():
        shares = weights * (FRAME.half.to_numpy() if "by" in key[2] else 1)
        shares, (effects, bounds) = shares / shares.sum(), row_effects(slopes, *case)
        value = shares @ effects.real
        jacobian = [shares @ row_effects(slopes + 1e-7j * one, *case)[0].imag / 1e-7 for one in np.eye(len(slopes))]
        influence = shares * (effects.real - value) + weights * (scores @ np.linalg.solve(information, jacobian))
        error = np.sqrt((np.bincount(FRAME[cluster], influence) ** 2).sum() * clusters / (clusters - 1))
        line = lines(result)[key]
        found, shift = line.value, line.bias_bound / error
        assert (found.estimate, found.std_error) == pytest.approx((value, error), rel=5e-5), key
        if case[2] and "at" in key[2]:  # away from the row's own index, a slope's bound has a second part
            assert shares @ bounds < line.bias_bound < 3 * shares @ bounds
        else:
            assert line.bias_bound == pytest.approx(shares @ bounds, rel=1e-5), key
        reach = (found.conf_high - value) / error
        assert norm.cdf(reach - shift) - norm.cdf(-reach - shift) == pytest.approx(0.95, abs=1e-4)
        assert found.conf_low == pytest.approx(value - reach * error, abs=1e-5)
        size = abs(value / error)
        assert found.p_value == pytest.approx(norm.sf(size - shift) + norm.sf(size + shift), rel=1e-2)


def test_a_frequency_weight_repeats_the_group():
    copies = pd.concat(
        FRAME[copy < FRAME.w].assign(id=lambda part, copy=copy: part.id + 1000 * copy) for copy in range(3)
    )
    weighted = fit(FRAME, "y ~ x + d | id", type="conditional", weights={"column": "w", "kind": "frequency"})
    assert numbers(weighted) == pytest.approx(numbers(fit(copies, "y ~ x + d | id", type="conditional")), rel=1e-6)


def test_long_groups_are_cut_whatever_the_order_of_their_rows():
    frame, model = panel(np.resize([17, 40, 9], 300), seed=2), {"type": "conditional", "offset": "o"}
    found = numbers(fit(frame, "y ~ x + d | id", **model))
    assert numbers(fit(frame.sort_values("y"), "y ~ x + d | id", **model)) == pytest.approx(found, rel=1e-6)
    index = frame.effect + frame.x + frame.o
    truth = [(expit(index + frame.d) * expit(-index - frame.d)).mean(), (expit(index + 1) - expit(index)).mean()]
    assert (np.abs(found[:, 0] - truth) < 2.5 * found[:, 1]).all()
    assert (found[:, 1] < 0.02).all()


def test_rows_of_a_separating_level_count_as_zero_and_absorbed_columns_change_nothing():
    frame = FRAME.assign(c=FRAME.c.where((FRAME.y == 1) | (FRAME.index % 7 > 0), "never"))
    result = fit(frame, "y ~ x + c + C(region) | id", type="conditional")
    rest, keys = frame[frame.c != "never"], [("x", "", ""), ("c", "b", "")]
    wanted = numbers(fit(rest, "y ~ x + c | id", type="conditional"), keys) * len(rest) / len(frame)
    assert numbers(result, keys)[:, ::2] == pytest.approx(wanted[:, ::2], rel=1e-6)
    assert numbers(result, keys)[:, 1] == pytest.approx(wanted[:, 1], rel=0.05)
    for key in ("c", "never", ""), ("region", "1", ""):
        assert lines(result)[key].value.std_error is None and lines(result)[key].note


def test_what_is_not_identified_or_not_defined_spoils_nothing_else():
    frame, effects = FRAME.assign(twice=2 * FRAME.x), {"kinds": "short_panel", "change": {"z": -3}}
    result = fit(frame, "y ~ x + twice + log(z) | id", type="conditional", effects=effects)
    for key in ("x", "", ""), ("z", "down 3", ""):
        assert lines(result)[key].value.std_error is None and lines(result)[key].note
    wanted = numbers(fit(frame, "y ~ x + log(z) | id", type="conditional"), [("z", "", "")])
    assert numbers(result, [("z", "", "")]) == pytest.approx(wanted, rel=1e-6)


def test_the_jackknife_over_clusters_widens_it():
    plain, jackknifed = (
        lines(fit(FRAME, "y ~ x | id", type="conditional", cluster="region", se=se))["x", "", ""].value
        for se in ("cluster", "cr3")
    )
    assert jackknifed.estimate == pytest.approx(plain.estimate)
    assert plain.std_error <= jackknifed.std_error < 1.5 * plain.std_error
    assert jackknifed.conf_high - jackknifed.estimate > 2.3 * jackknifed.std_error  # t on 8 degrees of freedom


def test_tensorflow_agrees():
    frame, model = panel(np.resize([1, 2, 4], 150)), {"type": "conditional", "effects": {"kinds": "short_panel"}}
    frame = frame[frame.groupby("id").y.transform("nunique") == 2]  # one shape of block, so few graphs to compile
    model["cluster"] = "id"
    found, wanted = (fit(frame, "y ~ log(z) + d | id", {"backend": one}, **model) for one in ("tensorflow", "local"))
    assert numbers(found) == pytest.approx(numbers(wanted), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"effects": {"kinds": "short_panel"}}, "exact conditional logit"),
        ({"type": "conditional", "ties": "efron", "effects": {"kinds": "short_panel"}}, "ties: exact"),
        ({"type": "conditional", "effects": {"kinds": "short_panel", "predictions": True}}, "add `average`"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(SpecError, match=words):
        fit(FRAME, "y ~ x | id", **model)


def test_the_warning_goes_by_the_bias_over_the_error():
    few, many = panel([4] * 25, seed=3), panel([40] * 1500)
    assert "short_panel" not in fit(few, "y ~ d | id").warnings
    assert "`type: conditional`" in fit(many, "y ~ x | id", effects=False).warnings["short_panel"]
    pairs = panel([2] * 2000)
    usual = fit(pairs, "y ~ x | id", type="conditional", effects={"kinds": "average"})
    assert "`kind: short_panel`" in usual.warnings["short_panel"]
    assert "short_panel" not in fit(pairs, "y ~ x | id", type="conditional").warnings
