"""A Delta table. deltalake reads its log and its deletion vectors, and Arrow its files.

deltalake's own engine gives one stream, whose order changes from run to run where there are deletion vectors.
"""

import os
import re
from collections.abc import Iterator
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from scalestat.errors import DataError, SpecError, listing
from scalestat.sources.arrow import to_numpy
from scalestat.sources.files import local_path
from scalestat.sources.lakes.delta_files import Column, DataFile, scan
from scalestat.sources.lakes.snapshot import Scan, Snapshot
from scalestat.sources.lakes.table_files import TableFiles

# A table with any other feature might be read wrongly, whether or not the library objects.
READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("variantType", "variantType-preview"),
}
_ABSOLUTE = re.compile(r"[a-zA-Z][a-zA-Z0-9+]+:/")  # as a shallow clone names the files of its origin


class DeltaSource(Snapshot):
    format, title, package = "delta", "Delta", "deltalake"

    def _open(self, version: int | None) -> list[str]:
        from deltalake import DeltaTable

        given = self.access.delta_options() if self.access else {}
        options = {key: value for key, value in given.items() if value} or None
        table = DeltaTable(self.location, storage_options=options)
        if version is not None and version != table.version():
            if not 0 <= version < table.version():
                raise SpecError(f"`data.version` is {version}, but {self.name} has versions 0 to {table.version()}.")
            table = DeltaTable(self.location, version, options)
        if unknown := sorted(set(table.protocol().reader_features or ()) - READER_FEATURES):
            raise DataError(
                f"The Delta table {self.name} uses {listing(unknown)}, which cannot be read here. Read it with "
                "`data.table` on Spark, or export it."
            )
        added = pa.table(table.get_add_actions())
        self._files = list(self._data_files(table, added)) if len(added) else []
        self._columns = {column.name: column for column in _columns(table)}
        self.version, self.identity, self.file_count = table.version(), str(table.metadata().id), len(added)
        self.size_bytes = sum(added["size_bytes"].to_pylist()) if len(added) else 0
        self.estimated_rows = sum(file.rows for file in self._files)
        return list(self._columns)

    def _data_files(self, table: Any, added: pa.Table) -> Iterator[DataFile]:
        """In the order of their names, so that a rerun gives the same bits."""
        paths, sizes, counts = (added[name].to_pylist() for name in ("path", "size_bytes", "num_records"))
        has_vector = added["deletion_vector"].is_valid().to_pylist() if "deletion_vector" in added.schema.names else []
        vectors, files = _deletion_vectors(table) if any(has_vector) else {}, TableFiles(self.access)
        keys = table.metadata().partition_columns
        for place in sorted(range(len(paths)), key=paths.__getitem__):
            path = paths[place]
            deleted = vectors.pop(unquote(path if _ABSOLUTE.match(path) else table.table_uri + path), None)
            partition = {key: added["partition"][place][key] for key in keys}
            rows = counts[place] or sizes[place] // 32
            yield DataFile(*files.locate(self._location_of(path)), rows, partition, deleted)
        if vectors:
            raise ValueError("a deletion vector belongs to none of its files")

    def _location_of(self, path: str) -> str:
        if _ABSOLUTE.match(path):
            return local_path(path) if path.startswith("file:") else unquote(path)
        return f"{self.location}/{unquote(path)}" if self.access else os.path.join(self.location, unquote(path))

    def _scans(self, stored: list[str]) -> list[Scan]:
        runs: list[list[DataFile]] = []  # small files are read together
        rows = 0
        for file in self._files:
            if not runs or rows + file.rows > self._block_rows:
                runs.append([])
                rows = 0
            runs[-1].append(file)
            rows += file.rows
        return [partial(scan, run, [self._columns[name] for name in stored], self._block_rows) for run in runs]


def _columns(table: Any) -> Iterator[Column]:
    protocol = table.protocol()
    may_map = protocol.min_reader_version == 2 or "columnMapping" in (protocol.reader_features or ())
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() if may_map else "none"
    for field, kind in zip(table.schema().fields, pa.schema(table.schema().to_arrow()).types, strict=True):
        physical = field.name if mode == "none" else field.metadata["delta.columnMapping.physicalName"]
        yield Column(field.name, kind, physical, field.metadata["delta.columnMapping.id"] if mode == "id" else None)


def _deletion_vectors(table: Any) -> dict[str, np.ndarray]:
    """By the file's URL: a bit for each row, set if it is deleted."""
    batches = map(pa.record_batch, table.deletion_vectors())
    pairs = (pair for batch in batches for pair in zip(batch["filepath"], batch["selection_vector"], strict=True))
    return {unquote(path.as_py()): np.packbits(~to_numpy(kept.values)) for path, kept in pairs}
