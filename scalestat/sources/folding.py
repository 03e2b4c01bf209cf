"""Frames as they are cached: two-level text in bits, and all columns in one allocation."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from scalestat.sources.arrow import compact, from_numpy, from_strings, in_one_buffer, one_chunk, to_numpy, valid
from scalestat.sources.frame import Frame

FEWEST_ROWS = 16_384  # shorter frames save too little to repay the calls
_dictionary = functools.lru_cache(maxsize=1024)(from_strings)


@dataclass(frozen=True)
class Folded:
    frame: Frame
    words: dict[int, tuple[str, ...]]  # by the place of a column of bits: what 0 and 1 stand for


def _present(array: pa.Array) -> np.ndarray | None:
    return valid(array) if array.null_count else None


def folded(frame: Frame) -> Folded:
    table, words = frame.table, {}
    if not table.num_columns:
        return Folded(frame, {})
    arrays = [one_chunk(column) for column in table.columns]
    for place, array in enumerate(arrays) if table.num_rows >= FEWEST_ROWS else ():
        if array.type == pa.dictionary(pa.int8(), pa.string()) and len(array.dictionary) <= 2:
            words[place] = tuple(array.dictionary.to_pylist())
            arrays[place] = from_numpy(to_numpy(array).view(bool), _present(array))
    table = pa.Table.from_arrays(in_one_buffer([*map(compact, arrays)]), table.column_names)
    return Folded(replace(frame, table=table), words)


def unfolded(stored: Folded) -> Frame:
    if not stored.words:
        return stored.frame
    table = stored.frame.table
    columns = table.columns
    for place, words in stored.words.items():
        bits = one_chunk(columns[place])
        codes = from_numpy(to_numpy(bits).view(np.int8), _present(bits))
        columns[place] = pa.DictionaryArray.from_arrays(codes, _dictionary(words), safe=False)
    return replace(stored.frame, table=pa.Table.from_arrays(columns, table.column_names))
