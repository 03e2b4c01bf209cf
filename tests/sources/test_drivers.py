"""DuckDB, and drivers that scalestat knows nothing about."""

import sqlite3
import sys
from types import SimpleNamespace

import adbc_driver_manager
import adbc_driver_sqlite
import duckdb
import numpy as np
import pandas as pd
import pytest
from commanding import call
from fitting import estimates, fit
from reading import load

from scalestat.errors import DataError, ResourceError, SpecError

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"y": RANDOM.integers(0, 2, 900), "x": RANDOM.normal(size=900)})
ROWS["g"] = RANDOM.choice(["a", "b"], len(ROWS))


@pytest.fixture
def duck(tmp_path):
    with duckdb.connect(tmp_path / "a.db", config={"autoinstall_known_extensions": "false"}) as database:
        database.register("given", ROWS)
        database.execute("CREATE TABLE t AS SELECT y, x, g::ENUM('a', 'b') AS g FROM given")
    return f"duckdb:///{tmp_path}/a.db"


def test_duckdb_gives_the_same_fit(duck, monkeypatch):
    monkeypatch.setattr("scalestat.sources.remote.duck.BATCH_ROWS", 100)
    found = fit(None, "y ~ x + g", {"data": {"connection": duck, "query": "FROM t WHERE x < 2; -- all"}})
    np.testing.assert_allclose(estimates(found), estimates(fit(ROWS.query("x < 2"), "y ~ x + g")), rtol=1e-7)


def test_duckdb_types(duck):
    query = """SELECT sum(2) AS total, 1.25 AS x, [1, 2] AS s,
        current_setting('autoinstall_known_extensions') AS fetches,
        'infinity'::DATE AS day, '-infinity'::TIMESTAMP AS moment, '101'::BIT AS bits, INTERVAL 1 DAY AS span"""
    found = load(query=query, connection=duck, values=["total", "x", "fetches"], sets=["s"])
    assert found.columns == {"total": [2], "x": [1.25], "fetches": [False], "s": [[1, 2]]}
    for name in ("day", "moment", "bits", "span"):
        with pytest.raises(DataError, match=f"Column '{name}'"):
            load(query=query, connection=duck, values=[name])


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_NS"])
def test_duckdb_infinite_dates_in_a_filter(duck, tmp_path, kind):
    query = f"SELECT n, ['infinity', '-infinity', '2020-01-01', '2025-01-01'][n]::{kind} AS ends FROM range(1, 5) t(n)"
    inputs = [{"query": query, "connection": duck}]
    if kind in ("DATE", "TIMESTAMP"):
        duckdb.connect().execute(f"COPY ({query}) TO '{tmp_path}/a.parquet'")
        inputs.append({"path": tmp_path / "a.parquet"})
    for keys in inputs:
        assert load(**keys, values=["n"], where='ends > date("2024-01-01")').columns["n"] == [1, 4]
        assert load(**keys, values=["n"], where='ends < date("1000-01-01")').columns["n"] == [2]
        with pytest.raises(DataError, match="'ends' holds `infinity`"):
            load(**keys)


def test_duckdb_only_selects(duck, tmp_path):
    for query in ("DELETE FROM t", f"COPY t TO '{tmp_path}/t.csv'", "SELECT 1; SELECT 2", "FROM absent", "SELEC"):
        with pytest.raises(SpecError, match="one SELECT"):
            load(query=query, connection=duck)
    assert not (tmp_path / "t.csv").exists()
    (tmp_path / "b.db").write_text("not a database")
    with pytest.raises(DataError, match="not a DuckDB"):
        load(query="SELECT 1", connection=f"duckdb:///{tmp_path}/b.db")


def test_any_driver_and_its_password(tmp_path, monkeypatch, capsys):
    with sqlite3.connect(tmp_path / "a.db") as database:
        ROWS[:500].to_sql("t", database, index=False)
    uri = "ann:dummy-Pa55@account/bank?warehouse=small"  # as Snowflake's is written

    def connect(uri):
        if "dummy-Pa55" not in uri:
            raise adbc_driver_manager.OperationalError(f"{uri} is refused", status_code=13)
        return adbc_driver_sqlite.connect(str(tmp_path / "a.db"))

    monkeypatch.setitem(sys.modules, "adbc_driver_acme", SimpleNamespace(connect=connect))
    spec = tmp_path / "spec.yaml"
    spec.write_text(f"data: {{driver: acme, connection: '{uri}', query: SELECT * FROM t}}\nmodel: {{formula: y ~ x}}")
    call("run", spec, "--output", tmp_path / "out")
    found = pd.read_csv(tmp_path / "out/coefficients.csv")["estimate"]
    np.testing.assert_allclose(found, estimates(fit(ROWS[:500], "y ~ x")), rtol=1e-7)
    assert not any(b"Pa55" in file.read_bytes() for file in (tmp_path / "out").rglob("*.*"))
    assert "Pa55" not in str(capsys.readouterr())
    with pytest.raises(ResourceError, match="is refused") as caught:
        load(query="SELECT 1", connection=uri.replace("dummy", "wrong"), driver="acme")
    assert "Pa55" not in str(caught.value)
    with pytest.raises(ResourceError, match="pip install adbc-driver-absent"):
        load(query="SELECT 1", connection=uri, driver="absent")
