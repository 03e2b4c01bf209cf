"""An Iceberg table, from one of its metadata files, through pyiceberg."""

import os
from collections.abc import Sequence
from functools import partial

from scalestat.errors import DataError, SpecError, listing
from scalestat.sources.lakes.finding import ICEBERG_METADATA
from scalestat.sources.lakes.snapshot import Scan, Snapshot
from scalestat.sources.lakes.table_files import TableFiles


class IcebergSource(Snapshot):
    format, title, package = "iceberg", "Iceberg", "pyiceberg"

    def _open(self, version: int | None) -> list[str]:
        from pyiceberg.serializers import FromInputFile
        from pyiceberg.table import DataScan

        from scalestat.sources.lakes.iceberg_io import TableIO

        # Not StaticTable, which would let the file's own properties choose the server and the code that reads it.
        self._io = TableIO(TableFiles(self.access))
        self._metadata = metadata = FromInputFile.table_metadata(self._io.new_input(self.location))
        if version is not None and metadata.snapshot_by_id(version) is None:
            known = [str(snapshot.snapshot_id) for snapshot in reversed(metadata.snapshots)]
            raise SpecError(f"`data.version` is {version}, but the snapshots of {self.name} are {listing(known, 5)}.")
        self._is_pinned = version is not None
        self.version = metadata.current_snapshot_id if version is None else version
        # An earlier snapshot has the columns of its time; the current one has today's, pinned or not.
        scan = DataScan(metadata, self._io, snapshot_id=None if version == metadata.current_snapshot_id else version)
        self._schema = scan.projection()
        try:
            self._tasks = sorted(scan.plan_files(), key=lambda task: task.file.file_path)
        except ValueError as error:
            if "equality deletes" not in str(error):
                raise
            raise DataError(
                f"The Iceberg table {self.name} has equality deletes, which cannot be applied here. Compact it with "
                "`rewrite_data_files`, or read it with `data.table` on Spark."
            ) from None
        self.identity, self.file_count = str(metadata.table_uuid), len(self._tasks)
        self.size_bytes = sum(task.file.file_size_in_bytes for task in self._tasks)
        self.estimated_rows = sum(task.file.record_count for task in self._tasks)
        return [field.name for field in self._schema.fields]

    def _scans(self, stored: list[str]) -> list[Scan]:
        from pyiceberg.expressions import AlwaysTrue
        from pyiceberg.io.pyarrow import ArrowScan

        without_history = self._metadata.model_copy(update={"snapshots": [], "snapshot_log": [], "metadata_log": []})
        scan = ArrowScan(without_history, self._io, self._schema.select(*stored), AlwaysTrue())
        return [partial(scan.to_record_batches, [task]) for task in self._tasks]  # it holds all that it is given

    def notes(self, columns: Sequence[str]) -> list[str]:
        folder, own = os.path.split(self.location)
        if self.access or self._is_pinned or _number(own) < 0 or not os.access(folder, os.R_OK):
            return []
        latest = max(os.listdir(folder), key=_number)
        if _number(latest) == _number(own):
            return []
        return [f"The table has a later metadata file, {latest}, so these may not be its current rows."]


def _number(name: str) -> int:
    found = ICEBERG_METADATA.fullmatch(name)
    return int(found[1] or found[2]) if found else -1
