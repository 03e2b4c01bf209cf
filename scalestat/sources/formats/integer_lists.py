"""Parquet lists of integers, as most writers store them. Arrow gets whatever is not plainly sound here.

It stays because a `set()` fit on 200 million rows takes a fifth less time with it.
"""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy import ndarray, uint64

from scalestat.engine.compile import kernel
from scalestat.sources.arrow import from_numpy
from scalestat.sources.formats import parquet_pages as paged
from scalestat.sources.formats.parquet_pages import PLAIN, PLAIN_DICTIONARY, RUNS, RUNS_DICTIONARY, Unusual

TYPES = {"INT32": pa.int32(), "INT64": pa.int64()}
LEVELS = np.arange(4, dtype=np.uint8)


@kernel
def _unpack(data: ndarray, eights: ndarray, at: int, stop: int, bits: int, table: ndarray, out: ndarray) -> bool:
    """Fill `out` from runs of one code and runs of packed codes. `eights` has the eight bytes from each byte on."""
    filled, mask, last, top = 0, uint64((1 << bits) - 1), uint64(len(table) - 1), uint64(0)
    while filled < len(out) and at < stop:
        head, shift = 0, 0
        while data[at] >= 128 and shift < 28:
            head, shift, at = head | (data[at] & 127) << shift, shift + 7, at + 1
        head, at = head | data[at] << shift, at + 1
        count = min((head >> 1) * (8 if head & 1 else 1), len(out) - filled)
        if at + ((count if head & 1 else 1) * bits + 7) // 8 > stop:
            return False
        if head & 1:
            for place in range(uint64(count)):
                bit = place * uint64(bits)
                code = eights[uint64(at) + (bit >> uint64(3))] >> (bit & uint64(7)) & mask
                out[uint64(filled) + place], top = table[min(code, last)], max(top, code)
            at += (head >> 1) * bits
        else:
            code = eights[at] & uint64((1 << (bits + 7) // 8 * 8) - 1)
            out[filled : filled + count], top = table[min(code, last)], max(top, code)
            at += (bits + 7) // 8
        filled += count
    return bool(filled == len(out) and top <= last)


@kernel
def _list_starts(data: ndarray, at: int, stop: int, entry: int, end: int, out: ndarray) -> int:
    """The same for repetition levels, whose zeros start the lists. Returns their number, or -1."""
    found = uint64(0)
    while entry < end and at < stop:
        head, shift = 0, 0
        while data[at] >= 128 and shift < 28:
            head, shift, at = head | (data[at] & 127) << shift, shift + 7, at + 1
        head, at = head | data[at] << shift, at + 1
        count = min((head >> 1) * (8 if head & 1 else 1), end - entry)
        if at + ((count + 7) // 8 if head & 1 else 1) > stop:
            return -1
        if head & 1:
            for place in range(uint64(count)):
                out[found] = entry + np.int64(place)
                found += uint64(~data[uint64(at) + (place >> uint64(3))]) >> (place & uint64(7)) & uint64(1)
        elif data[at] == 0:
            for step in range(count):
                out[found] = entry + step
                found += uint64(1)
        elif data[at] > 1:
            return -1
        entry, at = entry + count, at + (head >> 1 if head & 1 else 1)
    return int(np.int64(found)) if entry == end else -1


def _decode(stream: pa.NativeFile, chunk: pq.ColumnChunkMetaData, full: int) -> tuple[ndarray, ndarray, ndarray]:
    """Where each list starts among the entries, each entry's definition level, and the values of those at `full`."""
    dtype, size = np.dtype(chunk.physical_type.lower()).newbyteorder("<"), chunk.num_values
    starts, levels, values = np.empty(size + 1, np.int32), np.empty(size, np.uint8), np.empty(size, dtype)
    table, rows, entries, filled = values[:0], 0, 0, 0
    headers, data = paged.read_pages(stream, chunk)
    eights = paged.eights(data)
    for header in headers.tolist():
        count, encoding, end = header[paged.COUNT], header[paged.ENCODING], header[paged.START] + header[paged.SIZE]
        if entries + count > size:
            raise Unusual
        if header[paged.KIND] == paged.DICTIONARY:
            table = np.frombuffer(data[:end], dtype, count)
            continue
        own, repetitions = levels[entries : entries + count], paged.section(data, header[paged.START], end)
        begin, at = paged.section(data, repetitions[1], end)
        found = _list_starts(data, *repetitions, entries, entries + count, starts[rows:])
        sound = header[paged.DEFINITION_ENCODING] == header[paged.REPETITION_ENCODING] == RUNS and found >= 0
        if not (sound and _unpack(data, eights, begin, at, full.bit_length(), LEVELS[: full + 1], own)):
            raise Unusual
        out = values[filled : filled + np.count_nonzero(own == full)]
        if encoding == PLAIN:
            out[:] = np.frombuffer(data[at:end], dtype, len(out))
        elif len(out):
            sound = encoding in (PLAIN_DICTIONARY, RUNS_DICTIONARY) and len(table) > 0 and data[at] <= 32
            if not (sound and _unpack(data, eights, at + 1, end, int(data[at]), table, out)):
                raise Unusual
        rows, entries, filled = rows + found, entries + count, filled + len(out)
    if entries < size or not rows or starts[0]:
        raise Unusual
    starts[rows] = size
    return starts[: rows + 1], levels, values[:filled]


def read_lists(stream: pa.NativeFile, footer: pq.FileMetaData, group: int, field: pa.Field) -> pa.Array | None:
    """One column of a row group. None leaves it to Arrow."""
    chunks, schema = footer.row_group(group), footer.schema
    places = [place for place in range(len(schema)) if schema.column(place).path.startswith(f"{field.name}.")]
    if len(places) != 1:
        return None
    chunk, column, empty = chunks.column(places[0]), schema.column(places[0]), int(field.nullable)
    full = empty + 1 + field.type.value_field.nullable
    usual = (column.max_repetition_level, column.max_definition_level) == (1, full) and 0 < chunk.num_values < 2**27
    if not usual or TYPES.get(chunk.physical_type) != field.type.value_type:
        return None
    try:
        starts, levels, values = _decode(stream, chunk, full)
    except paged.DAMAGE:
        return None
    # An empty or a null list has one entry and no value. Null items are rare, and left to Arrow.
    gaps = np.flatnonzero(levels != full).astype(np.int32)
    rows = np.minimum(starts.searchsorted(gaps), len(starts) - 2)
    alone = (starts[rows] == gaps) & (starts[rows + 1] == gaps + 1) & (levels[gaps] <= empty)
    if len(starts) - 1 != chunks.num_rows or not alone.all():
        return None
    starts -= np.repeat(np.arange(len(rows) + 1, dtype=np.int32), np.diff(rows, prepend=-1, append=len(starts) - 1))
    null = np.zeros(chunks.num_rows, bool)
    null[rows] = levels[gaps] < empty
    mask = from_numpy(null) if null.any() else None
    return pa.ListArray.from_arrays(from_numpy(starts), from_numpy(values), field.type, mask=mask)
