import numpy as np
import pytest

from scalestat.engine.compile import kernel
from scalestat.engine.lanes import load, store, zeros


def blend(values, lanes, out):
    total = zeros(lanes)
    for place in range(len(values) - len(lanes)):
        total = total + (load(values, place + 1, lanes) - load(values, place, lanes) * 0.5) / 3.0
    store(out, 1, total)


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("run", [blend, kernel(blend, reorder=False)], ids=["interpreted", "compiled"])
def test_lanes_work_as_slices_do_at_any_alignment_and_touch_nothing_else(run, count):
    values, out = np.random.default_rng(count).normal(size=11), np.full(6, 7.0)
    run(values, (0,) * count, out)
    windows = np.lib.stride_tricks.sliding_window_view(values, count)
    expected = ((windows[1:] - windows[:-1] / 2) / 3).sum(axis=0)
    np.testing.assert_allclose(out, [7.0, *expected, *[7.0] * (5 - count)], rtol=1e-13)
