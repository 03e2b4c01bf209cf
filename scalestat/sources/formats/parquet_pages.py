"""The pages of one Parquet column chunk, as the format's specification lays them out.

A chunk takes a few calls however many pages it has, since each call hands the GIL to another thread.
"""

import zlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy import ndarray

from scalestat.engine.compile import kernel

DATA, DICTIONARY = 0, 2
# Columns of `Pages.headers`: a header's fields by their numbers, those of the header of its kind, and where it lies.
KIND, SIZE, STORED_SIZE, CHECKSUM = 1, 2, 3, 4
COUNT, ENCODING, DEFINITION_ENCODING, REPETITION_ENCODING = 5, 6, 7, 8
START, STORED_START = 0, 9
OF_DATA, OF_DICTIONARY, ABSENT = 5, 7, -(2**40)
PLAIN, PLAIN_DICTIONARY, RUNS, RUNS_DICTIONARY = 0, 2, 3, 8  # encodings
CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP")
SLACK, SHORTEST_PAGE, MOST_PAGES = 16, 12, 2**14


class Unusual(Exception):
    """Either a part of the format that is not read here, or damage. Arrow's reader will tell which."""


DAMAGE = (Unusual, LookupError, TypeError, ValueError, OSError)  # what broken bytes can raise


class Pages(NamedTuple):
    headers: ndarray
    data: ndarray  # all pages' bytes, and `SLACK` more for loops that load eight at a time


@kernel
def _read_headers(data: ndarray, out: ndarray) -> int:
    """Structs in Thrift's compact protocol, each followed by its page. Returns their number, or -1."""
    at, page, start, numbers = 0, 0, 0, out[-1]  # the last row holds the latest field's number at each depth
    while at < len(data):
        if page == len(out) - 1:
            return -1
        out[page], depth, numbers[0] = ABSENT, 0, 0
        while depth >= 0:
            if at >= len(data):
                return -1
            mark, kind, at = data[at], data[at] & 15, at + 1
            if not mark:
                depth -= 1
                continue
            if mark < 16 or depth > 3 or kind not in (1, 2, 5, 6, 8, 12):  # true, false, i32, i64, bytes, struct
                return -1
            numbers[depth] += mark >> 4
            if kind == 12:
                depth += 1
                numbers[depth] = 0
            elif kind > 2:
                value, shift, more = 0, 0, True
                while more and at < len(data) and shift < 64:
                    value, more, shift, at = value | (data[at] & 127) << shift, data[at] >= 128, shift + 7, at + 1
                if more or kind == 8 and not 0 <= value <= len(data):
                    return -1
                if kind == 8:
                    at += value
                elif numbers[depth] <= 4 and (depth == 0 or depth == 1 and numbers[0] in (OF_DATA, OF_DICTIONARY)):
                    out[page, 4 * depth + numbers[depth]] = value >> 1 ^ -(value & 1)
        size, stored, count = out[page, SIZE], out[page, STORED_SIZE], out[page, COUNT]
        if not (0 <= stored <= len(data) - at and 0 <= size < 2**31 and 0 <= count < 2**31):
            return -1
        if out[page, KIND] != (DICTIONARY if out[page, KIND] and not page else DATA):
            return -1
        out[page, START], out[page, STORED_START] = start, at
        at, page, start = at + stored, page + 1, start + size
    return page


@kernel
def _join_bodies(data: ndarray, headers: ndarray, snappy: bool, out: ndarray) -> int:
    """One stream of all pages. Returns its size, or -1.

    A Snappy block is its length and then elements that only look back, so blocks join under one length.
    """
    filled, total = 0, headers[-1, START] + headers[-1, SIZE]
    while snappy and (total or not filled):
        out[filled], total, filled = total & 127 | (128 if total > 127 else 0), total >> 7, filled + 1
    for page in range(len(headers)):
        at, rest, more = headers[page, STORED_START], headers[page, SIZE], snappy
        stop = at + headers[page, STORED_SIZE]
        while more:
            more = rest > 127
            if at == stop or data[at] != rest & 127 | (128 if more else 0):
                return -1
            at, rest = at + 1, rest >> 7
        for byte in range(np.uint64(stop - at)):
            out[np.uint64(filled) + byte] = data[np.uint64(at) + byte]
        filled += stop - at
    return filled


def _stored(data: ndarray, header: ndarray) -> memoryview:
    return data[header[STORED_START] :][: header[STORED_SIZE]].data


def _expanded(data: ndarray, headers: ndarray, compression: str, size: int) -> bytes:
    if compression == "GZIP":  # Arrow may stop after the first member of a stream
        return b"".join(pa.Codec(compression).decompress(_stored(data, one), one[SIZE]) for one in headers)
    joined = np.empty(len(data) + SLACK, np.uint8)
    if (filled := _join_bodies(data, headers, compression == "SNAPPY", joined)) < 0:
        raise Unusual
    if compression != "UNCOMPRESSED":
        return pa.Codec(compression).decompress(joined[:filled], size, asbytes=True)
    if (headers[:, SIZE] != headers[:, STORED_SIZE]).any():
        raise Unusual
    return joined[:filled].tobytes()


def read_pages(stream: pa.NativeFile, chunk: pq.ColumnChunkMetaData) -> Pages:
    """Only the first page may be a dictionary."""
    if chunk.compression not in CODECS or chunk.file_path:
        raise Unusual
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    data = np.frombuffer(stream.read_at(chunk.total_compressed_size, start), np.uint8)
    headers = np.empty((min(len(data) // SHORTEST_PAGE, MOST_PAGES) + 2, STORED_START + 1), np.int64)
    if (count := _read_headers(data, headers)) <= 0:
        raise Unusual
    headers = headers[:count]
    if (size := int(headers[-1, START] + headers[-1, SIZE])) > chunk.total_uncompressed_size:
        raise Unusual
    if any(zlib.crc32(_stored(data, one)) != one[CHECKSUM] % 2**32 for one in headers[headers[:, CHECKSUM] != ABSENT]):
        raise Unusual
    if len(plain := _expanded(data, headers, chunk.compression, size)) != size:
        raise Unusual
    return Pages(headers, np.frombuffer(plain + bytes(SLACK), np.uint8))


def section(data: ndarray, at: int, end: int) -> tuple[int, int]:
    """The start and stop of the bytes that follow their length."""
    stop = at + 4 + int.from_bytes(data[at : at + 4].tobytes(), "little")
    if stop > end:
        raise Unusual
    return at + 4, stop


def eights(data: ndarray) -> ndarray:
    """A view of the eight bytes from each byte on."""
    return np.ndarray(len(data) - 7, "<u8", data, strides=1)
