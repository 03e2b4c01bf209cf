"""Counting equal rows changes no result."""

import json

import numpy as np
import pandas as pd
import pytest
from fitting import fit_spec
from panels import assert_same

import scalestat
from scalestat.api import loading
from scalestat.api.pipeline import fit_all, open_job
from scalestat.design import equal_rows
from scalestat.errors import DataError
from scalestat.spec.load import load_spec

ROWS = 6000


def experiment(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"arm": rng.choice(["a", "b", "c"], ROWS), "dose": rng.choice([0.5, 1.0, 2.5], ROWS)})
    frame = frame.assign(state=rng.integers(-3, 9, ROWS) * 10**6, year=rng.integers(2001, 2004, ROWS))
    eta = 0.4 * (frame.arm == "b") + 0.3 * frame.dose + frame.state / 1e7 - 1
    frame = frame.assign(y=1 * (rng.logistic(size=ROWS) < eta), visits=rng.poisson(np.exp(eta / 2) / 2))
    frame["spend"] = 1e4 + eta + frame.dose * rng.gamma(1, 2, ROWS)
    frame.loc[frame.state == 0, ["y", "visits"]] = 0
    frame.loc[7, "state"] = 5  # a singleton
    for name in ("arm", "dose", "spend"):
        frame.loc[rng.choice(ROWS, 40), name] = None
    return frame


FRAME = experiment()
EFFECTS = {"by": "year", "population": True}
MODELS = {
    "classical": {"formula": "y ~ arm*dose"},
    "robust": {"formula": "y ~ arm + log(dose)", "link": "probit", "se": "robust", "effects": EFFECTS},
    "opg": {"formula": "y ~ arm + C(state)", "se": "opg"},
    "two-way": {"formula": "y ~ arm + dose", "cluster": ["state", "year"]},
    "fixed effects": {"formula": "y ~ arm + dose | state + year", "cluster": "state", "effects": EFFECTS},
    "corrected": {"formula": "y ~ arm + dose | state", "bias_correction": "analytical", "se": "robust"},
    "counts": {"formula": "visits ~ arm | state", "family": "poisson", "exposure": "dose", "se": "hc3"},
    "theta": {"formula": "visits ~ arm + dose", "family": "negative_binomial"},
    "linear": {"formula": "spend ~ arm + dose", "family": "gaussian"},
    "linear, hc2": {"formula": "spend ~ arm + dose | year", "family": "gaussian", "se": "hc2"},
    "linear, cr3": {"formula": "spend ~ arm + dose | year", "family": "gaussian", "se": "cr3", "cluster": "state"},
    "linear, bootstrap": {
        "formula": "spend ~ dose",
        "family": "gaussian",
        "cluster": "state",
        "bootstrap": {"terms": ["dose"]},
    },
    "probability": {"formula": "y ~ arm + dose", "family": "gaussian", "se": "robust"},
}


def counted(frame, monkeypatch, **spec):
    monkeypatch.setattr(loading, "COUNTED_ROWS", 0)
    job = load_spec({"backend": "local", "threads": 2, "report": False, "block_rows": 2000, **spec}, data=frame)
    with open_job(job) as opened:
        return fit_all(opened)


@pytest.mark.parametrize("name", MODELS)
def test_results_are_those_of_the_rows(name, monkeypatch):
    spec = {"model": MODELS[name], "data": {"where": "year > 2001 or state < 4000000"}}
    expected = fit_spec(FRAME, spec)["model"]
    record = counted(FRAME, monkeypatch, **spec)
    result, sizes = record.models[0], record.data_details["equal_rows"]
    assert sizes["rows"] == len(FRAME.query("year > 2001 or state < 4000000")) > 2 * sizes["cells"]
    assert_same(result, expected, 1e-7)
    for fact in ("rows_read", "rows_used", "dropped_rows", "groups", "clusters", "notes", "dropped_terms"):
        assert getattr(result, fact) == getattr(expected, fact), fact
    for key in expected.statistics.keys() - {"inverse_accuracy"}:
        assert result.statistics[key] == pytest.approx(expected.statistics[key], rel=1e-7), key
    for table, plain in zip(result.tables, expected.tables, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(table.rows), pd.DataFrame(plain.rows), rtol=1e-5)
    if expected.classification:
        assert result.classification.auc == pytest.approx(expected.classification.auc)


def test_data_that_only_starts_discrete_is_given_up_at_once(monkeypatch):
    frame, tried, attempt = pd.concat([FRAME] * 5, ignore_index=True), [], equal_rows.EqualRows._counted
    frame.loc[2000:, "dose"] += np.random.default_rng(1).random(len(frame) - 2000)
    expected = fit_spec(frame, {"model": MODELS["classical"]})["model"]
    monkeypatch.setattr(equal_rows.EqualRows, "_counted", lambda *given: tried.append(1) or attempt(*given))
    record = counted(frame, monkeypatch, model=MODELS["classical"], threads=1)
    assert "equal_rows" not in record.data_details
    assert len(tried) == 2
    assert_same(record.models[0], expected)


def test_a_bad_row_is_still_named(tmp_path, monkeypatch):
    frame = FRAME.fillna({"arm": "a"})
    frame.loc[[4321, 5000], "visits"] = -1
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=1000)
    spec = {"data": {"path": str(tmp_path / "rows.parquet")}, "model": {"formula": "visits ~ arm", "family": "poisson"}}
    with pytest.raises(DataError, match="row 4322: the outcome 'visits' is -1"):
        counted(None, monkeypatch, **spec)


def test_the_manifest_says_so_and_files_may_differ_in_their_levels(tmp_path, monkeypatch):
    frame = FRAME.dropna().sort_values("arm")
    frame[:3000].to_csv(tmp_path / "1.csv", index=False)
    frame[3000:].to_csv(tmp_path / "2.csv", index=False)
    models = {"logit": {"formula": "y ~ arm"}, "counts": {"formula": "visits ~ arm", "family": "poisson"}}
    expected = fit_spec(frame, {"models": models})
    monkeypatch.setattr(loading, "COUNTED_ROWS", 0)
    spec = {"data": {"path": str(tmp_path / "*.csv")}, "models": models, "report": False, "backend": "local"}
    scalestat.run(spec | {"output": str(tmp_path / "out")})
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    cells = len(frame[["arm", "y", "visits"]].drop_duplicates())
    assert manifest["data"]["equal_rows"] == {"rows": len(frame), "cells": cells}
    for name, result in expected.items():
        assert manifest["models"][name]["log_likelihood"] == pytest.approx(result.statistics["log_likelihood"])


def test_cells_that_were_merged_twice_still_name_their_file_and_row(tmp_path, monkeypatch):
    frame = FRAME.fillna({"arm": "a"})
    frame.to_parquet(tmp_path / "1.parquet", row_group_size=100)
    frame.loc[5432, "visits"] = -1
    frame.to_parquet(tmp_path / "2.parquet", row_group_size=100)
    merged, merge = [], equal_rows.EqualRows._merge
    monkeypatch.setattr(equal_rows.EqualRows, "_merge", lambda *given: merged.append(1) or merge(*given))
    data = {"path": str(tmp_path / "*.parquet"), "where": "year > 2000 and state != 1000000"}
    with pytest.raises(DataError, match="2.parquet, row 5433: the outcome 'visits' is -1"):
        counted(None, monkeypatch, data=data, model={"formula": "visits ~ arm", "family": "poisson"}, block_rows=200)
    assert len(merged) > 2


@pytest.mark.parametrize("name", ["classical", "linear"])
def test_a_filter_that_empties_whole_batches(name, monkeypatch):
    frame = FRAME.sort_values("year", ignore_index=True)
    spec = {"model": MODELS[name], "data": {"where": "year == 2002"}, "block_rows": 250}
    record = counted(frame, monkeypatch, **spec)
    assert record.data_details["equal_rows"]["rows"] == (frame.year == 2002).sum()
    assert_same(record.models[0], fit_spec(frame, spec)["model"], 1e-7)
    with pytest.raises(DataError, match="where"):
        counted(frame, monkeypatch, **spec | {"data": {"where": "year == 1999"}})


@pytest.mark.parametrize("seed", range(24))
def test_random_files_with_gaps_give_what_their_rows_give(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    frame = FRAME.assign(state=FRAME.state % 3).sort_values(rng.choice(["arm", "year", "y"]), ignore_index=True)
    for name in ("visits", "spend", "dose"):
        gaps = rng.random(ROWS) < 0.05 if rng.random() < 0.5 else np.arange(ROWS) // 700 == rng.integers(8)
        frame[name] = frame[name].convert_dtypes().mask(gaps)
    cut, suffix = rng.integers(1, ROWS), ["csv", "parquet"][seed % 2]
    for number, part in enumerate([frame[:cut], frame[cut:]]):
        getattr(part, f"to_{suffix}")(tmp_path / f"{number}.{suffix}", index=False)
    outcome, family = [("y", "binomial"), ("visits", "poisson"), ("visits", "gaussian"), ("spend", "gaussian")][
        seed // 6
    ]
    model = {"formula": f"{outcome} ~ arm + dose{rng.choice(['', ' | year'])}", "family": family}
    model |= [{}, {"se": "robust"}, {"cluster": "state"}][seed % 3]
    data = {"path": str(tmp_path / f"*.{suffix}"), "where": str(rng.choice(["year > 0", "year != 2002", 'arm != "c"']))}
    record = counted(None, monkeypatch, data=data, model=model, block_rows=1500)
    monkeypatch.setattr(loading, "_counting", lambda *_: None)
    plain = counted(None, monkeypatch, data=data, model=model, block_rows=1500)
    assert "equal_rows" in record.data_details.keys() - plain.data_details.keys()
    assert_same(record.models[0], plain.models[0], 1e-7)
    assert record.models[0].dropped_rows == plain.models[0].dropped_rows
