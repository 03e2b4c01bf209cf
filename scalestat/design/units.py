"""Frames that hold whole units of a panel: cutting them into pieces, and joining those again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from scalestat.design.columns import Columns
from scalestat.design.ids import number_ids
from scalestat.sources.arrow import from_codes, from_numpy, is_list, is_text, one_chunk, to_numpy, valid
from scalestat.sources.frame import Frame, Origin
from scalestat.spec.formula import Key


@dataclass(frozen=True, kw_only=True)
class MixedOrigin(Origin):
    """Of rows from many batches. Messages can still name a row's file and line."""

    files: tuple[str, ...]
    file_of: np.ndarray
    row_of: np.ndarray  # 0 where the reader cannot tell

    def describe(self, position: int) -> str:
        at = position if self.kept is None else self.kept[position]
        file, row = self.files[self.file_of[at]], self.row_of[at]
        return f"{file}, row {row}" if row else file


def _numbered(origin: Origin, rows: np.ndarray) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The files, and the file and the number there of each of these rows."""
    places = rows if origin.kept is None else origin.kept[rows]
    if isinstance(origin, MixedOrigin):
        return origin.files, origin.file_of[places], origin.row_of[places]
    numbers = np.zeros(len(rows), np.int64) if origin.first_row is None else origin.first_row + places.astype(np.int64)
    return (origin.file,), np.zeros(len(rows), np.int32), numbers


def joined_origin(frames: Sequence[Frame]) -> MixedOrigin:
    """Of the frames' rows, one after another."""
    parts = [_numbered(frame.origin, np.arange(frame.table.num_rows)) for frame in frames]
    places = {file: place for place, file in enumerate(dict.fromkeys(file for files, _, _ in parts for file in files))}
    file_of = np.concatenate([np.array([places[file] for file in files], np.int32)[own] for files, own, _ in parts])
    row_of = np.concatenate([numbers for _, _, numbers in parts])
    return MixedOrigin(frames[0].origin.file, files=tuple(places), file_of=file_of, row_of=row_of)


@dataclass(frozen=True)
class Piece:
    """Rows of one batch. Their text is plain, or each piece would carry the batch's whole dictionary."""

    table: pa.Table
    file: str
    rows: np.ndarray


def plain_text(table: pa.Table) -> pa.Table:
    def plain(kind: pa.DataType) -> pa.DataType:
        if is_list(kind):
            return pa.large_list(plain(kind.value_type))
        return pa.large_string() if is_text(kind) else kind

    return table.cast(pa.schema([(field.name, plain(field.type)) for field in table.schema]))


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    """Numbers take the widest of their types."""
    return pa.concat_tables(tables, promote_options="permissive").combine_chunks()


def coded_text(table: pa.Table) -> pa.Table:
    """As frames have it."""

    def coded(array: pa.Array) -> pa.Array:
        if not is_text(array.type):
            return array
        encoded = array.dictionary_encode()
        return from_codes(to_numpy(encoded), encoded.dictionary.cast(pa.string()), valid(array))

    return pa.Table.from_arrays([coded(one_chunk(column)) for column in table.columns], names=table.column_names)


def pieces(frame: Frame, parts: Sequence[tuple[int, np.ndarray]]) -> Iterator[tuple[int, Piece]]:
    table, origin = plain_text(frame.table), frame.origin
    for bucket, rows in parts:
        yield bucket, Piece(table.take(from_numpy(rows)), origin.file, _numbered(origin, rows)[2])


def complete(frame: Frame, kinds: Mapping[str, str], names: Sequence[str]) -> tuple[np.ndarray, Columns]:
    """The positions of the rows that have all these columns, and those rows."""
    whole = Columns(frame, kinds)
    gaps = [missing for name in names if (missing := whole.missing(name)) is not None]
    if not gaps:
        return np.arange(whole.size), whole
    rows = np.flatnonzero(~np.any(gaps, axis=0))
    return rows, Columns(frame, kinds, rows)


def unit_numbers(frame: Frame, kinds: Mapping[str, str], unit: Key) -> np.ndarray:
    """A number for each row's unit. A row without an id is a unit of its own."""
    rows, columns = complete(frame, kinds, unit)
    numbers = np.arange(frame.table.num_rows) + len(rows)
    if len(rows):
        numbers[rows] = number_ids([columns.ids(name) for name in unit])[0]
    return numbers


def whole_units(parts: list[Piece], kinds: Mapping[str, str], unit: Key, size: int) -> Iterator[Frame]:
    """Frames of about `size` rows. A unit's rows keep the order of the input."""
    table, files = joined([part.table for part in parts]), tuple(dict.fromkeys(part.file for part in parts))
    places = {file: place for place, file in enumerate(files)}
    file_of = np.repeat([places[part.file] for part in parts], [len(part.rows) for part in parts]).astype(np.int32)
    row_of = np.concatenate([part.rows for part in parts])
    numbers = unit_numbers(Frame(coded_text(table.select(unit)), Origin("")), kinds, unit)
    order = np.argsort(numbers, kind="stable")
    numbers = numbers[order]
    for rows in np.split(order, np.unique(np.searchsorted(numbers, numbers[::size]))[1:]):
        origin = MixedOrigin(files[file_of[rows[0]]], files=files, file_of=file_of[rows], row_of=row_of[rows])
        yield Frame(coded_text(table.take(from_numpy(rows))), origin)


def with_columns(frame: Frame, arrays: Mapping[str, pa.Array]) -> Frame:
    table = frame.table
    columns = dict(zip(table.column_names, table.columns, strict=True)) | dict(arrays)
    table = pa.Table.from_arrays([*columns.values()], names=[*columns])
    return Frame(table, frame.origin, frame.filtered, frame.evidence)
