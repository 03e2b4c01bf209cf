"""Records of bytes as the rows of a Spark frame.

A record has a key, by which it can be routed. It is cut into chunks, so that no Arrow batch and no array in the JVM is
large. Where the executors run on the driver's machine, a large record that is kept goes to a file instead, and its row
says where: Spark copies every byte several times on its way to Python, and a mapped file is not copied at all.
"""

import os
import secrets
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from scalestat.backends.packing import pack, unpack
from scalestat.backends.scratch import REMEDY
from scalestat.errors import ResourceError

# `place` orders the rows: the partition that wrote them is its upper half.
SCHEMA = pa.schema([("key", pa.int64()), ("place", pa.int64()), ("kind", pa.int8()), ("data", pa.binary())])
PART, LAST, FILED, SUMMARY = range(4)  # the kinds of row
CHUNK_BYTES = 64 << 10
BATCH_BYTES = 1 << 20

Keyed = Iterable[tuple[int, bytes]]
Row = tuple[int, int, Any]  # key, kind and data


class Summary(NamedTuple):
    """The last row of a kept partition, and all that the driver hears of it."""

    partition: int
    records: int
    size: int
    keys: tuple[int, int] | None  # the least and the greatest


def _filed(path: str, record: bytes) -> bytes:
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "ab") as file:
            start = file.tell()
            file.write(record)
    except OSError as error:
        raise ResourceError(f"Cannot write to {os.path.dirname(path)}: {error.strerror}. {REMEDY}") from None
    return pack((path, start, len(record)))


def rows_of(records: Keyed, folder: str | None = None) -> Iterator[Row]:
    path = folder and os.path.join(folder, secrets.token_hex(8))  # each attempt at a task has its own
    for key, record in records:
        if path and len(record) > CHUNK_BYTES:
            yield key, FILED, _filed(path, record)
            continue
        view = memoryview(record)
        for start in range(0, len(view), CHUNK_BYTES):
            yield key, PART if start + CHUNK_BYTES < len(view) else LAST, view[start : start + CHUNK_BYTES]


def kept_rows(records: Keyed, folder: str | None, partition: int) -> Iterator[Row]:
    keys, sizes = [], []

    def noted() -> Keyed:
        for key, record in records:
            keys.append(key)
            sizes.append(len(record))
            yield key, record

    yield from rows_of(noted(), folder)
    yield 0, SUMMARY, pack(Summary(partition, len(keys), sum(sizes), (min(keys), max(keys)) if keys else None))


def _batch(rows: list[Row], place: int) -> pa.RecordBatch:
    keys, kinds, chunks = zip(*rows, strict=True)
    ends = np.cumsum([0, *map(len, chunks)], dtype=np.int32)
    places = np.arange(place, place + len(rows), dtype=np.int64)
    buffers: list[Any] = [[np.array(keys, np.int64)], [places], [np.array(kinds, np.int8)], [ends, b"".join(chunks)]]
    columns = [
        pa.Array.from_buffers(field.type, len(rows), [None, *map(pa.py_buffer, own)])
        for field, own in zip(SCHEMA, buffers, strict=True)
    ]
    return pa.RecordBatch.from_arrays(columns, schema=SCHEMA)


def encoded(rows: Iterable[Row], partition: int) -> Iterator[pa.RecordBatch]:
    held, size, place = list[Row](), 0, partition << 32
    for row in rows:
        held.append(row)
        size += len(row[2])
        if size >= BATCH_BYTES:
            yield _batch(held, place)
            held, size, place = [], 0, place + len(held)
    if held:
        yield _batch(held, place)


def _cells(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        cells = (cell.as_buffer() for cell in batch.column("data"))
        yield from zip(batch.column("kind").to_pylist(), cells, strict=True)


def assembled(cells: Iterable[tuple[int, Any]]) -> Iterator[Any]:
    """The records, from the kind and the data of each row."""
    chunks = []
    for kind, data in cells:
        if kind == FILED:
            path, start, size = unpack(data)
            try:
                with pa.memory_map(path) as file:
                    file.seek(start)
                    record = file.read_buffer(size)
            except OSError as error:
                raise ResourceError(f"The spill file {path} could not be read back ({error}). Run again.") from None
            yield record
        elif kind != SUMMARY:
            chunks.append(data)
            if kind == LAST:
                record, chunks = b"".join(chunks), []
                yield record


def decoded(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return assembled(_cells(batches))
