"""A Spark frame as Arrow batches, which reach a task's Python function in one crossing from the JVM."""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa


def arrow_records(frame: Any) -> tuple[Any, pa.Schema]:
    """A Java RDD of serialised batches, and their schema. `mapInArrow` would cross twice more to give an RDD."""
    from pyspark.sql.pandas.types import to_arrow_schema

    large = frame.sparkSession.conf.get("spark.sql.execution.arrow.useLargeVarTypes", "false").lower() == "true"
    return frame._jdf.toArrowBatchRdd().toJavaRDD(), to_arrow_schema(frame.schema, prefers_large_types=large)


def decoded(schema: pa.Schema, records: Iterable[bytes]) -> Iterator[pa.RecordBatch]:
    batches = (pa.ipc.read_record_batch(pa.py_buffer(record), schema) for record in records)
    return (batch for batch in batches if batch.num_rows)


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
