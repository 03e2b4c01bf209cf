"""Our decoder of Parquet columns with few values, against what was written and against Arrow's."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import load, saved

from scalestat.engine.compile import load_numba
from scalestat.errors import DataError
from scalestat.sources.formats import columnar
from scalestat.sources.formats.few_values import candidates, read_few_values

KINDS = [pa.string(), pa.large_string(), pa.int8(), pa.int16(), pa.int32(), pa.int64()]


def random_column(seed, rows, distinct, kind):
    random = np.random.default_rng(seed)
    codes = np.sort(random.integers(0, distinct, rows))
    random.shuffle(codes[::2] if seed % 2 else codes[: rows // 2])  # some of them stay in long runs
    if kind in KINDS[:2]:
        return pa.array(["", *(f"é{number}" for number in range(1, distinct))], kind).take(codes)
    return pa.array((np.arange(distinct) - 64) << kind.bit_width - 8, kind).take(codes)


def written(column, nullable=True, **options):
    sink, schema = pa.BufferOutputStream(), pa.schema([("x", pa.float64()), pa.field("c", column.type, nullable)])
    pq.write_table(pa.table([pa.repeat(1.5, len(column)), column], schema), sink, **options)
    return sink.getvalue().to_pybytes()


def decoded(data):
    reader = pq.ParquetFile(pa.BufferReader(data))
    column = candidates(reader.metadata, reader.schema_arrow, ["c"]).get("c")
    return column and read_few_values(pa.BufferReader(data), reader.metadata.row_group(0), column)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    rows=st.sampled_from([1, 7, 64, 3001, 45_000]),
    distinct=st.sampled_from([1, 2, 3, 5, 9, 17, 33, 65, 127]),
    kind=st.sampled_from(KINDS),
    nullable=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "compression": st.sampled_from(["none", "snappy", "zstd", "gzip"]),
            "data_page_size": st.sampled_from([300, 1 << 20]),
            "write_page_checksum": st.booleans(),
            "write_statistics": st.booleans(),
            "version": st.sampled_from(["1.0", "2.6"]),
        }
    ),
)
def test_columns_come_back_as_written(seed, rows, distinct, kind, nullable, options):
    column = random_column(seed, rows, distinct, kind)
    found = decoded(written(column, nullable, **options))
    found.validate(full=True)
    assert found.cast(kind).equals(column)


@pytest.mark.parametrize("writer", ["polars", "duckdb"])
def test_other_writers_files(writer, tmp_path):
    table, path = pa.table({"c": random_column(1, 60_000, 11, pa.string())}), tmp_path / "a.parquet"
    pl.from_arrow(table).write_parquet(path) if writer == "polars" else duckdb.from_arrow(table).to_parquet(str(path))
    assert decoded(path.read_bytes()).to_pylist() == table["c"].to_pylist()


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (pa.array(["a", None] * 9), {}),
        (pa.array(["a"] * 99 + [None]), {"write_statistics": False}),
        (pa.array([None] * 99, pa.string()), {"write_statistics": False}),
        (pa.array(["a", "b"]), {"data_page_version": "2.0"}),
        (pa.array(["a", "b"]), {"use_dictionary": False}),
        (pa.array(["a", "b"]), {"compression": "lz4"}),
        (pa.array([*"ab"] * 600 + [*"cdefgh"] * 200), {"dictionary_pagesize_limit": 12, "write_batch_size": 100}),
        (pa.array(range(128)), {}),
        (pa.array([1, 2**32 - 1], pa.uint32()), {}),
        (pa.array([1, 2], pa.date32()), {}),
        (pa.array([b"a"]), {}),
        (pa.array([["a"]]), {}),
        (pa.array([{"c": 1}]), {}),
        (pa.DictionaryArray.from_arrays([0, 1], ["low", "high"], ordered=True), {}),
    ],
)
def test_other_columns_are_left_to_arrow(column, options):
    assert decoded(written(column, **options)) is None


@pytest.mark.parametrize("compression", ["none", "snappy"])
@pytest.mark.parametrize("checksums", [False, True])
def test_damage_never_gives_values_that_arrow_would_not(checksums, compression):
    column, random = random_column(1, 2000, 5, pa.string()), np.random.default_rng(0)
    options = {"data_page_size": 100, "write_batch_size": 400, "write_page_checksum": checksums}
    data = written(column, compression=compression, **options)
    chunk, refused = pq.ParquetFile(pa.BufferReader(data)).metadata.row_group(0).column(1), 0
    for place in chunk.dictionary_page_offset + random.integers(0, chunk.total_compressed_size, 500):
        damaged = data[:place] + bytes([data[place] ^ 1 << random.integers(8)]) + data[place + 1 :]
        if (found := decoded(damaged)) is None:
            refused += 1
        elif found.to_pylist() != column.to_pylist():
            assert not checksums
            assert found.to_pylist() == pq.read_table(pa.BufferReader(damaged))["c"].to_pylist()
    assert refused > (350 if checksums else 50)


@pytest.mark.parametrize("block_rows", [25_000, 131_072])
@pytest.mark.parametrize("names", [["c", "n"], ["gaps", "c", "x", "n"]])
def test_a_large_file_and_its_damage(tmp_path, monkeypatch, names, block_rows):
    load_numba()
    rows, taken = 120_000, []
    table = pa.table({"c": random_column(2, rows, 7, pa.string()), "n": random_column(3, rows, 9, pa.int16())})
    table = table.set_column(0, "c", pa.array([word or "none" for word in table["c"].to_pylist()]))
    table = table.append_column("x", pa.array(np.arange(rows) / 2))
    table = table.append_column("gaps", pa.array([1] * (rows - 1) + [None])).select(names)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=rows // 2, write_page_checksum=True)
    monkeypatch.setattr(columnar, "read_few_values", lambda *given: taken.append(read_few_values(*given)) or taken[-1])
    assert load(tmp_path / "a.parquet", block_rows=block_rows).columns == table.to_pydict()
    assert sum(found is not None for found in taken) >= 4
    data = (tmp_path / "a.parquet").read_bytes()
    place = pq.read_metadata(tmp_path / "a.parquet").row_group(1).column(names.index("c")).data_page_offset + 200
    with pytest.raises(DataError, match="b.parquet"):
        load(saved(tmp_path, data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :], "b.parquet"))
