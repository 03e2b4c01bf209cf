"""The Spark backend: who reads which input, and into how many partitions."""

import math
import re
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scalestat.backends.base import Backend, is_spark_frame
from scalestat.backends.limits import memory_budget, usable_cores
from scalestat.backends.native import BlasThreads
from scalestat.backends.scratch import Scratch, spill_folder
from scalestat.backends.spark import executors, handing, tasks
from scalestat.backends.spark.files import plan_scans, read_scans
from scalestat.backends.spark.frames import SparkFrameSource, open_table, to_table
from scalestat.backends.spark.hadoop import HadoopFile, list_url
from scalestat.backends.spark.plans import Plan
from scalestat.backends.spark.store import SparkStore
from scalestat.errors import ResourceError, SpecError
from scalestat.sources.files import is_url
from scalestat.sources.joined import FileSource
from scalestat.sources.lakes.snapshot import Snapshot
from scalestat.sources.opening import open_path
from scalestat.sources.source import RawBatch, Source, refuse_options
from scalestat.spec.schema import Spark, Spec
from scalestat.spec.sections.data import Data

if TYPE_CHECKING:
    from scalestat.backends.spark.cluster import Cluster

FEWEST_ROWS, MOST_ROWS = 200_000, 4_000_000  # in a partition: a task has a fixed cost, and a partition is held whole
MOST_BYTES = 512 << 20
SMALL_BYTES = 256 << 20
ARROW_URL = re.compile(r"(?i)(s3|gs|gcs|abfss?|az)://")


class SparkBackend(Backend):
    name = "spark"

    def __init__(self, spec: Spec, base: Path) -> None:
        self.memory = memory_budget(spec.memory)
        self.notes = []
        self.reserved, self.has_large_sums = 0, False
        self._settings = spec.spark or Spark.model_validate({})
        self._frame: object | None = None
        self._threads, self._block_rows = spec.threads or usable_cores(), spec.block_rows
        self._input_bytes: int | None = None  # not yet known, where Spark itself is needed to open the input
        self._cores = self._most_cores = self._partitions = 0
        self._reachable: dict[Source, bool] = {}
        self._sets_resources = spec.threads or spec.memory or spec.spill
        self._resources = ExitStack()
        self._scratch = self._resources.enter_context(closing(Scratch(spill_folder(spec, base))))
        self._resources.enter_context(BlasThreads(self._threads).managed())

    @cached_property
    def cluster(self) -> "Cluster":
        """Started on first use, so that a wrong column costs no JVM."""
        from scalestat.backends.spark.cluster import Cluster

        cluster = Cluster(self._settings, self._frame, self._threads, self.memory, self._input_bytes, self._scratch)
        self._resources.enter_context(closing(cluster))
        with cluster.guarded():
            self._cores = executors.prepare(cluster)
            self._most_cores = executors.most_cores(cluster, self._cores)
        if self._sets_resources and (cluster.has_executors or not cluster.link.is_ours):
            self.note("`threads`, `memory` and `spill` apply to the driver only; Spark's settings size its executors.")
        return cluster

    @property
    def is_small(self) -> bool:
        """Whether one task can hold all of the input."""
        return self._input_bytes is not None and self._input_bytes < SMALL_BYTES

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def open_source(self, data: Data, base: Path, block_rows: int, frame: object | None = None) -> Source:
        self._block_rows = block_rows
        source: Source
        if is_spark_frame(frame):
            if data.path or data.query or data.table:
                raise SpecError("A frame was given as the data, so remove `data.path`, `data.query` and `data.table`.")
            refuse_options(data, "a Spark frame")
            self._frame = frame
            source = SparkFrameSource(self.cluster, frame, "the Spark frame", {"frame": "spark"})
        elif frame is None and data.table is not None:
            refuse_options(data, "a table")
            source = open_table(self.cluster, data.table)
        elif frame is None and data.path:
            source = self._open_path(data, base)
        else:
            source = super().open_source(data, base, block_rows, frame)
        self._input_bytes = max(source.size_bytes, 32 * source.estimated_rows)
        return source

    def _open_path(self, data: Data, base: Path) -> Source:
        """Arrow's own file systems come first, unless the spec sets up Spark's. Spark may have keys that it lacks."""
        urls = [path for path in data.path or () if is_url(path)]
        is_set_up = any(re.match(r"(spark\.hadoop\.)?fs\.", key) for key in self._settings.conf)
        through_spark = partial(open_path, data, base, self._block_rows, lambda url: list_url(self.cluster, url))
        if not urls or is_set_up or not all(map(ARROW_URL.match, urls)):
            return through_spark()
        try:
            return open_path(data, base, self._block_rows)
        except (SpecError, ResourceError):
            with suppress(SpecError, ResourceError):
                return through_spark()
            raise

    def _partitions_for(self, source: Source) -> int:
        """Whole waves of tasks, and one task for small data."""
        cores, rows = self._most_cores, source.estimated_rows
        needed = math.ceil(max(rows / MOST_ROWS, source.size_bytes / MOST_BYTES, 1))
        waves = math.ceil(needed / cores)
        return self._settings.partitions or (
            waves * cores if waves > 1 else min(max(rows // FEWEST_ROWS, needed), cores)
        )

    def read(self, source: Source, columns: Sequence[str]) -> SparkStore[RawBatch]:
        with self.cluster.guarded():
            self._partitions = wanted = self._partitions_for(source)
            plan, load = self._rows(source, columns, wanted)
            return SparkStore(self, plan, wanted, load, is_input=True)

    def _rows(self, source: Source, columns: Sequence[str], wanted: int) -> tuple[Plan, tasks.Load]:
        cluster = self.cluster
        if isinstance(source, SparkFrameSource):
            return source.rows(columns, self._block_rows)
        needs_spark = any(isinstance(file, HadoopFile) for file in source.files)
        if needs_spark and isinstance(source, FileSource):
            scans = plan_scans(source, columns, self._block_rows, wanted)
            if scans and (found := read_scans(cluster, source, scans, wanted)):
                return found
        pieces = source.pieces(columns)
        partitions = max(min(wanted, len(pieces)), 1)
        can_travel = isinstance(source, FileSource | Snapshot) and not needs_spark
        if can_travel and (load := handing.shared_pieces(pieces, partitions)):
            if source not in self._reachable:
                self._reachable[source] = not pieces or handing.can_read(cluster, source, pieces[0])
            if self._reachable[source]:
                return cluster.slots(partitions), load
        self.note(f"The executors cannot read {source.name} themselves, so it was read on the driver and handed over.")
        return handing.handed(cluster, (batch for piece in pieces for batch in piece.read()), wanted)

    def store(self, items: Sequence[Any], partitions: int = 1) -> SparkStore[Any]:
        with self.cluster.guarded():
            plan, load = handing.handed(self.cluster, items, partitions)
            self._partitions = partitions
            return SparkStore(self, plan, partitions, load).cache()

    def to_arrow(self, frame: Any) -> Any:
        """All of a Spark frame, on the driver."""
        self._frame = frame
        return frame.toArrow() if hasattr(type(frame), "toArrow") else to_table(self.cluster, frame)

    def reserve(self, size: int) -> None:
        self.reserved = size

    def details(self) -> dict[str, Any]:
        if "cluster" not in vars(self):
            return {}
        cluster = self.cluster
        found = {"master": cluster.link.master, "version": cluster.version, "cores": self._cores}
        traffic = {"bytes_sent": cluster.bytes_sent, "bytes_received": cluster.bytes_received}
        traffic["most_bytes_cached"] = cluster.most_cached
        return {**found, "partitions": self._partitions, "passes": cluster.passes, **traffic}

    def close(self) -> None:
        self._resources.close()
