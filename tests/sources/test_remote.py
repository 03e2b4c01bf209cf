"""Queries, on SQLite and on a PostgreSQL server that these tests start on loopback."""

import datetime
import glob
import math
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile

import adbc_driver_postgresql.dbapi as psql
import pytest
from reading import load

from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.opening import open_source
from scalestat.spec.sections.data import Data

PASSWORD = "dummy-Pa55"


def test_sqlite_cells_of_any_type_in_any_row(tmp_path):
    rows = [(1, None, 0.1234567890123456, "NA")] * 20_000 + [(2.5, 9007199254740993034, "", "EU")]
    with sqlite3.connect(tmp_path / "a.db") as database:
        database.execute("CREATE TABLE t (x, id, z, region)")
        database.executemany("INSERT INTO t VALUES (?, ?, ?, ?)", rows)
    keys = {"connection": f"sqlite:///{tmp_path}/a.db"}
    found = load(query="SELECT * FROM t;", labels=["id"], **keys)
    assert [[found.columns[name][row] for name in ("x", "id", "z", "region")] for row in (-2, -1)] == [
        [1.0, None, 0.1234567890123456, "NA"],
        [2.5, 9007199254740993034, None, "EU"],
    ]
    assert found.fingerprints == load(query="SELECT * FROM t", **keys).fingerprints
    for query in ("SELECT * FROM absent", "DELETE FROM t RETURNING x"):
        with pytest.raises(SpecError, match="refused"):
            load(query=query, **keys)
    with pytest.raises(DataError, match="no rows"):
        load(query="SELECT * FROM t WHERE 0", **keys)
    with pytest.raises(DataError, match="duplicate"):
        load(query="SELECT x, x FROM t", **keys)
    with pytest.raises(SpecError, match="no such file"):
        load(query="SELECT 1", connection=f"sqlite:///{tmp_path}/b.db")


def test_a_query_runs_once_and_leaves_no_file(tmp_path):
    sqlite3.connect(tmp_path / "a.db").close()
    data = Data(query="SELECT random() AS r", connection="sqlite:///a.db")
    with open_source(data, tmp_path, 10, scratch=tmp_path / "spill") as source:
        assert source.head(["r"]).table == source.head(["r"]).table
    assert not list((tmp_path / "spill").iterdir())


@pytest.fixture(scope="module")
def postgres():
    initdb = max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=shutil.which("initdb"))
    if initdb is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed (apt install postgresql)")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:

        def run(program, *arguments):
            command = [os.path.join(os.path.dirname(initdb), program), "-D", f"{folder}/db", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        with open(f"{folder}/password", "w") as file:
            file.write(PASSWORD)
        if user:
            shutil.chown(folder, user)
            shutil.chown(file.name, user)
        run(
            "initdb",
            "-U",
            "tester",
            "-A",
            "scram-sha-256",
            "--pwfile",
            file.name,
            "--no-sync",
            "-E",
            "UTF8",
            "--no-locale",
        )
        run("pg_ctl", "start", "-w", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F")
        try:
            yield f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


def test_postgres_types(postgres):
    query = """SELECT n::int2 AS n, (n / 4.0)::numeric(9, 2) AS x, n > 1 AS flag, date '2024-01-30' + n AS day,
        ARRAY[n, 7] AS s, '0' || n AS code, md5('a')::uuid AS id, NULL::float8 AS z FROM generate_series(1, 2) n; """
    found = load(query=query, connection=postgres, labels=["id"], sets=["s"], keep=False)
    assert found.columns == {
        "n": [1, 2],
        "x": [0.25, 0.5],
        "flag": [False, True],
        "day": [datetime.date(2024, 1, 31), datetime.date(2024, 2, 1)],
        "s": [[1, 7], [2, 7]],
        "code": ["01", "02"],
        "id": ["0cc175b9c0f1b6a831c399e269772661"] * 2,
        "z": [None, None],
    }
    assert PASSWORD not in str(vars(found))


def test_postgres_types_that_arrive_in_disguise(postgres):
    with psql.connect(postgres, autocommit=True) as database, database.cursor() as cursor:
        cursor.execute("CREATE TYPE mood AS ENUM ('low', 'high')")
    odd = {
        "day": "'infinity'::date",
        "moment": "'-infinity'::timestamptz",
        "address": "'10.0.0.1'::inet",
        "span": "int4range(1, n)",
        "bits": "B'101'",
        "wait": "interval '1 day'",
        "clock": "'12:00+1'::timetz",
        "prices": "ARRAY[1.5::money]",
        "ids": "ARRAY[md5('a')::uuid]",
        "shares": "ARRAY[1.5]",
        "moods": "ARRAY['low'::mood]",
    }
    query = f"""SELECT (n * 1.01)::money AS price, (ARRAY[0.5, 'NaN', 2]::numeric[])[n] AS x, 'low'::mood AS mood,
        (ARRAY[0.5, '-Infinity', 2]::numeric[])[n] AS far, 4000000000::oid AS big,
        {", ".join(f"{value} AS {name}" for name, value in odd.items())} FROM generate_series(1, 3) n"""
    assert load(query=query, connection=postgres, values=["price", "x", "mood", "far", "big"]).columns == {
        "price": [1.01, 2.02, 3.03],
        "x": [0.5, None, 2],
        "mood": ["low"] * 3,
        "far": [0.5, -math.inf, 2],
        "big": [4_000_000_000] * 3,
    }
    for name in odd:
        with pytest.raises(DataError, match=f"Column '{name}'"):
            load(query=query, connection=postgres, labels=[name], values=[])
    with pytest.raises(DataError, match="infinity"):
        load(query=query, connection=postgres, values=["x"], where='day > date("2024-01-01")')


def test_postgres_failures(postgres):
    for query in ("SELEC 1", "SELECT 1 / (5 - n) FROM generate_series(1, 9) n", "CREATE TABLE t (a int)"):
        with pytest.raises(SpecError, match="data.query"):
            load(query=query, connection=postgres)
    for wrong in ("wrong-Pa55", "wrong%zzPa55"):
        with pytest.raises(ResourceError) as caught:
            load(query="SELECT 1", connection=postgres.replace(PASSWORD, wrong))
        assert "Pa55" not in str(caught.value)
