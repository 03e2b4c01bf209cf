import errno
import os
import signal
import subprocess
import sys
import threading
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from threadpoolctl import threadpool_info

from scalestat.backends import scratch
from scalestat.backends.local import pool
from scalestat.backends.local.backend import LocalBackend
from scalestat.backends.packing import pack, size_of, unpack
from scalestat.errors import DataError, ResourceError


@dataclass(frozen=True)
class Rows:
    ids: np.ndarray
    values: np.ndarray


def blocks(count=12, rows=500):
    random = np.random.default_rng(0)
    return [
        Rows(random.integers(0, 40, rows), random.normal(size=(rows, 3)) * 10.0 ** random.integers(-6, 6))
        for _ in range(count)
    ]


def by_id(block):
    for bucket in (4, 2, 0, 1, 3):
        chosen = block.ids % 5 == bucket
        yield bucket, Rows(block.ids[chosen], block.values[chosen])


def joined(pieces):
    yield Rows(np.concatenate([piece.ids for piece in pieces]), np.concatenate([piece.values for piece in pieces]))


def source_of(*readers, rows=0):
    return SimpleNamespace(pieces=lambda _: [SimpleNamespace(read=read) for read in readers], estimated_rows=rows)


def spill_files(folder):
    return [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"]


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("memory", [1, 100_000, "1GB"])
def test_sums_have_the_bits_of_a_plain_loop(threads, memory):
    expected = np.zeros(3)
    for block in blocks():
        expected += block.values.sum(axis=0)
    with LocalBackend(threads, memory) as backend:
        total = backend.store(blocks()).reduce(lambda block: {"sum": block.values.sum(axis=0), "rows": len(block.ids)})
        assert (backend.details()["spilled_bytes"] > 0) == (memory != "1GB")
    assert total["sum"].tobytes() == expected.tobytes()
    assert total["rows"] == 6000


@pytest.mark.parametrize("memory", [1, 100_000, "1GB"])
def test_shuffle_keeps_source_order_within_buckets(memory, tmp_path):
    (whole,) = joined(blocks())
    with LocalBackend(3, memory, tmp_path) as backend:
        shuffled = backend.store(blocks()).shuffle(by_id, joined, consume=True)
        merged = list(shuffled.stream())
        shuffled.release()
        assert backend.budget.used == 0
        assert not spill_files(tmp_path)
    assert len(merged) == 5
    for bucket, block in enumerate(merged):
        np.testing.assert_array_equal(block.values, whole.values[whole.ids % 5 == bucket])
    assert not list(tmp_path.iterdir())


def test_an_empty_store():
    with LocalBackend(2) as backend:
        assert backend.store([]).cache().shuffle(by_id, joined).total() is None
        assert backend.read(source_of(), []).cache().total() is None


def test_consuming_frees_each_item_before_the_next():
    items = blocks()
    alive = [weakref.ref(item.values) for item in items]
    counts = []

    def doubled(block):
        counts.append(sum(reference() is not None for reference in alive))
        return 2 * block.values

    with LocalBackend(1) as backend:
        source = backend.store(items)
        del items
        source.map(doubled).cache(consume=True)
        assert counts == list(range(12, 0, -1))
        with pytest.raises(RuntimeError, match="consumed"):
            source.total()


def test_shared_arrays_count_once():
    with LocalBackend(2) as backend:
        source = backend.store(blocks())
        derived = source.map(lambda block: Rows(-block.ids, block.values[:10])).cache()
        assert backend.budget.used == 12 * 500 * 8 * (1 + 3 + 1)
        source.release()
        assert backend.budget.used == 12 * 500 * 8 * (3 + 1)
        derived.map(len).release()
        assert derived.reduce(lambda block: len(block.ids)) == 6000


def test_sizing_a_cached_slot_does_not_walk_the_cache():
    with LocalBackend(1) as backend:
        slots = [backend.budget.keep(np.zeros(1000)) for _ in range(3)]
        assert backend.budget.used == 24_000
        assert size_of(slots[0]) == 0


def test_arrays_of_a_spilled_item_outlive_its_file(tmp_path):
    with LocalBackend(2, "1GB", tmp_path) as backend:
        source = backend.store(blocks())
        backend.reserve(10**9)
        assert backend.budget.used == 0
        assert len(spill_files(tmp_path)) == 12
        backend.reserve(0)
        derived = source.map(lambda block: block.values).cache(consume=True)
        assert not spill_files(tmp_path)
        for found, block in zip(derived.stream(), blocks(), strict=True):
            np.testing.assert_array_equal(found, block.values)
            assert not found.flags.writeable
            assert found.ctypes.data % 64 == 0


def test_packing_keeps_every_kind_of_item():
    table = pa.table({"x": np.arange(50_000), "text": pa.array(["a", None] * 25_000).dictionary_encode()})
    arrays = [np.ones((3, 2), order="F"), np.arange(9)[::2], np.zeros((0, 4)), np.array(2.5), np.array(["a", None])]
    matrix = scipy.sparse.csr_array(np.random.default_rng(0).normal(size=(20, 9)).clip(0.5) - 0.5)
    tables = [table.slice(7, 5), table.slice(0, 0), table.select([]), table["x"][3:9], table["text"].chunk(0)[1:4]]
    packed = pack((arrays, matrix, tables))
    assert len(packed) < size_of(table) / 20
    found_arrays, found_matrix, found_tables = unpack(packed)
    for found, array in zip(found_arrays, arrays, strict=True):
        np.testing.assert_array_equal(found, array, strict=True)
    assert (found_matrix != matrix).nnz == 0
    assert found_tables == tables
    assert found_tables[2].num_rows == 50_000


@pytest.mark.parametrize("pieces", [1, 3])
def test_a_long_piece_is_read_only_a_little_ahead(pieces, monkeypatch):
    monkeypatch.setattr(pool, "CHUNK_BYTES", 20_000)
    made = []

    def read():
        for number in range(500):
            made.append(number)
            yield np.full(1000, number)

    with LocalBackend(2) as backend:
        stream = backend.read(source_of(*[read] * pieces), []).map(np.negative).stream()
        for used, item in enumerate(stream):
            assert item[0] == -(used % 500)
            assert len(made) - used < 20
    assert used == 500 * pieces - 1


def test_a_pass_can_run_inside_a_stream():
    with LocalBackend(2) as backend:
        numbers = backend.store(range(20)).map(abs)
        assert [number + numbers.total() for number in numbers.stream()] == list(range(190, 210))


def test_the_first_error_in_order_is_raised_and_nothing_stays(tmp_path):
    later_failed = threading.Event()

    def fail(number):
        if number == 4:
            later_failed.set()
            raise DataError("later")
        if number == 3:
            later_failed.wait(30)
            raise DataError("earlier")
        return np.zeros(100)

    with pytest.raises(DataError, match="earlier"), LocalBackend(3, 1, tmp_path) as backend:
        backend.store(range(9)).map(fail).cache()
    assert not list(tmp_path.iterdir())


def test_blas_has_one_thread_only_during_a_pass():
    def blas_threads(_=None):
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    before = blas_threads()
    with LocalBackend(3) as backend:
        assert list(backend.store([0, 1]).map(blas_threads).stream()) == [{1}, {1}]
        assert blas_threads() == {3}
    assert blas_threads() == before


def test_a_blas_that_loads_during_a_pass_is_limited_too():
    script = """
from threadpoolctl import threadpool_info
from scalestat.backends.local.backend import LocalBackend
def threads(_=None):
    import scipy.linalg
    return {library["num_threads"] for library in threadpool_info()}
with LocalBackend(2) as backend:
    print(*backend.store([0]).map(threads).stream(), threads())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{1} {2}\n"


def test_too_little_disk_is_said_before_reading_on(tmp_path):
    def read():
        yield SimpleNamespace(table=pa.table({"x": np.zeros(10_000)}))
        yield SimpleNamespace(table=pa.table({"x": np.zeros(10)}))

    with LocalBackend(2, "1GB", tmp_path) as backend:
        batches = backend.read(source_of(read, rows=10**15), ["x"])
        assert batches.reduce(lambda batch: batch.table.num_rows) == 10_010
        with pytest.raises(ResourceError, match=r"About 8,0\d\d,\d\d\d.\d GB .* `spill`"):
            batches.cache()
        assert batches.flat_map(lambda _: ()).cache().total() is None


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk(tmp_path):
    space = scratch.Scratch(tmp_path)
    with pytest.raises(ResourceError, match=os.strerror(errno.ENOSPC)):
        space.append("/dev/full", [b"block"])
    space.close()


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs a tmpfs")
def test_spilling_to_memory_gets_a_note():
    with LocalBackend(1, 1, "/dev/shm") as backend:
        backend.store(blocks(2)).cache().cache()
    assert ["itself memory" in note for note in backend.notes] == [True]


def test_an_unusable_spill_folder_is_found_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ResourceError, match="spill folder"):
        LocalBackend(spill=tmp_path / "file" / "spill")


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_spill_files(ending, tmp_path):
    script = """
import sys, numpy
from scalestat.backends.local.backend import LocalBackend
with LocalBackend(2, 1, sys.argv[1]) as backend:
    store = backend.store([numpy.zeros(10)] * 3)
    print(flush=True)
    while True:
        store.reduce(len)
"""
    (tmp_path / "notes.txt").touch()
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            LocalBackend(spill=tmp_path).close()
            assert len(spill_files(tmp_path)) == 4  # a live run's files are left alone
        finally:
            process.send_signal(ending)
    if ending == signal.SIGKILL:
        assert len(spill_files(tmp_path)) == 4
        LocalBackend(spill=tmp_path).close()
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_an_errand_runs_beside_a_pass_and_its_failure_is_harmless():
    started, interval = threading.Event(), sys.getswitchinterval()
    with LocalBackend(threads=2) as backend:
        with backend.meanwhile(lambda: started.set() or 1 / 0):
            assert backend.store([1, 2, 3]).reduce(lambda number: number * started.wait(10)) == 6
        assert sys.getswitchinterval() == interval
        assert {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"} == {2}
