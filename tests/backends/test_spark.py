"""On a cluster of two executor processes, and on a Spark Connect server. Their Python cannot import scalestat."""

import contextlib
import csv
import datetime
import decimal
import gzip
import json
import os
import shutil
import sysconfig
import time

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
import pytest
from spark_servers import connect_session, python_with, python_without_scalestat

import scalestat
from scalestat.backends.choose import open_backend
from scalestat.engine.sums import Deferred
from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.load import load_dataset
from scalestat.spec.needs import Needs
from scalestat.spec.schema import Spec

pytestmark = pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java")


def spec_with(data=None, backend="spark", **keys):
    return Spec.model_validate({"data": data or {}, "model": {"formula": "y ~ x"}, "backend": backend, **keys})


def executors():
    found = []
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):  # a short-lived one may have ended since
            if child.name() == "java" and "--executor-id" in child.cmdline():
                found.append(child)
    return found


@contextlib.contextmanager
def classic_session(folder, lake):
    quick = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UseParallelGC"
    conf = {
        "spark.pyspark.python": python_without_scalestat(folder),
        "spark.driver.extraJavaOptions": quick,
        "spark.executor.extraJavaOptions": quick,
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.cores.max": "2",
        "spark.locality.wait": "200ms",
    }
    spec = spec_with(spark={"master": "local-cluster[2,1,1024]", "conf": conf | lake}, spill="spill")
    with open_backend(spec, folder) as backend:
        backend.cluster.settings.restore()
        assert backend.details()["cores"] == len(executors()) == 2
        yield backend.cluster.session
        started = psutil.Process().children(recursive=True)
    _, alive = psutil.wait_procs([child for child in started if child.is_running()], 30)
    assert not [child for child in alive if child.status() != "zombie" and "spark" in " ".join(child.cmdline())]
    assert not list((folder / "spill").iterdir())


@pytest.fixture(scope="module", params=["classic", pytest.param("connect", marks=pytest.mark.platforms)])
def session(request, tmp_path_factory):
    """To the tests' backends it is a session that exists already."""
    folder = tmp_path_factory.mktemp("cluster")
    lake = {"spark.hadoop.fs.viewfs.mounttable.lake.link./data": f"file://{tmp_path_factory.getbasetemp()}"}
    with (classic_session if request.param == "classic" else connect_session)(folder, lake) as running:
        yield running


def is_classic(session):
    return "connect" not in type(session).__module__


@pytest.fixture
def owner(session):
    """The session, which a test must leave as it was."""

    def state():
        cached = session.sparkContext._jsc.getPersistentRDDs().size() if is_classic(session) else None
        views = [row["viewName"] for row in session.sql("SHOW VIEWS").collect()]
        return dict(session.sql("SET").collect()), views, cached

    before = state()
    yield session
    assert state() == before


@pytest.fixture
def spark(owner, tmp_path):
    with open_backend(spec_with(), tmp_path) as backend:
        yield backend


def in_lake(folder, name):
    """A URL that only Hadoop can open."""
    return f"viewfs://lake/data/{folder.name}/{name}"


def test_sums_keep_the_order_of_items(spark):
    store = spark.store(list(range(40)), partitions=5).flat_map(lambda number: [number] * (number % 3))
    expected = [number for number in range(40) for _ in range(number % 3)]
    assert store.reduce(lambda number: {"all": [number], "sum": np.full(2, number)})["all"] == expected
    assert list(store.stream()) == expected
    assert store.flat_map(lambda _: ()).total() is None


def test_a_cache_is_worked_out_once_and_a_small_sum_is_one_stage(spark, session):
    store = spark.store([0, 1], partitions=2).map(lambda _: np.random.default_rng().random(500_000)).cache()
    weights = np.arange(500_000.0)
    first = store.reduce(lambda numbers: numbers @ weights)
    tracker = session.sparkContext.statusTracker() if is_classic(session) else None
    before = set(tracker.getJobIdsForGroup()) if tracker else None
    assert store.reduce(lambda numbers: numbers @ weights) == first
    if tracker:
        while not (jobs := set(tracker.getJobIdsForGroup()) - before):  # the tracker hears of it a little later
            time.sleep(0.05)
        assert len(tracker.getJobInfo(max(jobs)).stageIds) == 1


@pytest.mark.parametrize("partitions", [1, 3])
def test_shuffle_orders_buckets_and_their_pieces(spark, partitions):
    store = spark.store(list(range(60)), partitions)
    shuffled = store.shuffle(lambda number: [(number * 5 % 7, number)], lambda pieces: [pieces], consume=True)
    assert list(shuffled.stream()) == [[n for n in range(60) if n * 5 % 7 == bucket] for bucket in range(7)]
    assert [plan.frame.storageLevel.useMemory for plan in (store.plan, shuffled.plan)] == [False, True]


@pytest.mark.parametrize("reserved", [0, 600 << 20])
def test_a_large_total_reaches_the_driver_once(spark, reserved):
    rows = np.arange(1200.0)[:, None] * (np.arange(1200) < 800)[:, None] + np.zeros(1200)

    class Share(Deferred):
        def __init__(self, factor):
            self.factor = factor

        def add_to(self, total):
            total = np.zeros(rows.shape, order="F") if total is None else total
            total += self.factor * rows
            return total

    spark.reserve(reserved)
    store = spark.store([0, 1, 2, 3], partitions=4)
    total = store.reduce(lambda number: {"gram": Share(number) if number else None, "count": 1})
    np.testing.assert_array_equal(total["gram"], 6 * rows)
    assert total["count"] == 4
    assert total["gram"].flags.f_contiguous and total["gram"].flags.writeable
    assert spark.details()["bytes_received"] < rows.nbytes


@pytest.mark.platforms
def test_a_long_chain_of_caches(spark, session, monkeypatch):
    monkeypatch.setattr("scalestat.backends.spark.cluster.DEEPEST", 3)
    store = spark.store([0, 100], 2).shuffle(lambda number: [(number, number)], lambda pieces: pieces, consume=True)
    for _ in range(4):
        store = store.map(lambda number: number + 1).cache(consume=True)
    assert list(store.stream()) == [4, 104]
    assert store.plan.depth < 4
    if is_classic(session):  # Spark frees a checkpoint when it next collects its garbage
        for rdd in session.sparkContext._jsc.getPersistentRDDs().values():
            rdd.unpersist()


def test_errors_come_back_as_they_were_raised(spark):
    def refuse(_):
        raise DataError("Column 'größe' has\n\"two\" lines.")

    store = spark.store([1])
    with pytest.raises(DataError) as caught:
        store.reduce(refuse)
    assert str(caught.value) == "Column 'größe' has\n\"two\" lines."
    with pytest.raises(ZeroDivisionError):
        store.map(lambda number: number / 0).cache()


@pytest.mark.platforms
def test_executors_without_the_libraries(owner, tmp_path):
    bare = tmp_path / "libraries"
    bare.mkdir()
    for entry in os.scandir(sysconfig.get_path("purelib")):
        if entry.name.startswith(("pyspark", "py4j", "pyarrow", "numpy", "pandas", "pytz", "dateutil", "six")):
            (bare / entry.name).symlink_to(entry.path)
    spec = spec_with(spark={"conf": {"spark.pyspark.python": python_with(tmp_path, bare)}})
    with (
        pytest.raises(ResourceError, match=r"needs scipy 1.13 or later \(found none\)"),
        open_backend(spec, tmp_path) as backend,
    ):
        backend.store([1])


def test_a_running_session_refuses_what_it_cannot_change(owner, tmp_path):
    for settings in ({"master": "local[1]"}, {"conf": {"spark.executor.memory": "3g"}}):
        with pytest.raises(SpecError, match="session"), open_backend(spec_with(spark=settings), tmp_path) as backend:
            backend.store([1])


def rows_read(backend_name, folder, data, frame=None, labels=(), sets=(), block_rows=70):
    """The typed rows in the order of the input, their kinds, and the backend's notes."""
    spec = spec_with(
        data, backend_name, spark={"partitions": 2} if backend_name == "spark" else None, block_rows=block_rows
    )
    with open_backend(spec, folder, frame) as backend:
        source = backend.open_source(spec.data, folder, spec.block_rows, frame)
        values = frozenset(source.columns) - {*labels, *sets}
        dataset = load_dataset(backend.read, source, Needs(values, frozenset(labels), frozenset(sets)), spec.data, True)
        ordered = dataset.frames.shuffle(lambda frame: [(0, frame.table)], lambda tables: tables)
        return [row for table in ordered.stream() for row in table.to_pylist()], dataset.kinds, backend.notes


@pytest.mark.parametrize("reader", ["ours", pytest.param("spark", marks=pytest.mark.platforms)])
def test_parquet_means_what_it_does_locally(owner, tmp_path, reader):
    moment = datetime.datetime(1500, 3, 1, 12, 30)
    for part, rows in (("year=2001", 100), ("year=2002/a [b]%20*", 300), ("year=2003", 200)):
        count = np.arange(rows)
        columns = {
            "id": pa.array(count.astype(np.uint64) + np.uint64(2**63 + 1)),
            "a.b `c`; drop": pa.array(count / 7, pa.float32() if rows == 200 else pa.float64(), mask=count % 9 == 0),
            "Region": pa.array(["NA", "", None, " é"] * (rows // 4)).dictionary_encode(),
            "region": pa.array(count.astype(np.uint8)),
            "_metadata": pa.array(count % 2 == 0),
            "price": pa.array([decimal.Decimal("1.25")] * rows),
            "old": pa.array([moment.date()] * rows),
            "when": pa.array(count * 10**12, pa.timestamp("ns", "America/New_York")),
            "tags": pa.array([[1, 2], [], None, [7]] * (rows // 4)),
        }
        (tmp_path / "lake" / part).mkdir(parents=True)
        table = pa.table(columns).drop_columns(["price"] * (rows == 100))
        pq.write_table(table, tmp_path / "lake" / part / "0.parquet", 50, use_deprecated_int96_timestamps=rows == 200)
    paths, keys = ["lake", "lake/year=2001/0.parquet"], {"labels": ["id"], "sets": ["tags"]}
    expected = rows_read("local", tmp_path, {"path": paths, "where": "region != 3"}, **keys)
    paths = [in_lake(tmp_path, path) for path in paths] if reader == "spark" else paths
    assert rows_read("spark", tmp_path, {"path": paths, "where": "region != 3"}, **keys) == expected
    assert len(expected[0]) == 695


@pytest.mark.platforms
def test_texts_that_cross_joined_stay_apart(owner, tmp_path):
    words, random = np.array(["", None, "a", "a|b", "ÿþ", "\0", "a long level " * 9], object), np.random.default_rng(0)
    columns = {f"t.`{place}": pa.array(random.choice(words, 300), pa.string()) for place in range(17)}
    columns |= {"t.`3": pa.nulls(300, pa.string()), "x": np.arange(300)}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", 100)
    found = rows_read("spark", tmp_path, {"path": in_lake(tmp_path, "a.parquet")})
    assert found == rows_read("local", tmp_path, {"path": "a.parquet"})
    for bad in (b"a\xffb", b"\xfe"):
        texts = pa.array([b"a"] * 3000 + [bad]).view(pa.string())
        pq.write_table(pa.table({"a": texts, "b": texts}), tmp_path / "bad.parquet", 3000)
        with pytest.raises(DataError, match="bad.parquet: .* not UTF-8"):
            rows_read("spark", tmp_path, {"path": in_lake(tmp_path, "bad.parquet")})


LINES = [f'{row:019};{row},5;"a;""{row % 3}";{"NA" if row % 7 else " 7"}' for row in range(400)]
CSV = "\ufeffid;x;label;z\r\n" + "\r\n".join([*LINES[:300], ";;;", "", *LINES[300:]])
JSON = "".join(json.dumps({"id": 10**19 + row, "x": row / 3 if row % 5 else None}) + "\n" for row in range(400))


@pytest.mark.platforms
@pytest.mark.parametrize(
    ("name", "content", "handed"),
    [
        ("a.csv", CSV.encode(), False),
        ("a.csv.gz", gzip.compress(CSV.encode()), False),
        ("a.csv", ("A title\n\nid,x\n" + '1,"two\r\nlinés"\n' * 400).encode("cp1252"), False),
        ("a.jsonl", JSON.encode(), False),
        ("a.csv", CSV[1:].encode("utf-16"), True),
    ],
    ids=["csv", "gzip", "multiline", "jsonl", "utf-16"],
)
def test_text_means_what_it_does_locally(owner, tmp_path, name, content, handed):
    (tmp_path / name).write_bytes(content)
    rows, kinds, notes = rows_read("spark", tmp_path, {"path": in_lake(tmp_path, name)}, labels=["id"])
    assert (rows, kinds) == rows_read("local", tmp_path, {"path": name}, labels=["id"])[:2]
    assert len(rows) == 400
    assert ["handed over" in note for note in notes] == [True] * handed


@pytest.mark.platforms
def test_a_large_text_behind_a_url_is_glimpsed_by_its_lines(owner, tmp_path, monkeypatch):
    monkeypatch.setattr("scalestat.backends.spark.hadoop.LARGE_TEXT", 0)
    (tmp_path / "a.csv").write_text("x,z\n" + "".join(f"{row},{'a' * 30}\n" for row in range(60_000)))
    found = rows_read("spark", tmp_path, {"path": in_lake(tmp_path, "a.csv")}, block_rows=10**5)
    assert [row["x"] for row in found[0]] == list(range(60_000))


def test_a_file_that_executors_cannot_see_is_handed_over(owner, tmp_path, monkeypatch):
    """The link leads each process to the folder that it runs in."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("scalestat.backends.spark.handing.UPLOAD_BYTES", 3000)
    (tmp_path / "a.csv").write_text(CSV)
    rows, _, notes = rows_read("spark", tmp_path, {"path": "/proc/self/cwd/a.csv"}, labels=["id"])
    assert rows == rows_read("local", tmp_path, {"path": "a.csv"}, labels=["id"])[0]
    assert "handed over" in notes[0]


@pytest.mark.platforms
def test_faults_past_the_head_of_a_file(owner, tmp_path):
    text = "y,x\n" + "1,2\n" * 200_000
    (tmp_path / "ragged.csv").write_text(text + "1,2,3\n")
    with pytest.raises(DataError, match="ragged.csv after byte .* has 3 cells"):
        rows_read("spark", tmp_path, {"path": in_lake(tmp_path, "ragged.csv")}, block_rows=10**5)
    (tmp_path / "cut.csv").write_text(text + '1,"a\n' + "3,4\n" * 1000 + '5,b"\n' + text[4:])
    with pytest.raises(DataError, match="`spark.partitions: 1`"):
        rows_read("spark", tmp_path, {"path": in_lake(tmp_path, "cut.csv")}, block_rows=10**5)
    whole = gzip.compress("".join(f"{row},{row}\n" for row in range(300_000)).replace("0,0", "y,x", 1).encode())
    (tmp_path / "short.csv.gz").write_bytes(whole[:-1000])
    with pytest.raises(DataError, match="(short.csv.gz|An input file) is truncated"):
        rows_read("spark", tmp_path, {"path": in_lake(tmp_path, "short.csv.gz")}, block_rows=10**5)


def test_urls_go_to_the_file_systems_of_spark(owner, tmp_path):
    (tmp_path / "k=1").mkdir()
    table = pa.table({"x": np.arange(200) / 3})
    pq.write_table(table, tmp_path / "k=1" / "a.parquet")
    arrow_csv.write_csv(table, tmp_path / "b.csv")
    for name in ("k=1", "*.csv"):
        found = rows_read("spark", tmp_path, {"path": in_lake(tmp_path, name)})
        assert found == rows_read("local", tmp_path, {"path": name})
    with pytest.raises(ResourceError, match="lacks the connector"):
        rows_read("spark", tmp_path, {"path": "nosuch://127.0.0.1/a.parquet"})


@pytest.mark.platforms
def test_a_delta_table_and_its_parts(owner, tmp_path):
    from deltalake import write_deltalake

    for x in (1.5, 2.5):
        write_deltalake(tmp_path / "t", pa.table({"x": [x], "k": [1]}), mode="overwrite", partition_by=["k"])
    assert rows_read("spark", tmp_path, {"path": "t"})[::2] == ([{"x": 2.5, "k": 1}], [])
    for path in ("t/k=1", in_lake(tmp_path, "t/*/*.parquet")):
        with pytest.raises(DataError, match="inside the Delta table"):
            rows_read("spark", tmp_path, {"path": path})


def test_frames_and_tables(owner, tmp_path):
    frame = owner.range(0, 200, 1, 2).selectExpr("id + 9000000000000000000 as `i``d.`", "string(id % 3) || 'a' as x")
    frame.createOrReplaceTempView("loans")
    expected = [{"i`d.": 9 * 10**18 + row, "x": f"{row % 3}a"} for row in range(200)]
    assert rows_read("spark", tmp_path, {}, frame, labels=["i`d."])[0] == expected
    assert rows_read("spark", tmp_path, {"table": "loans"}, labels=["i`d."])[0] == expected
    for name in ("lones", "loans; drop view loans"):
        with pytest.raises(SpecError, match="`data.table`"):
            rows_read("spark", tmp_path, {"table": name})
    assert owner.table("loans").count() == 200
    with open_backend(spec_with(), tmp_path) as backend:
        assert backend.to_arrow(frame).to_pylist() == expected
    owner.catalog.dropTempView("loans")


@pytest.mark.platforms
def test_a_fit_on_a_frame_predicts_for_it(owner):
    frame = owner.range(0, 300, 1, 2).selectExpr("sin(id) as x", "sin(id) + cos(7 * id) as y")
    rows = pa.Table.from_pylist([row.asDict() for row in frame.collect()])
    found, expected = (scalestat.fit("y ~ x", data, family="gaussian", effects=False) for data in (frame, rows))
    np.testing.assert_allclose(found.predict(frame), expected.predict(rows), 1e-9)


@pytest.mark.platforms
def test_a_join_is_sized_by_its_rows(owner, tmp_path):
    left, right = (owner.range(0, 100_000, 1, 2).selectExpr("id", f"id % 7 as {name}") for name in "xy")
    with open_backend(spec_with(), tmp_path) as backend:
        source = backend.open_source(spec_with().data, tmp_path, 1000, left.join(right, "id").where("id < 500"))
        assert backend.read(source, ["x"]).reduce(lambda batch: batch.table.num_rows) == 500
        assert backend.details()["partitions"] == 1


MODELS = {
    "pooled": {"formula": "y ~ x + region", "cluster": ["id", "t"]},
    "two_way": {"formula": "count ~ x | id + t", "family": "poisson", "cluster": "id"},
    "jackknife": {"formula": "y ~ x | id", "bias_correction": "jackknife", "effects": False},
}


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    """One group holds a third of the rows, and groups are scattered over two files."""
    random, rows, folder = np.random.default_rng(3), 6000, tmp_path_factory.mktemp("panel")
    group = random.integers(0, 300, rows) * (random.random(rows) > 1 / 3)
    x, effect = random.normal(size=rows), random.normal(size=300)[group]
    columns = {
        "id": group + 9 * 10**18,
        "t": random.integers(0, 12, rows),
        "x": x,
        "region": random.choice(["north", "south", "east"], rows),
        "y": (random.logistic(size=rows) < x + effect).astype(np.int8),
        "count": random.poisson(np.exp(0.3 * x + effect / 2)),
    }
    pq.write_table(pa.table(columns).slice(0, 2000), folder / "a.parquet")
    pq.write_table(pa.table(columns).slice(2000), folder / "b.parquet")
    return folder


def fitted(panel, output, models, **keys):
    spec = {"data": {"path": str(panel)}, "models": models, "output": str(output), "report": False, "block_rows": 1000}
    scalestat.run(spec | keys)
    rows = [
        row
        for name in ("coefficients", "effects")
        for row in csv.DictReader((output / f"{name}.csv").read_text().splitlines())
    ]
    return np.array([[float(row["estimate"]), float(row["std_error"] or 0)] for row in rows])


def test_models_equal_the_local_ones(owner, panel, tmp_path):
    found = fitted(panel, tmp_path / "spark", MODELS, backend="spark", spark={"partitions": 2})
    np.testing.assert_allclose(found, fitted(panel, tmp_path / "local", MODELS, backend="local"), 1e-7)
    details = json.loads((tmp_path / "spark" / "manifest.json").read_text())["backend_details"]
    assert 6000 * 8 < details["most_bytes_cached"] < 6000 * 1000


def test_what_the_driver_receives_does_not_grow_with_the_rows(owner, tmp_path):
    received = []
    for rows in (5000, 100_000):
        frame = owner.range(0, rows, 1, 2).selectExpr("sin(id) as x", "sin(id) + cos(7 * id) as y", "id % 20 as g")
        model = {"formula": "y ~ x | g", "family": "gaussian", "effects": False}
        spec = {"model": model, "output": str(tmp_path), "report": False, "spark": {"partitions": 2}}
        scalestat.run(spec, data=frame)
        received.append(json.loads((tmp_path / "manifest.json").read_text())["backend_details"]["bytes_received"])
    assert received[1] < received[0] + 50_000  # the further rows take 2,280,000 bytes


@pytest.mark.platforms
def test_designs_equal_the_local_ones(owner, tmp_path):
    random, (unit, year) = np.random.default_rng(4), np.divmod(np.arange(1800), 6)
    (x, z, shock), first = random.normal(size=(3, 1800)), random.choice([0, 3, 5], 300)[unit] + 2000
    price, treated = z + shock / 2, (first > 2000) & (year + 2000 >= first)
    columns = {"id": unit, "year": year + 2000, "state": unit % 15, "x": x, "z": z, "price": price}
    columns |= {"treated": 1 * treated, "y": x - price + treated + shock, "event": 1 * (x / 2 + shock > 0)}
    pq.write_table(pa.table(columns).take(random.permutation(1800)), tmp_path / "rows.parquet", row_group_size=900)
    linear = {"family": "gaussian", "effects": False}
    models = {
        "instruments": {"formula": "y ~ lag(x) | id | price ~ z", "cluster": "state", **linear},
        "did": {
            "formula": "y ~ x",
            "family": "gaussian",
            "did": {"treatment": "treated"},
            "se": "cr3",
            "cluster": "state",
        },
        "short": {"formula": "event ~ x | id", "type": "conditional", "effects": {"kinds": ["short_panel"]}},
    }
    keys = {"data": {"path": str(tmp_path / "rows.parquet"), "panel": {"id": "id", "time": "year"}}}
    found = fitted(tmp_path, tmp_path / "spark", models, backend="spark", spark={"partitions": 2}, **keys)
    np.testing.assert_allclose(found, fitted(tmp_path, tmp_path / "local", models, backend="local", **keys), 1e-7)


@pytest.mark.parametrize("counted", [True, pytest.param(False, marks=pytest.mark.platforms)])
def test_equal_rows_are_counted_on_the_executors(owner, panel, tmp_path, monkeypatch, counted):
    models = {"logit": {"formula": "y ~ region + C(t)", "effects": False}}
    models["logit"] |= {} if counted else {"cluster": "id"}
    expected = fitted(panel, tmp_path / "local", models, backend="local")
    monkeypatch.setattr("scalestat.api.loading.COUNTED_ROWS", 0)
    np.testing.assert_allclose(
        fitted(panel, tmp_path, models, backend="spark", spark={"partitions": 2}), expected, 1e-7
    )
    assert ("equal_rows" in json.loads((tmp_path / "manifest.json").read_text())["data"]) == counted


@pytest.mark.platforms
def test_a_killed_executor_changes_nothing(owner, panel, tmp_path, monkeypatch):
    from scalestat.backends.spark.store import SparkStore

    if not is_classic(owner):
        pytest.skip("the server runs its tasks itself")
    models = {"fe": {"formula": "y ~ x | id", "cluster": "id"}}
    keys = {"backend": "spark", "spark": {"partitions": 2}}
    expected = fitted(panel, tmp_path, models, **keys)
    compute, passes = SparkStore.compute, []

    def compute_and_kill(*arguments):
        passes.append(executors()[0])
        if len(passes) == 3:
            passes[-1].kill()
        return compute(*arguments)

    monkeypatch.setattr(SparkStore, "compute", compute_and_kill)
    found = fitted(panel, tmp_path, models, **keys)
    assert not passes[2].is_running()
    assert found.tobytes() == expected.tobytes()
