"""Files that only Spark can reach: the local reader has opened them and settled how, and Spark does the scanning."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import unquote

from scalestat.backends.spark.arrow import grouped
from scalestat.backends.spark.formats import Lines, Parquet
from scalestat.backends.spark.hadoop import HadoopFile, literal
from scalestat.backends.spark.plans import Plan
from scalestat.backends.spark.tasks import Batches, Load, Positioned, load_cached, numbered
from scalestat.sources.files import File, is_hidden
from scalestat.sources.joined import FileSource
from scalestat.sources.source import RawBatch

if TYPE_CHECKING:
    from scalestat.backends.spark.cluster import Cluster

SETTINGS = {
    "spark.sql.caseSensitive": "true",
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    "spark.sql.files.minPartitionNum": "1",
    "spark.sql.files.openCostInBytes": "0",
    "spark.sql.codegen.hugeMethodLimit": "8000",  # the JVM would interpret a longer method, at a fifth of the speed
}
# Folders were searched already, and a file that cannot be read must never be passed over.
OPTIONS = {
    "recursiveFileLookup": "true",
    "ignoreCorruptFiles": "false",
    "ignoreMissingFiles": "false",
    "parquet.page.verify-checksum.enabled": "true",
}


@dataclass(frozen=True)
class Scan:
    """One file, its format, and the step that adds the columns which the file does not hold."""

    number: int
    url: str
    format: Parquet | Lines
    complete: Callable[..., Iterator[RawBatch]]


def _address(url: str, quoted: bool = False) -> str:
    """The same text for a file, however its URL is spelt."""
    address = re.sub("^[^:]+:(//)?", "", url)
    return unquote(address) if quoted else address


def _is_visible(file: File) -> bool:
    """Spark passes over hidden names, and Hadoop fails on a colon in a path."""
    folders, _, name = _address(file.path).partition("/")[2].rpartition("/")
    return not (is_hidden(name) or ":" in folders + name)


def plan_scans(source: FileSource, columns: Sequence[str], block_rows: int, partitions: int) -> list[Scan] | None:
    """None if only the local reader can be trusted with some file."""
    scans, is_split = [], partitions > 1 and _can_split(source)
    for number, (reader, own, complete) in enumerate(source.plan_readers(columns)):
        format: Parquet | Lines | None = None
        kind = type(reader).__name__
        if kind == "ParquetReader":
            format = Parquet.of(reader, own, block_rows)
        elif kind in ("CsvReader", "JsonReader") and Lines.suits(reader):
            format = Lines(reader, own, block_rows, source.expected, is_split)
        if format is None or not isinstance(reader.file, HadoopFile) or not _is_visible(reader.file):
            return None
        scans.append(Scan(number, reader.file.path, format, complete))
    return scans


def _can_split(source: FileSource) -> bool:
    return all(reader.dialect.is_usual for reader in source.readers if hasattr(reader, "dialect"))


def _load(scans: dict[str, Scan], _: int, batches: Batches) -> Positioned:
    for (start, path), parts in grouped(batches, 2):
        scan = scans[_address(path, quoted=True)] if path else next(iter(scans.values()))
        for batch in scan.complete(functools.partial(scan.format.batches, start, parts)):
            yield (scan.number, start), batch


def read_scans(cluster: "Cluster", source: FileSource, scans: list[Scan], partitions: int) -> tuple[Plan, Load] | None:
    """Spark's rows, and the function that loads them. None if Spark does not find the same files."""
    from pyspark.sql import functions

    whole = [0] if _can_split(source) else [file.size for file in source.files]
    split_bytes = max(source.size_bytes // partitions, *whole) + 1
    for key, value in {**SETTINGS, "spark.sql.files.maxPartitionBytes": str(split_bytes)}.items():
        if not (key.startswith("spark.sql.files.") and key in cluster.conf):
            cluster.settings.set(key, value)
    # Files of one layout are scanned together, unless one is listed twice: Spark would read it once.
    groups: dict[tuple[str, int], dict[str, Scan]] = defaultdict(dict)
    repeats: dict[str, int] = defaultdict(int)
    for scan in scans:
        repeats[scan.url] += 1
        groups[scan.format.layout, repeats[scan.url]][_address(scan.url)] = scan
    parts: list[tuple[Plan, Load]] = []
    for group in groups.values():
        format, reader = next(iter(group.values())).format, cluster.session.read.options(**OPTIONS)
        frame, values = format.scan(reader, [literal(scan.url) for scan in group.values()])
        if {_address(url, quoted=True) for url in frame.inputFiles()} != group.keys():
            return None
        about = functions.col(format.metadata)
        chosen = [about["file_block_start"], about["file_path"] if len(group) > 1 else functions.lit(""), *values]
        frame = frame.select(*(column.alias(f"c{place}") for place, column in enumerate(chosen)))
        parts.append((Plan(frame, None, is_foreign=True), functools.partial(_load, group)))
    if len(parts) == 1:
        return parts[0]
    frames = [cluster.mapped(plan, functools.partial(numbered, load)).frame for plan, load in parts]
    return Plan(functools.reduce(lambda left, right: left.union(right), frames), None, is_foreign=True), load_cached
