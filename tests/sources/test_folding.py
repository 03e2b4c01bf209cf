import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import scalestat
from scalestat.backends.packing import pack, size_of, unpack
from scalestat.sources.folding import FEWEST_ROWS, folded, unfolded
from scalestat.sources.frame import Frame, Origin


def coded(rng, rows, words, missing):
    codes = pa.array(rng.integers(0, len(words), rows).astype(np.int8), mask=rng.random(rows) < missing)
    return pa.DictionaryArray.from_arrays(codes, words)


@pytest.mark.parametrize("seed", range(4))
def test_a_folded_frame_comes_back_the_same(seed):
    rng = np.random.default_rng(seed)
    rows, missing = FEWEST_ROWS + 20 + seed, 0.1 * (seed % 2)
    columns = {"n": pa.array(rng.integers(0, 2**40, rows), mask=rng.random(rows) < missing)}
    columns |= {str(len(words)): coded(rng, rows, words, missing) for words in (["é"], ["yes", "no"], [*"abc"])}
    columns |= {"flag": pa.array(rng.random(rows) < 0.5), "x": pa.array(rng.normal(size=rows))}
    table = pa.table(columns).slice(3 * seed)
    stored = folded(Frame(table, Origin("file", 7), filtered=5))
    assert size_of(stored) < table.nbytes - 1.5 * table.num_rows
    for frame in (unfolded(stored), unfolded(unpack(pack(stored)))):
        assert frame.table.to_pydict() == table.to_pydict()
        assert (frame.origin, frame.filtered) == (Origin("file", 7), 5)
        assert frame.table["2"].type == table["2"].type


def test_a_fit_on_folded_frames_agrees_with_statsmodels():
    rng, rows = np.random.default_rng(0), 3 * FEWEST_ROWS
    data = pd.DataFrame({"x": rng.normal(size=rows)})
    data["arm"] = rng.choice(["b", "a", None], rows, p=[0.6, 0.3, 0.1])
    data.loc[: 2 * FEWEST_ROWS, "arm"] = data["arm"].where(data["arm"] != "a", "c")  # each frame has its own two
    data["y"] = (rng.logistic(size=rows) < data["x"] + (data["arm"] == "b")).astype(int)
    formula = "y ~ x + arm"
    ours = scalestat.fit(formula, data, block_rows=FEWEST_ROWS, effects=False)
    theirs = smf.logit(formula, data.dropna()).fit(disp=0)
    assert sorted(ours.coefficients["estimate"]) == pytest.approx(sorted(theirs.params), rel=1e-7)
