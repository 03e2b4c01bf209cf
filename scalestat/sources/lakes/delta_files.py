"""One data file of a Delta table, read as the table's log says. Any process can do it, without deltalake."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from scalestat.sources.arrow import from_numpy


@dataclass(frozen=True)
class Column:
    name: str
    type: pa.DataType
    physical: str  # its name in the files
    id: int | None  # if the table's columns go by their ids

    def among(self, stored: pa.Schema) -> str | None:
        """Its name in a file. None if the file is older than the column."""
        if self.id is None:
            alike = (name for name in stored.names if name.lower() == self.physical.lower())
            return self.physical if self.physical in stored.names else next(alike, None)
        names = {(field.metadata or {}).get(b"PARQUET:field_id"): field.name for field in stored}
        if None in names and len(names) == 1:
            raise ValueError("its columns go by their ids, and a file has none")
        return names.get(str(self.id).encode())


@dataclass(frozen=True)
class DataFile:
    store: fs.FileSystem
    path: str
    rows: int  # an estimate
    partition: Mapping[str, pa.Scalar]
    deleted: np.ndarray | None  # a bit for each row, up to the last deleted one at least

    def batches(self, columns: Sequence[Column], size: int) -> Iterator[pa.RecordBatch]:
        with self.store.open_input_file(self.path) as stream:
            reader = pq.ParquetFile(
                stream, coerce_int96_timestamp_unit="us", buffer_size=1 << 20, page_checksum_verification=True
            )
            stored = reader.schema_arrow
            names = {one.name: one.among(stored) for one in columns if one.name not in self.partition}
            wanted, start = [name for name in names.values() if name is not None], 0
            for batch in reader.iter_batches(size, columns=wanted or stored.names[:1], use_threads=False):
                arrays = {one.name: self._cells(one, batch, names.get(one.name)) for one in columns}
                yield self._without_deleted(pa.record_batch(arrays), start)
                start += len(batch)

    def _cells(self, column: Column, batch: pa.RecordBatch, name: str | None) -> pa.Array:
        if column.name in self.partition:
            return pa.repeat(self.partition[column.name], len(batch)).cast(column.type)
        if name is None:
            return pa.nulls(len(batch), column.type)
        return batch.column(name).cast(column.type, safe=not pa.types.is_timestamp(column.type))

    def _without_deleted(self, batch: pa.RecordBatch, start: int) -> pa.RecordBatch:
        if self.deleted is None or start >= 8 * len(self.deleted):
            return batch
        gone = np.unpackbits(self.deleted[start // 8 :], count=start % 8 + len(batch))[start % 8 :]  # padded with 0
        return batch.filter(from_numpy(gone == 0))


def scan(files: Sequence[DataFile], columns: Sequence[Column], size: int) -> Iterator[pa.RecordBatch]:
    for file in files:
        yield from file.batches(columns, size)
