"""Runs of rows in Arrow batches."""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa


def runs(batch: pa.RecordBatch, columns: int) -> Iterator[tuple[tuple[Any, ...], pa.RecordBatch]]:
    """Runs of rows that agree in the first `columns` columns, with those values. Equal rows are always neighbours."""

    def values(row: int) -> tuple[Any, ...]:
        return tuple(batch.column(column)[row].as_py() for column in range(columns))

    start = 0
    while start < batch.num_rows:
        here = values(start)
        stop = bisect.bisect(range(batch.num_rows), False, start, key=lambda row: values(row) != here)  # noqa: B023
        yield here, batch.slice(start, stop - start).select(range(columns, batch.num_columns))
        start = stop


def grouped(batches: Iterable[pa.RecordBatch], columns: int) -> Iterator[tuple[Any, Iterator[pa.RecordBatch]]]:
    found = (run for batch in batches for run in runs(batch, columns))
    for values, group in itertools.groupby(found, lambda run: run[0]):
        yield values, (batch for _, batch in group)
