"""The pages of one Parquet column chunk, as the format's specification lays them out."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DATA, DICTIONARY = 0, 2
# The numbers of a page header's fields, then of those in the header of its kind.
KIND, SIZE, STORED_SIZE, CHECKSUM, OF_DATA, OF_DICTIONARY = 1, 2, 3, 4, 5, 7
COUNT, ENCODING, DEFINITION_ENCODING, REPETITION_ENCODING = 1, 2, 3, 4
CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP")
SLACK = 16


class Unusual(Exception):
    """Either a part of the format that is not read here, or damage. Arrow's reader will tell which."""


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value, at = value | (data[at] & 127) << shift, at + 1
        if data[at - 1] < 128:
            return value, at
    raise Unusual


def _struct(data: bytes, at: int) -> tuple[dict[int, Any], int]:
    """The integers and structs of a struct in Thrift's compact protocol, by their numbers, and where it ends."""
    fields, number = dict[int, Any](), 0
    while data[at]:
        step, kind, at = data[at] >> 4, data[at] & 15, at + 1
        number += step
        if not step or kind not in (1, 2, 5, 6, 8, 12):  # true, false, i32, i64, bytes, struct
            raise Unusual
        if kind == 12:
            fields[number], at = _struct(data, at)
        elif kind > 2:
            value, at = _varint(data, at)
            fields[number], at = value >> 1 ^ -(value & 1), at + value * (kind == 8)
    return fields, at + 1


def pages(stream: pa.NativeFile, chunk: pq.ColumnChunkMetaData) -> Iterator[tuple[int, dict[int, Any], np.ndarray]]:
    """Each page's kind, the header of that kind, and its bytes, after which come `SLACK` more."""
    if chunk.compression not in CODECS or chunk.file_path:
        raise Unusual
    codec = None if chunk.compression == CODECS[0] else pa.Codec(chunk.compression)
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    data, at = stream.read_at(chunk.total_compressed_size, start), 0
    while at < len(data):
        header, at = _struct(data, at)
        if header[KIND] not in (DATA, DICTIONARY) or not 0 <= header[STORED_SIZE] <= len(data) - at:
            raise Unusual
        body, at = memoryview(data)[at : at + header[STORED_SIZE]], at + header[STORED_SIZE]
        if CHECKSUM in header and zlib.crc32(body) != header[CHECKSUM] % 2**32:
            raise Unusual
        if not 0 <= header[SIZE] <= chunk.total_uncompressed_size:
            raise Unusual
        plain = np.frombuffer(codec.decompress(body, header[SIZE]) if codec else body, np.uint8)
        own = header[OF_DATA if header[KIND] == DATA else OF_DICTIONARY]
        yield header[KIND], own, np.concatenate([plain, np.zeros(SLACK, np.uint8)])
