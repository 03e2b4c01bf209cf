"""A Delta table, through deltalake's own engine, which applies deletion vectors and column mapping."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from scalestat.errors import DataError, SpecError, listing
from scalestat.sources.lakes.snapshot import Scan, Snapshot

# A table with any other feature might be read wrongly, whether or not the library objects.
READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("variantType", "variantType-preview"),
}
ONE_ORDER = {"datafusion.execution.target_partitions": "1"}  # so that a rerun gives the same bits


class _Loaded:
    """One version of a table. Another process reads the log for itself."""

    def __init__(self, location: str, version: int, options: dict[str, str] | None, table: Any = None) -> None:
        self._arguments, self._table = (location, version, options), table

    def __reduce__(self) -> tuple[Any, ...]:
        return _Loaded, self._arguments

    def scan(self, stored: list[str]) -> Iterator[pa.RecordBatch]:
        from deltalake import DeltaTable, QueryBuilder

        table = DeltaTable(*self._arguments) if self._table is None else self._table
        quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in stored)
        for batch in QueryBuilder(ONE_ORDER).register("snapshot", table).execute(f"SELECT {quoted} FROM snapshot"):
            yield _without_views(pa.record_batch(batch))


class DeltaSource(Snapshot):
    format, title, package = "delta", "Delta", "deltalake"

    def _open(self, version: int | None) -> list[str]:
        from deltalake import DeltaTable

        options = self.access.delta_options() if self.access else {}
        self._options = {key: value for key, value in options.items() if value} or None
        table = DeltaTable(self.location, storage_options=self._options)
        if version is not None and version != table.version():
            if not 0 <= version < table.version():
                raise SpecError(f"`data.version` is {version}, but {self.name} has versions 0 to {table.version()}.")
            table = DeltaTable(self.location, version, self._options)
        if unknown := sorted(set(table.protocol().reader_features or ()) - READER_FEATURES):
            raise DataError(
                f"The Delta table {self.name} uses {listing(unknown)}, which cannot be read here. Read it with "
                "`data.table` on Spark, or export it."
            )
        files = pa.table(table.get_add_actions())
        sizes: list[int] = files["size_bytes"].to_pylist() if len(files) else []
        counts: list[int | None] = files["num_records"].to_pylist() if len(files) else []
        self.version, self.identity, self.file_count = table.version(), str(table.metadata().id), len(sizes)
        self.size_bytes = sum(sizes)
        self._loaded = _Loaded(self.location, table.version(), self._options, table)
        self.estimated_rows = sum(count or size // 32 for size, count in zip(sizes, counts, strict=True))
        return [field.name for field in table.schema().fields]

    def _scans(self, stored: list[str]) -> list[Scan]:
        return [partial(self._loaded.scan, stored)] if self.file_count else []


def _without_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Few of Arrow's kernels take the engine's string views."""
    return batch.cast(pa.schema(field.with_type(_plain_type(field.type)) for field in batch.schema))


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):  # a partition column, which is no category for that
        return _plain_type(kind.value_type)
    if pa.types.is_list(kind):
        return pa.list_(_plain_type(kind.value_type))
    return {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}.get(kind, kind)
