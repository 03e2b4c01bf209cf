"""Our own decoders against Arrow's."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import load, saved

from scalestat.errors import DataError
from scalestat.sources.formats import columnar
from scalestat.sources.formats.csv import plain_rows
from scalestat.sources.formats.csv import reader as delimited
from scalestat.sources.formats.csv.dialect import Dialect
from scalestat.sources.formats.integer_lists import read_lists
from scalestat.sources.source import Notation
from scalestat.sources.typing import short_texts

DELTAS = "DELTA_BINARY_PACKED"


def random_lists(seed, rows, mean_length, distinct, null_share, kind="int32"):
    random = np.random.default_rng(seed)
    null = random.random(rows) < null_share
    offsets = np.append(0, np.cumsum(random.poisson(mean_length, rows) * ~null)).astype(np.int32)
    items = np.sort(random.integers(-3, distinct, offsets[-1]))  # half of them in long runs
    random.shuffle(items[::2] if seed % 2 else items[: len(items) // 2])
    return pa.ListArray.from_arrays(offsets, pa.array(items, kind), mask=pa.array(null))


def decoded(data):
    reader = pq.ParquetFile(pa.BufferReader(data))
    return read_lists(pa.BufferReader(data), reader.metadata, 0, reader.schema_arrow.field("tags"))


def written(lists, field=None, **options):
    sink, field = pa.BufferOutputStream(), field or pa.field("tags", lists.type)
    table = pa.table([pa.repeat(1.5, len(lists)), lists.cast(field.type)], pa.schema([("x", pa.float64()), field]))
    pq.write_table(table, sink, **options)
    return sink.getvalue().to_pybytes()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    rows=st.sampled_from([1, 9, 3000]),
    mean_length=st.sampled_from([0, 0.3, 8, 70]),
    distinct=st.sampled_from([-2, 200, 2**31]),
    nulls=st.sampled_from([None, 0, 0.2, 1]),
    kind=st.sampled_from([pa.int32(), pa.int64()]),
    optional_items=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "compression": st.sampled_from(["none", "snappy", "zstd", "gzip"]),
            "use_dictionary": st.booleans(),
            "dictionary_pagesize_limit": st.sampled_from([500, 1 << 20]),
            "data_page_size": st.sampled_from([300, 1 << 20]),
            "write_page_checksum": st.booleans(),
            "use_compliant_nested_type": st.booleans(),
        }
    ),
)
def test_lists_come_back_as_written(seed, rows, mean_length, distinct, nulls, kind, optional_items, options):
    lists = random_lists(seed, rows, mean_length, distinct, nulls or 0, kind)
    field = pa.field("tags", pa.list_(pa.field("item", kind, optional_items)), nulls is not None)
    found = decoded(written(lists, field, **options))
    found.validate(full=True)
    assert found.cast(lists.type).equals(lists)


@pytest.mark.parametrize(
    ("lists", "options"),
    [
        (pa.array([[1, None], [2]]), {}),
        (pa.array([[None], [2]]), {}),
        (pa.array([[1], [2]]), {"data_page_version": "2.0"}),
        (
            pa.array([[1], [2]]),
            {"use_dictionary": False, "column_encoding": {"tags.list.element": DELTAS}},
        ),
        (pa.array([[1], [2**32 - 1]], pa.list_(pa.uint32())), {}),
        (pa.array([["a"]]), {}),
        (pa.array([[[1]]]), {}),
    ],
)
def test_other_lists_are_left_to_arrow(lists, options):
    assert decoded(written(lists, **options)) is None


@pytest.mark.parametrize("checksums", [False, True])
def test_damage_never_gives_lists_that_arrow_would_not(checksums):
    lists, random = random_lists(1, 300, 3, 50, 0.1), np.random.default_rng(0)
    data = written(lists, compression="none", data_page_size=200, write_page_checksum=checksums)
    chunk, refused = pq.ParquetFile(pa.BufferReader(data)).metadata.row_group(0).column(1), 0
    for place in chunk.dictionary_page_offset + random.integers(0, chunk.total_compressed_size, 400):
        damaged = data[:place] + bytes([data[place] ^ 1 << random.integers(8)]) + data[place + 1 :]
        if (found := decoded(damaged)) is None:
            refused += 1
        elif found.to_pylist() != lists.to_pylist():
            assert not checksums
            assert found.to_pylist() == pq.read_table(pa.BufferReader(damaged))["tags"].to_pylist()
    assert refused > (300 if checksums else 20)


def test_a_large_file_of_lists_and_its_damage(tmp_path, monkeypatch):
    lists, taken = random_lists(2, 60_000, 2, 100, 0.01), []
    monkeypatch.setattr(columnar, "read_lists", lambda *given: taken.append(read_lists(*given)) or taken[-1])
    data = written(lists, write_page_checksum=True, compression="none")
    assert load(saved(tmp_path, data, "a.parquet"), sets=["tags"], block_rows=25_000).columns == {
        "tags": lists.to_pylist(),
        "x": [1.5] * 60_000,
    }
    assert taken and all(found is not None for found in taken)
    with pytest.raises(DataError, match="b.parquet"):
        load(saved(tmp_path, data[:50_000] + bytes([data[50_000] ^ 1]) + data[50_001:], "b.parquet"), sets=["tags"])


def parsed(text, fewest_bytes, delimiter=",", decimal=".", na=None):
    """The table of a CSV piece with the columns number, text, unused, number; and whether our sweep made it."""
    dialect = Dialect(delimiter, "utf-8", 0, 1, ("a", "b", "c", "d"), decimal)
    types = {"d": pa.float64(), "b": pa.string(), "a": pa.float64()}
    parser, swept = delimited.Parser(None, dialect, Notation(decimal, na=na), types, 0, True, b""), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plain_rows, "FEWEST_BYTES", fewest_bytes)
        patch.setattr(delimited, "parse_plain", lambda *given: swept.append(plain_rows.parse_plain(*given)) or swept[0])
        try:
            table = parser._table(pa.py_buffer(text.encode()), types)
        except pa.ArrowInvalid:
            return None, False
    return repr(table.to_pydict()), swept[0] is not None


def test_decimals_are_rounded_correctly():
    random = np.random.default_rng(0)
    values = random.normal(size=60_000) * 10.0 ** random.integers(-2, 12, 60_000)
    texts = [f"{value:.{digits}g}" for value, digits in zip(values, random.integers(12, 20, 60_000), strict=True)]
    for value in [*values[:20_000].tolist(), *2.0 ** np.arange(-3, 60)]:  # next to halfway between two floats
        for side in (-np.inf, np.inf):
            texts.append(f"{(Decimal(value) + Decimal(np.nextafter(value, side))) / 2:.19g}")
    table, swept = parsed("".join(f"{text},,,0\n" for text in texts), 0)
    assert swept
    assert table == repr({"d": [0.0] * len(texts), "b": [""] * len(texts), "a": [*map(float, texts)]})


ODD = ["", "NA", "-", ".", "-0", "5.", ".5", "-.5", "+1", "007", "1e5", " 1", "1 ", "inf", "0.", "1.2.3", "-999", "é"]
ODD += ['"1.5"', '""', '"NA"', '"a,b"', 'a"b', '"a"b', '"a""b"', '"', "a\rb", '"a\nb"', "9" * 19, "9" * 20, "x" * 5000]
ODD += ["0.12345678", "0.1234567:", "0.1234567/9", "1.234567890123456e2", "0." + "9" * 24, "y" * 300]


@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.integers(0, 79), st.sampled_from(ODD) | st.text('01.,-"\r\n e', max_size=4), max_size=3),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(
        [{}, {"delimiter": ";", "decimal": ","}, {"delimiter": "\t"}, {"na": ("-999", "5.")}, {"na": ("-",)}]
    ),
)
def test_a_swept_piece_is_what_arrow_makes_of_it(changes, end, spelling):
    cells = [changes.get(place, ["-1.25", '"north"', "x", "17"][place % 4]) for place in range(80)]
    cells = [cell.replace(".", spelling.get("decimal", ".")) for cell in cells]
    text = "".join(spelling.get("delimiter", ",").join(cells[row : row + 4]) + end for row in range(0, 80, 4))
    table, swept = parsed(text, 0, **spelling)
    assert table == parsed(text, 10**9, **spelling)[0]
    assert swept or "-999" in spelling.get("na", ()) or not set(changes.values()) <= {"", "1e5", "-0", ".5", '"1.5"'}


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.text("a\0é", max_size=9), min_size=1, max_size=150), st.integers(0, 3), st.integers(0, 2))
def test_short_texts_are_encoded_as_arrow_encodes_them(words, skipped, numbers):
    texts = pa.array(["skipped"] * skipped + words * 2 + [str(n) for n in range(numbers * 70)])[skipped:]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(short_texts, "FEWEST_ROWS", 0)
        found, expected = short_texts.dictionary_encoded(texts), texts.dictionary_encode()
    assert found.dictionary == expected.dictionary
    assert found.indices.to_pylist() == expected.indices.to_pylist()
    suits = len(expected.dictionary) <= 127 and max(len(word.encode()) for word in words) <= 15
    assert (found.indices.type == pa.int8()) == suits
