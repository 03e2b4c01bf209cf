"""How Spark scans one kind of file, and how its rows become the batches that the local reader would give.

Text crosses as whole lines, which the local parser then splits: one string a row is fast, and no cell can come to
mean something else.
"""

import copy
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from scalestat.backends.spark.joining import joined, runs_of, split
from scalestat.errors import DataError
from scalestat.sources.files import File
from scalestat.sources.formats.reader import Reader, regrouped
from scalestat.sources.source import RawBatch

PLAIN_TYPES = {
    **dict.fromkeys((pa.string(), pa.large_string(), pa.string_view()), "string"),
    **{pa.bool_(): "boolean", pa.float32(): "float", pa.float64(): "double", pa.date32(): "date"},
    **{pa.int8(): "byte", pa.int16(): "short", pa.int32(): "integer", pa.int64(): "long"},
    **{pa.uint8(): "short", pa.uint16(): "integer", pa.uint32(): "long", pa.uint64(): "decimal(20,0)"},
}
CODECS = {"gzip": ".gz", "bz2": ".bz2"}  # Spark goes by the name
LINE_ENCODINGS = ("utf-8", "cp1252")


def _spark_type(stored: pa.DataType) -> Any:
    """In Spark's JSON form; None if Spark might not read the same values."""
    if types.is_dictionary(stored):
        return _spark_type(stored.value_type)
    if types.is_decimal128(stored):
        return f"decimal({stored.precision},{stored.scale})"
    if types.is_list(stored) or types.is_large_list(stored):
        element = _spark_type(stored.value_type) if stored.value_type != pa.uint64() else None
        return element and {"type": "array", "elementType": element, "containsNull": True}
    return PLAIN_TYPES.get(stored)


def _restored(column: pa.ChunkedArray, stored: pa.DataType) -> pa.ChunkedArray:
    if types.is_timestamp(stored):
        return column.cast(stored if column.type == pa.int64() else pa.timestamp("us", stored.tz))
    return column.cast(stored) if stored == pa.uint64() else column


@dataclass(frozen=True)
class Parquet:
    """Some columns of a Parquet file."""

    name: str
    fields: list[dict[str, Any]]  # Spark's schema
    stored: dict[str, pa.DataType]
    block_rows: int

    @classmethod
    def of(cls, reader: Any, columns: Sequence[str], block_rows: int) -> "Parquet | None":
        if not reader.from_pandas.types.keys().isdisjoint(columns):
            return None
        fields = []
        for name in columns:
            stored_name, kind = reader.stored_names[name], _spark_type(reader.stored[name])
            if types.is_timestamp(reader.stored[name]):  # as its integers, which no time zone or calendar alters
                kind = "timestamp" if stored_name in _int96_columns(reader.file) else "long"
            if kind is None:
                return None
            fields.append({"name": stored_name, "type": kind, "nullable": True, "metadata": {}})
        return cls(reader.file.name, fields, {name: reader.stored[name] for name in columns}, block_rows)

    @property
    def layout(self) -> str:
        return repr(self.fields)

    def _crossing(self) -> tuple[list[str], list[Sequence[str]]]:
        """The columns that cross alone, and the runs that cross joined."""
        runs = runs_of(
            [name for name, field in zip(self.stored, self.fields, strict=True) if field["type"] == "string"]
        )
        return [name for name in self.stored if not any(name in run for run in runs)], runs

    @property
    def metadata(self) -> str:
        """Spark's column about each row's file, whose name gives way to those of the file's own."""
        name = "_metadata"
        while any(field["name"] == name for field in self.fields):
            name = "_" + name
        return name

    def scan(self, reader: Any, paths: list[str]) -> tuple[Any, list[Any]]:
        from pyspark.sql.functions import col
        from pyspark.sql.types import StructType

        reader = reader.schema(StructType.fromJson({"type": "struct", "fields": self.fields}))
        frame = reader.options(datetimeRebaseMode="CORRECTED", int96RebaseMode="CORRECTED").parquet(*paths)
        quoted = ("`" + field["name"].replace("`", "``") + "`" for field in self.fields)
        columns, (alone, runs) = dict(zip(self.stored, map(col, quoted), strict=True)), self._crossing()
        values = [*(columns[name] for name in alone), *(joined([columns[name] for name in run]) for run in runs)]
        return frame, [col(f"{self.metadata}.row_index"), *values]

    def batches(self, start: int, parts: Iterator[pa.RecordBatch]) -> Iterator[RawBatch]:
        first, (alone, runs) = next(parts), self._crossing()
        for batch in regrouped(itertools.chain([first], parts), self.name, self.block_rows, first[0][0].as_py() + 1):
            crossed = iter(batch.table.columns[1:])
            columns = {name: _restored(next(crossed), self.stored[name]) for name in alone}
            for run in runs:
                columns |= zip(run, split(next(crossed), run, self.name), strict=True)
            table = pa.Table.from_arrays([columns[name] for name in self.stored], names=list(self.stored))
            yield dataclasses.replace(batch, table=table)


def _int96_columns(file: File) -> set[str]:
    import pyarrow.parquet as pq

    with file.open() as stream:
        return {column.path for column in pq.ParquetFile(stream).schema if column.physical_type == "INT96"}


class _Text:
    """Lines that end in line breaks as a stream."""

    closed = False

    def __init__(self, parts: Iterator[pa.RecordBatch]) -> None:
        self._parts, self._held = parts, bytearray()

    def read(self, size: int) -> bytes:
        while len(self._held) <= size + 2 and (part := next(self._parts, None)) is not None:
            lines = part.column(0)
            ends = np.frombuffer(lines.buffers()[1], np.int32)[[lines.offset, lines.offset + len(lines)]]
            self._held += memoryview(lines.buffers()[2])[ends[0] : ends[1]]
        if len(self._held) <= size + 2 and self._held.endswith(b"\x1a\n"):  # the end-of-file mark of DOS ends no line
            del self._held[-1]
        text = bytes(memoryview(self._held)[:size])
        del self._held[:size]
        return text

    def __enter__(self) -> "_Text":
        return self

    def __exit__(self, *_: object) -> None:
        pass


class _Split(File):
    """The part of a text file that Spark read. Its `store` is the text, which can be read once."""

    def open_text(self) -> Any:
        return self.store

    def check_unchanged(self) -> None:
        pass


@dataclass(frozen=True)
class Lines:
    """A CSV or JSON Lines file."""

    reader: Any
    columns: Sequence[str]
    block_rows: int
    expected: Mapping[str, pa.DataType]
    is_split: bool = False
    layout, metadata = "lines", "_metadata"

    @staticmethod
    def suits(reader: Reader) -> bool:
        details, compression = reader.details(), reader.file.compression()
        suffix = next((end for end in (*CODECS.values(), ".zst", ".deflate") if reader.file.path.endswith(end)), None)
        named_rightly = suffix == (compression and CODECS.get(compression, "unknown"))
        bare_returns = getattr(getattr(reader, "dialect", None), "bare_returns", False)
        if details.get("array"):  # of JSON, whose objects need not keep to lines
            return False
        return named_rightly and details.get("encoding", "utf-8") in LINE_ENCODINGS and not bare_returns

    def scan(self, reader: Any, paths: list[str]) -> tuple[Any, list[Any]]:
        from pyspark.sql import functions

        frame = reader.text(paths, lineSep="\n")
        return frame, [functions.concat(frame["value"].cast("binary"), functions.lit(b"\n"))]

    def batches(self, start: int, parts: Iterator[pa.RecordBatch]) -> Iterator[RawBatch]:
        reader, file = copy.copy(self.reader), self.reader.file
        name = f"{file.name} after byte {start:,}" if start else file.name
        reader.file = _Split(file.path, name, file.size, file.modified, store=_Text(parts))
        if start and hasattr(reader, "dialect"):
            reader.dialect = dataclasses.replace(reader.dialect, skip=0, header_lines=0)
        try:
            for piece in reader.pieces(self.columns, self.block_rows, self.expected):
                yield from piece.read()
        except DataError as error:
            # A split that ends within quotes always fails, so a cell that Spark cut in two cannot pass unseen.
            if self.is_split and hasattr(reader, "dialect"):
                raise DataError(f"{error} If quoted cells hold line breaks, set `spark.partitions: 1`.") from None
            raise
