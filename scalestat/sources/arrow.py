"""Between Arrow and NumPy by way of buffers.

`pa.array`, `pa.scalar`, `to_numpy`, and any compute function given a Python or NumPy value, import pandas. That
takes longer than a small fit, so use these in their place.
"""

import functools
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa


def one_chunk(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(array, pa.ChunkedArray):
        return array
    if array.num_chunks <= 1 or not len(array):  # a cast would leave no empty chunk to join
        return array.chunk(0) if array.num_chunks else pa.nulls(0, array.type)
    if pa.types.is_dictionary(array.type):  # the joined dictionary may outgrow narrow indices
        array = array.cast(pa.dictionary(pa.int32(), array.type.value_type, array.type.ordered))
    return pa.concat_arrays(array.chunks)


def compact(array: pa.Array) -> pa.Array:
    """A slice is copied, since it would keep its parent's whole buffers alive and pickle them too."""
    sliced = array.offset or array.get_total_buffer_size() > 1.2 * array.nbytes + 256
    return pa.concat_arrays([array]) if sliced else array


def in_one_buffer(arrays: Sequence[pa.Array]) -> list[pa.Array]:
    """Copies whose values share one allocation. Freeing many small ones leaves holes that no block would fit."""
    stored = [array.indices if pa.types.is_dictionary(array.type) else array for array in arrays]
    movable = [pa.types.is_primitive(array.type) and len(array) > 1024 and not array.offset for array in stored]
    sizes = [-(-len(one) * one.type.bit_width // 8) if move else 0 for one, move in zip(stored, movable, strict=True)]
    memory, start, copies = np.empty(sum(sizes) + 8 * len(sizes), np.uint8), 0, []
    for array, values, size in zip(arrays, stored, sizes, strict=True):
        if size:
            nulls, data = values.buffers()
            memory[start : start + size] = np.frombuffer(data, np.uint8, size)
            buffers = [nulls, pa.py_buffer(memory[start : start + size])]
            start += size + -size % 8
            if values is array:
                array = pa.Array.from_buffers(array.type, len(array), buffers, array.null_count)
            else:
                array = pa.DictionaryArray.from_buffers(
                    array.type, len(array), buffers, array.dictionary, array.null_count
                )
        copies.append(array)
    return copies


def _bits(buffer: pa.Buffer, offset: int, length: int) -> np.ndarray:
    packed = np.frombuffer(buffer, np.uint8)[offset // 8 : (offset + length + 7) // 8]
    return np.unpackbits(packed, bitorder="little")[offset % 8 : offset % 8 + length].view(bool)


def valid(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """True where the array is not null."""
    array = one_chunk(array)
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count == 0)
    return _bits(array.buffers()[0], array.offset, len(array))


@functools.cache
def _dtype(kind: pa.DataType) -> np.dtype:
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if not pa.types.is_primitive(kind):
        raise TypeError(f"{kind} has no NumPy view")
    letter = "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    return np.dtype(f"{letter}{kind.bit_width // 8}")


def to_numpy(array: pa.Array | pa.ChunkedArray, fill: Any = None) -> np.ndarray:
    """Numbers, booleans, a dictionary's indices, or dates as their integers: a read-only view if there are no nulls.

    Nulls become `fill`: by default NaN among floats, and 0 elsewhere (see `valid`).
    """
    array = one_chunk(array)
    if pa.types.is_dictionary(array.type):
        array = array.indices
    dtype = _dtype(array.type)
    if len(array) == 0:
        return np.empty(0, dtype)
    if dtype.kind == "b":
        values = _bits(array.buffers()[1], array.offset, len(array))
    else:
        values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
        values.flags.writeable = False
    if array.null_count:
        default = np.nan if dtype.kind == "f" else dtype.type(0)
        return np.where(valid(array), values, default if fill is None else fill)
    return values


def _bitmap(flags: np.ndarray | None) -> pa.Buffer | None:
    return None if flags is None else pa.py_buffer(np.packbits(flags, bitorder="little"))


def from_numpy(values: np.ndarray, present: np.ndarray | None = None) -> pa.Array:
    """A vector of numbers, booleans or datetime64, sharing its memory. It is null where `present` is false."""
    values = np.ascontiguousarray(values)
    data = _bitmap(values) if values.dtype.kind == "b" else pa.py_buffer(values.view(np.uint8))
    nulls = None if present is None or present.all() else _bitmap(present)
    if values.dtype == "datetime64[D]":
        return from_numpy(values.view(np.int64).astype(np.int32), present).view(pa.date32())
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [nulls, data])


def from_strings(texts: Sequence[str | None]) -> pa.Array:
    encoded = [(text or "").encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)]).astype(np.int32)
    nulls = _bitmap(np.array([text is not None for text in texts], bool)) if None in texts else None
    return pa.Array.from_buffers(
        pa.string(), len(texts), [nulls, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    )


def composed(words: pa.Array) -> pa.Array:
    """Strings in Unicode's normal form C, where ü is one character however it was typed."""
    letters = bytes(words.buffers()[2] or b"")
    if letters.isascii() or unicodedata.is_normalized("NFC", letters.decode(errors="replace")):
        return words
    return from_strings([word and unicodedata.normalize("NFC", word) for word in words.to_pylist()])


def scalar(value: str | float | bool) -> pa.Scalar:
    return (from_strings([value]) if isinstance(value, str) else from_numpy(np.array([value])))[0]


def narrowest(low: int, high: int) -> type[np.signedinteger]:
    """The narrowest signed integer type that holds both."""
    for bits, kind in ((7, np.int8), (15, np.int16), (31, np.int32)):
        if -(1 << bits) <= low and high < 1 << bits:
            return kind
    return np.int64


def from_codes(codes: np.ndarray, words: pa.Array, present: np.ndarray | None = None) -> pa.DictionaryArray:
    """Text from positions in `words`, with the narrowest indices."""
    indices = from_numpy(codes.astype(narrowest(0, len(words))), present)
    return pa.DictionaryArray.from_arrays(indices, words, safe=False)


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())


def is_list(kind: pa.DataType) -> bool:
    plain = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return isinstance(kind, plain | pa.ListViewType | pa.LargeListViewType)
