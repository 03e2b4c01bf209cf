"""Parquet columns with few distinct values and no nulls. Arrow gets whatever is not plainly sound here.

It stays because Arrow, which widens each code to 32 bits, took over half the time of a fit on categories alone.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy import ndarray, uint64

from scalestat.engine.compile import kernel
from scalestat.sources.arrow import from_numpy, from_strings
from scalestat.sources.formats import parquet_pages as paged
from scalestat.sources.formats.parquet_pages import (
    COUNT,
    DEFINITION_ENCODING,
    DICTIONARY,
    ENCODING,
    KIND,
    PLAIN,
    PLAIN_DICTIONARY,
    RUNS,
    RUNS_DICTIONARY,
    SIZE,
    START,
    Unusual,
)

MOST_VALUES, DICTIONARY_BYTES = 127, 4096
TEXT = (pa.string(), pa.large_string())
STORED_AS = {
    pa.string(): "BYTE_ARRAY",
    pa.int8(): "INT32",
    pa.int16(): "INT32",
    pa.int32(): "INT32",
    pa.int64(): "INT64",
}


@kernel
def _unpack_bytes(
    data: ndarray, eights: ndarray, headers: ndarray, nullable: bool, codes: ndarray, out: ndarray
) -> bool:
    """Fill `codes` from the pages' runs of one code and runs of packed codes. A run may write past its end.

    `eights` and `out` have the eight bytes from each byte of `data` and of `codes` on.
    """
    filled = 0
    for page in range(1, len(headers)):
        at, end = headers[page, START], filled + headers[page, COUNT]
        stop, encoding = at + headers[page, SIZE], headers[page, ENCODING]
        if end > len(codes) or encoding != PLAIN_DICTIONARY and encoding != RUNS_DICTIONARY:
            return False
        if nullable:  # its definition levels must be their length, and one run of ones
            run, length, rest = uint64(0), 0, headers[page, COUNT] << 1
            while rest:
                run |= uint64(rest & 127 | (128 if rest > 127 else 0)) << uint64(8 * length)
                rest, length = rest >> 7, length + 1
            if at + length + 5 > stop or headers[page, DEFINITION_ENCODING] != RUNS:
                return False
            whole = eights[at + 4] & uint64((1 << 8 * length + 8) - 1) == run | uint64(1 << 8 * length)
            if not length or not whole or eights[at] & uint64(2**32 - 1) != length + 1:
                return False
            at += length + 5
        bits, at = np.int64(data[at]), at + 1
        if bits > 8:
            return False
        one, two, four = uint64(bits), uint64(2 * bits), uint64(4 * bits)
        fours, twos = uint64((1 << 4 * bits) - 1), uint64((1 << 2 * bits) - 1) * uint64(0x100000001)
        ones = uint64((1 << bits) - 1) * uint64(0x1000100010001)
        while filled < end and at < stop:
            head, shift = 0, 0
            while data[at] >= 128 and shift < 28:
                head, shift, at = head | (data[at] & 127) << shift, shift + 7, at + 1
            head, at = head | data[at] << shift, at + 1
            count = min((head >> 1) * (8 if head & 1 else 1), end - filled)
            if at + ((count if head & 1 else 1) * bits + 7) // 8 > stop:
                return False
            if head & 1:
                for group in range(uint64((count + 7) >> 3)):
                    word = eights[uint64(at) + group * one]
                    word = word & fours | (word >> four & fours) << uint64(32)
                    word = word & twos | (word >> two & twos) << uint64(16)
                    out[uint64(filled) + group * uint64(8)] = word & ones | (word >> one & ones) << uint64(8)
                at += (head >> 1) * bits
            else:
                word = uint64(data[at] if bits else 0) * uint64(0x101010101010101)
                for group in range(uint64((count + 7) >> 3)):
                    out[uint64(filled) + group * uint64(8)] = word
                at += min(bits, 1)
            filled += count
        if filled < end:
            return False
    top = np.uint8(0)
    for row in range(filled):
        top = max(top, codes[row])
    return bool(filled == len(codes) and top < headers[0, COUNT])


@kernel
def _look_up(values: ndarray, codes: ndarray, out: ndarray) -> None:
    for row in range(len(codes)):
        out[row] = values[codes[row]]


@functools.lru_cache(maxsize=256)  # row groups tend to repeat their dictionaries
def _words(page: bytes, count: int) -> pa.Array:
    words, at, data = [], 0, np.frombuffer(page, np.uint8)
    for _ in range(count):
        start, at = paged.section(data, at, len(page))
        words.append(page[start:at].decode())
    return from_strings(words)


def _decode(stream: pa.NativeFile, chunk: pq.ColumnChunkMetaData, kind: pa.DataType, nullable: bool) -> pa.Array:
    headers, data = paged.read_pages(stream, chunk)
    first = headers[0].tolist()
    if first[KIND] != DICTIONARY or first[ENCODING] not in (PLAIN, PLAIN_DICTIONARY) or first[COUNT] > MOST_VALUES:
        raise Unusual
    room = np.empty(chunk.num_values + 8, np.uint8)
    codes, page = room[:-8], data[: first[SIZE]].tobytes()
    if not _unpack_bytes(data, paged.eights(data), headers, nullable, codes, paged.eights(room)):
        raise Unusual
    if kind == pa.string():
        return pa.DictionaryArray.from_arrays(from_numpy(codes.view(np.int8)), _words(page, first[COUNT]), safe=False)
    values = np.frombuffer(page, np.dtype(chunk.physical_type.lower()).newbyteorder("<"), first[COUNT])
    out = np.empty(len(codes), f"i{kind.byte_width}")
    _look_up(values.astype(out.dtype), codes, out)
    return from_numpy(out)


class Candidate(NamedTuple):
    """A column of a type that is decoded here."""

    place: int
    kind: pa.DataType
    nullable: bool


def candidates(footer: pq.FileMetaData, schema: pa.Schema, names: Collection[str]) -> dict[str, Candidate]:
    found = {}
    for place in range(footer.num_columns):
        column = footer.schema.column(place)
        if column.path == column.name and column.name in names and not column.max_repetition_level:
            kind = schema.field(column.name).type
            if pa.types.is_dictionary(kind) and not kind.ordered and kind.value_type in TEXT or kind in TEXT:
                kind = pa.string()
            if STORED_AS.get(kind) == column.physical_type:
                found[column.name] = Candidate(place, kind, bool(column.max_definition_level))
    return found


def _is_promising(chunk: pq.ColumnChunkMetaData, rows: int) -> bool:
    """By the footer alone, so that other columns are not read twice."""
    dictionary = chunk.data_page_offset - chunk.dictionary_page_offset if chunk.has_dictionary_page else 0
    is_small = 0 < dictionary <= DICTIONARY_BYTES and chunk.total_uncompressed_size <= 2 * (rows + DICTIONARY_BYTES)
    return is_small and 0 < chunk.num_values == rows and not (chunk.is_stats_set and chunk.statistics.null_count)


def read_few_values(stream: pa.NativeFile, group: pq.RowGroupMetaData, column: Candidate) -> pa.Array | None:
    """One column of a row group, text as a dictionary array. None leaves it to Arrow."""
    if not _is_promising(chunk := group.column(column.place), group.num_rows):
        return None
    try:
        return _decode(stream, chunk, column.kind, column.nullable)
    except paged.DAMAGE:
        return None
