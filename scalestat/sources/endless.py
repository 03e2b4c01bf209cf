"""The dates `infinity` and `-infinity`. A filter can sort them, and nothing else can use them."""

import numpy as np
import pyarrow as pa

from scalestat.errors import DataError
from scalestat.sources.arrow import from_numpy, to_numpy, valid
from scalestat.sources.frame import Frame

# They are kept as this many days from 1970, which is the same moment in a date and in a timestamp.
ENDLESS_DAYS = 100_000_000
ENDLESS_MOMENT = ENDLESS_DAYS * 86_400_000_000
_IN_A_DAY = {"s": 86_400, "ms": 86_400_000, "us": 86_400_000_000}


def _bound(kind: pa.DataType) -> int | None:
    """None for nanoseconds, in which every number is an ordinary date."""
    if pa.types.is_timestamp(kind):
        return ENDLESS_DAYS * _IN_A_DAY[kind.unit] if kind.unit in _IN_A_DAY else None
    return ENDLESS_DAYS if kind == pa.date32() else None


def _reaches(values: np.ndarray, bound: int) -> bool:
    return len(values) > 0 and (values.max() >= bound or values.min() <= -bound)


def settled(name: str, array: pa.Array) -> pa.Array:
    """DuckDB stores infinity as the largest number of its width, in Parquet files too. That would wrap round."""
    if (bound := _bound(array.type)) is None or not _reaches(values := to_numpy(array), bound):
        return array
    largest = np.iinfo(values.dtype).max
    if np.any((values > bound) & (values < largest) | (values < -bound) & (values > -largest)):
        raise DataError(f"Column {name!r} holds a date over 270,000 years away. Correct it, or make it missing.")
    return from_numpy(np.clip(values, -bound, bound), valid(array)).view(array.type)


def finite(frame: Frame) -> Frame:
    """For the rows that have passed the filter."""
    for name, column in zip(frame.table.column_names, frame.table.columns, strict=True):
        if (bound := _bound(column.type)) is not None and _reaches(to_numpy(column), bound):
            raise DataError(
                f"Column {name!r} holds `infinity` or `-infinity`, which only `data.where` can use. Leave those rows "
                f'out, as with `{name} < date("9999-01-01")`, or replace them with a date or NULL.'
            )
    return frame
