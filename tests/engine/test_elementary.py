"""The vectorised exp, log and log1p against NumPy's in extended precision."""

import numpy as np
import pytest

from scalestat.engine import elementary

RANDOM = np.random.default_rng(0)
TINY = np.geomspace(1e-290, 1, 20_000)
CASES = {
    "exp": [RANDOM.uniform(-708, 708, 50_000), RANDOM.normal(size=50_000), TINY, -TINY, np.arange(-4000, 4000) / 8],
    "log": [np.exp(RANDOM.uniform(-690, 690, 50_000)), RANDOM.uniform(0.5, 2, 50_000), 1 + TINY, 1 - TINY / 2],
    "log1p": [np.exp(RANDOM.uniform(-690, 690, 50_000)), RANDOM.uniform(-1, 3, 50_000), TINY, -TINY[:-1]],
}


@pytest.mark.parametrize("name", CASES)
def test_they_are_within_two_units_in_the_last_place(name):
    expected = [getattr(np, name)(values.astype(np.longdouble)) for values in CASES[name]]
    found = [getattr(elementary, name)(values) for values in CASES[name]]
    assert (found[0] != getattr(np, name)(CASES[name][0])).any()  # so it is the loop that answered
    for ours, exact in zip(found, expected, strict=True):
        assert (np.abs(ours - exact) <= 2 * np.spacing(np.abs(ours))).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("unusual", [np.nan, np.inf, -np.inf, 0.0, -1.0, -2.0, 5e-324, 709.5, -740.0, 1e308])
@np.errstate(all="ignore")
def test_unusual_values_give_what_numpy_does(name, unusual):
    values = RANDOM.uniform(0.1, 3, (3000, 2))
    values[1234, 1] = unusual
    for chosen in (values, values.T, values[:, 1]):
        np.testing.assert_allclose(getattr(elementary, name)(chosen), getattr(np, name)(chosen), 1e-15)
