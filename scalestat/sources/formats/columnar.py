"""Parquet and Arrow files."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from scalestat.engine.compile import numba_is_ready
from scalestat.sources.files import File
from scalestat.sources.formats.few_values import Candidate, candidates, read_few_values
from scalestat.sources.formats.from_pandas import PandasColumns
from scalestat.sources.formats.integer_lists import read_lists
from scalestat.sources.formats.reader import PIECE_ROWS, Reader, batches, column_names, even_size, regrouped
from scalestat.sources.frame import Origin
from scalestat.sources.source import Piece, RawBatch

FEWEST_OWN_ROWS, MOST_OWN_CELLS = 50_000, 2**26  # of a row group that we decode ourselves
# Spark's INT96 times would wrap round in nanoseconds, which end in 2262.
_parquet_file = partial(pq.ParquetFile, coerce_int96_timestamp_unit="us")


@functools.lru_cache(maxsize=8)
def _footer(file: File) -> pq.FileMetaData:
    with file.open() as stream:
        return pq.ParquetFile(stream).metadata


def _stored_names(schema: pa.Schema, file: File) -> dict[str, str]:
    """From the names that users write to the stored ones. An unnamed pandas index is not data."""
    names = zip(column_names(schema.names, file.name), schema.names, strict=True)
    return {name: stored for name, stored in names if not name.startswith("__index_level_")}


class ColumnarReader(Reader):
    stored_names: dict[str, str]
    from_pandas: PandasColumns

    def _take_columns(self, schema: pa.Schema, rows: int | None) -> None:
        self.from_pandas = PandasColumns.of(schema, self.stored_names, rows)
        self.stored = {name: schema.field(own).type for name, own in self.stored_names.items()} | self.from_pandas.types

    @abstractmethod
    def _stored_pieces(self, columns: Sequence[str], block_rows: int) -> list[Piece]: ...

    def pieces(self, columns: Sequence[str], block_rows: int, expected: Mapping[str, pa.DataType]) -> list[Piece]:
        if self.from_pandas.types.keys().isdisjoint(columns):
            return self._stored_pieces(columns, block_rows)
        own = [name for name in columns if name in self.stored_names] or list(self.stored_names)[:1]
        restore = partial(self.from_pandas.restore, columns)
        return [Piece(partial(restore, piece.read)) for piece in self._stored_pieces(own, block_rows)]


class ParquetReader(ColumnarReader):
    def __init__(self, file: File) -> None:
        _footer.cache_clear()  # a file may be rewritten within one tick of its clock
        footer = _footer(file)
        with file.open() as stream:
            schema = _parquet_file(stream, metadata=footer).schema_arrow
        self.file, self.rows, self.stored_names = file, footer.num_rows, _stored_names(schema, file)
        self._take_columns(schema, self.rows)
        self._schema = schema
        self._groups = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]

    def _stored_pieces(self, columns: Sequence[str], block_rows: int) -> list[Piece]:
        names = {name: self.stored_names[name] for name in columns}
        text = {names[name] for name in columns if self.stored[name] in (pa.string(), pa.large_string())}
        runs: list[list[int]] = []  # small row groups are read together
        starts, rows, first_row = [], 0, 1
        for group, size in enumerate(self._groups):
            if size and (not runs or rows + size > block_rows):
                runs.append([])
                starts.append(first_row)
                rows = 0
            if size:
                runs[-1].append(group)
            rows, first_row = rows + size, first_row + size
        lists = [field for field in self._schema if field.name in names.values() and pa.types.is_list(field.type)]
        large = max(self._groups, default=0) >= FEWEST_OWN_ROWS
        few = candidates(_footer(self.file), self._schema, set(names.values())) if large else {}
        read = _RowGroups(self.file, names, text, few, lists, block_rows)
        return [Piece(partial(read, run, start)) for run, start in zip(runs, starts, strict=True)]


@dataclass(frozen=True)
class _RowGroups:
    """Reads some columns of a file, a run of row groups at a time."""

    file: File
    names: dict[str, str]  # from the users' to the stored ones
    text: set[str]
    few: dict[str, Candidate]
    lists: list[pa.Field]
    block_rows: int

    def __call__(self, groups: list[int], first_row: int) -> Iterator[RawBatch]:
        footer, stored = _footer(self.file), list(self.names.values())
        with self.file.open() as stream:
            own = self._decoded(stream, footer, groups)
            others, start = [name for name in stored if name not in own], 0
            for table in self._from_arrow(stream, footer, groups, others) if others else [pa.table(own)]:
                size = table.num_rows
                if own or table.column_names != list(self.names):
                    columns = [own[name].slice(start, size) if name in own else table[name] for name in stored]
                    table = pa.Table.from_arrays(columns, list(self.names))
                yield from batches(table, Origin(self.file.name, first_row + start), self.block_rows)
                start += size

    def _decoded(self, stream: pa.NativeFile, footer: pq.FileMetaData, groups: list[int]) -> dict[str, pa.ChunkedArray]:
        """What our own decoders take, if the groups are large enough to repay them and small enough to hold."""
        parts = [footer.row_group(group) for group in groups]
        sizes, found = [part.num_rows for part in parts], dict[str, list[pa.Array | None]]()
        if min(sizes) < FEWEST_OWN_ROWS:
            return {}
        # A store's chunks are best fetched together, which only Arrow does.
        if self.file.store is None and sum(sizes) * len(self.few) <= MOST_OWN_CELLS and numba_is_ready():
            found |= {name: [read_few_values(stream, part, one) for part in parts] for name, one in self.few.items()}
        if sum(sizes) <= 4 * PIECE_ROWS:
            found |= {one.name: [read_lists(stream, footer, group, one) for group in groups] for one in self.lists}
        return {name: pa.chunked_array(own) for name, own in found.items() if all(one is not None for one in own)}

    def _from_arrow(
        self, stream: pa.NativeFile, footer: pq.FileMetaData, groups: list[int], names: list[str]
    ) -> Iterator[pa.Table]:
        group = footer.row_group(groups[0])
        # A dictionary that grows with the rows would be copied into every batch, so ids are read as plain strings.
        text = self.text.intersection(names)
        chunks = (group.column(place) for place in range(group.num_columns)) if text else ()
        short = (one for one in chunks if one.has_dictionary_page and one.total_uncompressed_size < 4 * group.num_rows)
        reader = _parquet_file(
            stream,
            metadata=footer,
            read_dictionary=[chunk.path_in_schema for chunk in short if chunk.path_in_schema in text],
            buffer_size=1 << 18,
            pre_buffer=self.file.store is not None and group.num_rows <= 4 * PIECE_ROWS,
            page_checksum_verification=True,
        )
        if len(groups) > 1:
            yield reader.read_row_groups(groups, names, use_threads=False)
            return
        for part in reader.iter_batches(even_size(group.num_rows, self.block_rows), groups, names, use_threads=False):
            yield pa.Table.from_batches([part])


class ArrowReader(ColumnarReader):
    """The file format (Feather) and the stream format."""

    def __init__(self, file: File) -> None:
        with file.open() as stream:
            reader = _open_ipc(stream)
            schema = reader.schema
            self._count = getattr(reader, "num_record_batches", None)
        self.file, self.stored_names = file, _stored_names(schema, file)
        self._places = {name: schema.get_field_index(stored) for name, stored in self.stored_names.items()}
        self._sizes: list[int] = []
        if self._count is not None and file.store is None and self._places:
            with pa.memory_map(file.path) as stream:
                reader = _open_ipc(stream, [0])
                self._sizes = [reader.get_batch(part).num_rows for part in range(self._count)]
        self.rows = sum(self._sizes) if self._sizes else file.size // (8 * len(schema) + 1)
        self._take_columns(schema, self.rows if self._sizes else None)

    def _stored_pieces(self, columns: Sequence[str], block_rows: int) -> list[Piece]:
        places = dict(sorted((self._places[name], name) for name in columns))
        read = partial(_read_ipc, self.file, places, block_rows)
        if not self._sizes:
            return [Piece(partial(read, None, 1))]
        pieces, start, rows, first_row = [], 0, 0, 1
        for end, size in enumerate(self._sizes, 1):
            rows += size
            if rows >= PIECE_ROWS or end == len(self._sizes):
                pieces.append(Piece(partial(read, range(start, end), first_row)))
                start, rows, first_row = end, 0, first_row + rows
        return pieces


def _open_ipc(stream: pa.NativeFile, places: list[int] | None = None) -> pa.ipc.RecordBatchFileReader:
    seekable = stream.read(6) == b"ARROW1"
    stream.seek(0)
    options = pa.ipc.IpcReadOptions(included_fields=places, use_threads=False)
    return (pa.ipc.open_file if seekable else pa.ipc.open_stream)(stream, options=options)


def _read_ipc(
    file: File, places: dict[int, str], block_rows: int, parts: range | None, first_row: int
) -> Iterator[RawBatch]:
    with file.open() as stream:
        reader = _open_ipc(stream, list(places))
        seekable = hasattr(reader, "get_batch")
        found = map(reader.get_batch, parts or range(reader.num_record_batches)) if seekable else reader
        yield from regrouped(
            (part.rename_columns(list(places.values())) for part in found), file.name, block_rows, first_row
        )
