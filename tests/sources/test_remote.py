"""Queries, on SQLite and on a PostgreSQL server that these tests start on loopback."""

import datetime
import glob
import json
import math
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from urllib.parse import urlsplit

import adbc_driver_postgresql.dbapi as psql
import pytest
from commanding import call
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
        cursor.execute("CREATE TYPE pair AS (a int, b text)")
        for name, kind in {"host": "inet", "cash": "money", "amount": "numeric(9, 2)", "temper": "mood"}.items():
            cursor.execute(f"CREATE DOMAIN {name} AS {kind}")
    plain = {
        "1.15::cash": 1.15,
        "1.5::amount": 1.5,
        "'NaN'::amount": None,
        "'low'::temper": "low",
        "1e-30::numeric": 1e-30,
        "-10000.0001::numeric": -10000.0001,
        "'[1, 2]'::json": "[1, 2]",
        "'[1,2]'::jsonb": "[1, 2]",
        "'<a/>'::xml": "<a/>",
        "'a'::char(3)": "a",
        "'12:30'::time": "12:30:00.000000",
        "'2024-01-01 12:00+05'::timestamptz": datetime.datetime(2024, 1, 1, 7),
    }
    query = "SELECT " + ", ".join(f"{value} AS v{place:02}" for place, value in enumerate(plain))
    assert [cell for _, (cell,) in sorted(load(query=query, connection=postgres).columns.items())] == [*plain.values()]
    odd = {
        "day": "'infinity'::date",
        "moment": "'-infinity'::timestamptz",
        "far_day": "'5000000-01-01'::date",
        "far_moment": "'294276-01-01'::timestamp",
        "midnight": "'24:00'::time",
        "host": "'10.0.0.1'::host",
        "network": "'10.0.0.0/8'::cidr",
        "card": "'08:00:2b:01:02:03'::macaddr",
        "spans": "int4multirange(int4range(1, n))",
        "bit": "B'1'::varbit",
        "place": "point(1, n)",
        "words": "'a b'::tsvector",
        "blob": "'\\xff'::bytea",
        "pair": "(n, 'a')::pair",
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


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz"])
def test_postgres_infinite_dates_in_a_filter(postgres, kind):
    query = f"""SELECT n, (ARRAY['infinity', '-infinity', '2020-01-01', '2025-01-01', '2030-01-01', NULL]::{kind}[])
        [n % 6 + 1] AS ends, date '2024-01-01' AS starts, 'infinity'::date AS never FROM generate_series(1, 4800) n"""
    filters = {
        'ends > date("2024-01-01")': "ends > '2024-01-01'",
        'date(ends) <= date("2024-01-01")': "ends::date <= '2024-01-01'",
        "ends < starts or is_missing(ends)": "ends < starts OR ends IS NULL",
        "ends == never": "ends = never",
        "ends - starts > 1e9": "ends = 'infinity'",
    }
    with psql.connect(postgres) as database, database.cursor() as cursor:
        for ours, theirs in filters.items():
            cursor.execute(f"SELECT n FROM ({query}) AS t WHERE {theirs}")
            wanted = [n for (n,) in cursor.fetchall()]
            assert load(query=query, connection=postgres, values=["n"], where=ours).columns["n"] == wanted
    keys = {"query": query, "connection": postgres, "values": ["ends"]}
    found = load(**keys, where='ends > date("2024-01-01") and ends < date("9999-01-01")')
    assert set(found.columns["ends"]) == {datetime.date(2025, 1, 1), datetime.date(2030, 1, 1)}
    with pytest.raises(DataError, match="'ends' holds `infinity`"):
        load(**keys, where='ends > date("2024-01-01")')


def test_postgres_failures(postgres):
    for query in ("SELEC 1", "SELECT 1 / (5 - n) FROM generate_series(1, 9) n", "CREATE TABLE t (a int)"):
        with pytest.raises(SpecError, match="data.query"):
            load(query=query, connection=postgres)
    for wrong in ("wrong-Pa55", "wrong%zzPa55"):
        with pytest.raises(ResourceError) as caught:
            load(query="SELECT 1", connection=postgres.replace(PASSWORD, wrong))
        assert "Pa55" not in str(caught.value)


def test_postgres_passwords_reach_no_output(postgres, tmp_path):
    with psql.connect(postgres, autocommit=True) as database, database.cursor() as cursor:
        cursor.execute("CREATE ROLE odd LOGIN PASSWORD 'it''s;Pa55'")
    host = f"host=127.0.0.1 port={urlsplit(postgres).port} dbname=postgres user=odd"
    connections = [
        postgres,
        rf"{host} password = 'it\'s;Pa55'",
        f"{host} password=it's;Pa55",
        f"{host} password=a Pa55",
    ]
    for place, connection in enumerate(connections):
        data = {"connection": connection, "driver": "postgresql", "query": "SELECT generate_series(1, 9) % 2 AS y"}
        spec = {"data": data, "model": {"formula": "y ~ 1"}, "backend": "local", "report": False}
        (path := tmp_path / "spec.yaml").write_text(json.dumps(spec))
        assert "Pa55" not in call("run", path, "--output", tmp_path / f"out/{place}", code=5 * (place == 3)).output
    assert not any(b"Pa55" in file.read_bytes() for file in (tmp_path / "out").rglob("*.*"))
