"""A Spark frame, or a table of Spark's catalog, as a source."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from scalestat.backends.packing import pack, unpack
from scalestat.backends.spark import records
from scalestat.backends.spark.plans import Plan
from scalestat.backends.spark.tasks import Batches, Load, Positioned
from scalestat.errors import DataError, SpecError
from scalestat.sources.formats.reader import column_names, regrouped
from scalestat.sources.frame import Origin
from scalestat.sources.source import Piece, RawBatch, Source

if TYPE_CHECKING:
    from scalestat.backends.spark.cluster import Cluster

HEAD_ROWS = 2048


def open_table(cluster: "Cluster", name: str) -> "SparkFrameSource":
    from pyspark.errors import AnalysisException

    with cluster.guarded():
        try:
            frame = cluster.session.table(name)  # parsed as a name, never as a query
            cluster.call(lambda: frame.schema)  # Spark Connect looks only now
        except AnalysisException as error:
            cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
            raise SpecError(
                f"`data.table` is {name!r}, which Spark cannot open: {cause}. Check the name. For a Hive metastore, "
                "set `spark.sql.catalogImplementation: hive` in `spark.conf`."
            ) from None
    return SparkFrameSource(cluster, frame, f"the table {name}", {"table": name})


def _whole(_: int, batches: Batches) -> records.Keyed:
    return enumerate(pack(pa.Table.from_batches([batch])) for batch in batches)


def to_table(cluster: "Cluster", frame: Any) -> pa.Table:
    """Spark 3.5 has no `toArrow`, and its `toPandas` rounds large whole numbers."""
    with cluster.guarded():
        names = [f"c{place}" for place in range(len(frame.columns))]
        plan = cluster.mapped(Plan(frame.toDF(*names), None, is_foreign=True), _whole)
        tables = [unpack(record) for record in cluster.collect(plan)]
        return pa.concat_tables(tables or [pa.table(dict.fromkeys(names, pa.nulls(0)))]).rename_columns(frame.columns)


def _load(columns: list[str], name: str, block_rows: int, index: int, batches: Batches) -> Positioned:
    for batch in regrouped(batches, f"{name}, partition {index}", block_rows):
        yield (index,), RawBatch(batch.table.rename_columns(columns), batch.origin)


def _first_rows(_: int, batches: Batches) -> Iterator[records.Row]:
    """As one row, however long."""
    for batch in itertools.islice((batch for batch in batches if batch.num_rows), 1):
        yield 0, records.LAST, pack(pa.Table.from_batches([batch.slice(0, HEAD_ROWS)]))


class SparkFrameSource(Source):
    def __init__(self, cluster: "Cluster", frame: Any, name: str, identity: dict[str, Any]) -> None:
        self._cluster, self._identity, self.name, self.format = cluster, identity, name, "spark"
        with cluster.guarded():
            if frame.isStreaming:
                raise SpecError("A streaming Spark frame has no end to fit on. Pass one from `spark.read`.")
            self.columns = tuple(column_names(frame.columns, name))
            # By position from here on, so that no user's name is parsed by Spark.
            self._frame = frame.toDF(*(f"c{place}" for place in range(len(self.columns))))
        # Spark's own estimate of a join is the product of its sides.
        self.estimated_rows = cluster.optimised(frame.count)
        self.size_bytes = self.estimated_rows * (4 * len(self.columns) + 4)

    def _select(self, columns: Sequence[str]) -> Plan:
        chosen = []
        for name in columns:
            field = self._frame.schema[self.columns.index(name)]
            column, kind = self._frame[field.name], field.dataType.simpleString()
            if re.match(r"(array<)?(map|struct|variant|interval|udt|vector|matrix)|array<(array|time)", kind):
                raise DataError(f"Column {name!r} of {self.name} is of type {kind}. Turn it into plain columns first.")
            chosen.append(column.cast("timestamp_ntz") if kind == "timestamp" else column)  # the clock that Spark shows
        named = (column.alias(f"c{place}") for place, column in enumerate(chosen))
        return Plan(self._frame.select(*named), None, is_foreign=True)

    def rows(self, columns: Sequence[str], block_rows: int) -> tuple[Plan, Load]:
        return self._select(columns), functools.partial(_load, list(columns), self.name, block_rows)

    def head(self, columns: Sequence[str]) -> RawBatch | None:
        cluster = self._cluster
        with cluster.guarded():
            first = cluster.applied(self._select(columns), _first_rows).frame.limit(1)
            found = cluster.collect(Plan(first, None, is_foreign=True))
        return RawBatch(unpack(found[0]).rename_columns(list(columns)), Origin(self.name)) if found else None

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        raise SpecError(f"Only Spark can read {self.name}. Set `backend: spark`.")

    def fingerprints(self) -> list[dict[str, Any]]:
        return [{**self._identity, "columns": len(self.columns)}]
