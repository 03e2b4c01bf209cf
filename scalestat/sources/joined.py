"""Files joined by column name into one source."""

import dataclasses
import os
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from scalestat.errors import DataError, ResourceError, SpecError, listing
from scalestat.sources.arrow import from_codes, from_strings
from scalestat.sources.files import PACKED, SUFFIXES, WHOLE_HASH_BYTES, File, reading
from scalestat.sources.formats.reader import Reader
from scalestat.sources.formats.respelt import RespeltReader, respellings
from scalestat.sources.listing import ListUrl, list_files
from scalestat.sources.source import Piece, RawBatch, Source, refuse_options
from scalestat.sources.typing.convert import declared_kind
from scalestat.sources.typing.labels import disagreement, level_names
from scalestat.spec.sections.data import Data

_SPELLING = ("csv.decimal", "csv.thousands", "csv.na", "csv.date_format")
OPTIONS = {
    "csv": (*_SPELLING, "csv.delimiter", "csv.encoding", "csv.skip", "csv.header"),
    "excel": (*_SPELLING, "csv.skip", "csv.header", "sheet"),
    "jsonl": (*_SPELLING, "csv.encoding"),
}
SIGNATURES = {
    **{b"PAR1": "parquet", b"ARROW1": "arrow", b"<stata_dta>": "stata", b"\xd0\xcf\x11\xe0": "excel"},
    **{b"$FL2": "sav", b"$FL3": "sav", bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat", b"HEADER RECORD***": "xpt"},
    **dict.fromkeys((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), "rds"),
}


class FileSource(Source):
    def __init__(self, data: Data, base: Path, block_rows: int, list_url: ListUrl | None = None) -> None:
        self.files, self._passed = list_files(data.path or [], base, data.format, list_url)
        more = len(self.files) - 1
        self.name = self.files[0].name + (f" and {more:,} more file{'s' * (more > 1)}" if more else "")
        formats = [data.format or file.format or _recognise(file) for file in self.files]
        self._formats = sorted(set(formats))
        allowed = [key for format in self._formats for key in OPTIONS.get(format, ())]
        refuse_options(data, f"{' or '.join(self._formats)} files", ["format", *allowed])
        _refuse_copies(self.files, formats)
        self.readers: list[Reader] = []
        for file, format in zip(self.files, formats, strict=True):
            if file.size == 0:
                raise DataError(f"{file.name} is empty. Export it again, or remove it.")
            with reading(file):
                self.readers.append(_open(file, format, data, self.readers[-1] if self.readers else None))
        self._match_letter_case(data.column_words)
        self._block_rows, self.expected = block_rows, dict[str, pa.DataType]()
        self.size_bytes = sum(file.size for file in self.files)
        self.estimated_rows = sum(reader.rows for reader in self.readers)
        self._join()
        first = self.readers[0]
        self.format, self.notation = formats[0], first.notation

    def _match_letter_case(self, words: frozenset[str]) -> None:
        for place, reader in enumerate(self.readers):
            own = (*reader.stored, *(key for key, _ in reader.file.hive))
            if found := {name: word for name, word in respellings(own, words).items() if name in reader.stored}:
                self.readers[place] = RespeltReader(reader, found)

    def _join(self) -> None:
        kinds: dict[str, set[object]] = {}
        for reader in self.readers:
            if kinds and kinds.keys().isdisjoint(reader.stored):
                raise DataError(
                    f"{reader.file.name} shares no column with {self.files[0].name}, so it is not part of the same "
                    "table. Move it, or narrow `data.path` with a glob."
                )
            for name, stored in reader.stored.items():
                kinds.setdefault(name, set()).add(None if stored is None else _likeness(stored))
            for key, _ in reader.file.hive:
                if key not in reader.stored:
                    kinds.setdefault(key, set()).add(None)
        self.columns = tuple(kinds)
        self._lacking = {name: [r.file.name for r in self.readers if not _has(r, name)] for name in kinds}
        self.untyped = frozenset(name for name, found in kinds.items() if None in found or len(found) > 1)
        self.row_names = frozenset(name for reader in self.readers for name in reader.row_names)
        labelled = dict.fromkeys(name for reader in self.readers for name in reader.value_labels)
        self.value_labels = {name: level_names(self._label_tables(name)) for name in labelled}

    def _label_tables(self, name: str) -> list[Mapping[str, str]]:
        return [reader.value_labels[name] for reader in self.readers if name in reader.value_labels]

    def plan_readers(
        self, columns: Sequence[str]
    ) -> Iterator[tuple[Reader, list[str], Callable[..., Iterator[RawBatch]]]]:
        for reader in self.readers:
            own = [name for name in columns if name in reader.stored] or list(reader.stored)[:1]
            absent = {name: reader.stored.get(name) or self._stored(name) for name in columns if not _has(reader, name)}
            yield reader, own, partial(_complete, reader.file, tuple(columns), absent)

    def _stored(self, name: str) -> pa.DataType:
        if name in self.untyped:
            return pa.null()
        return next(reader.stored[name] for reader in self.readers if name in reader.stored)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        pieces = []
        for reader, own, complete in self.plan_readers(columns):
            with reading(reader.file):
                found = reader.pieces(own, self._block_rows, self.expected)
            pieces += [Piece(partial(complete, piece.read)) for piece in found]
        return pieces

    def head(self, columns: Sequence[str]) -> RawBatch | None:
        for reader, own, complete in self.plan_readers(columns):
            for batch in complete(partial(reader.head, own)):
                return batch
        return None

    def expect(self, types: Mapping[str, pa.DataType]) -> None:
        self.expected = dict(types)

    @contextmanager
    def longer_batches(self) -> Iterator[None]:
        self._block_rows *= 2
        try:
            yield
        finally:
            self._block_rows //= 2

    def notes(self, columns: Sequence[str]) -> list[str]:
        notes = list(dict.fromkeys(note for reader in self.readers for note in reader.notes()))[:5]
        if self._passed:
            notes += [f"These files were not read, as their names are not those of data: {listing(self._passed, 5)}."]
        for name in columns:
            if lacking := self._lacking[name]:
                notes.append(f"Column {name!r} is absent from {listing(lacking, 3)}, so it is missing in those rows.")
            if name in self.value_labels and (example := disagreement(self._label_tables(name))):
                notes.append(
                    f"The files label the codes of {name!r} differently: {example}. Rows were joined by code, under "
                    "its first label. If the codes do not mean the same in every file, recode them."
                )
        return notes

    def details(self) -> dict[str, Any]:
        found = {"format": " and ".join(self._formats), "files": len(self.files), **self.readers[0].details()}
        first = self.readers[0].details()
        if self.value_labels or "stata" in self._formats:
            found["labelled"] = sorted(self.value_labels)
        pairs = (pair for reader in reversed(self.readers) for pair in reader.variable_labels.items())
        titles = ((name, unicodedata.normalize("NFC", title or "").strip()) for name, title in pairs)
        if labels := {name: title for name, title in titles if title}:
            found["variable_labels"] = labels
        others = {reader.file.name: how for reader in self.readers if (how := reader.details()) != first}
        return {**found, "differing_files": dict(list(others.items())[:100])} if others else found

    def fingerprints(self) -> list[dict[str, Any]]:
        # Small files are hashed in full, unless there are so many that it would be another pass over big data.
        small = sum(file.size for file in self.files if file.size <= WHOLE_HASH_BYTES) <= 4 * WHOLE_HASH_BYTES
        prints = {file: file.fingerprint(small and file.size <= WHOLE_HASH_BYTES) for file in set(self.files)}
        return [prints[file] for file in self.files]

    def check_unchanged(self) -> None:
        for kind in dict.fromkeys(type(file) for file in self.files):
            kind.check_all_unchanged([file for file in self.files if type(file) is kind])


def _likeness(stored: pa.DataType) -> object:
    """Types that are alike give one kind without a look at their values."""
    kind = declared_kind(stored)
    if kind == "list":
        return kind, declared_kind(stored.value_type)
    return (kind, pa.types.is_timestamp(stored)) if kind == "date" else kind


def _has(reader: Reader, name: str) -> bool:
    return name in reader.stored or any(key == name for key, _ in reader.file.hive)


def _complete(
    file: File, columns: tuple[str, ...], absent: dict[str, pa.DataType], read: Callable[[], Iterator[RawBatch]]
) -> Iterator[RawBatch]:
    """A file's batches with the columns that its folders give, and nulls for those that it lacks."""
    with reading(file):
        for batch in read():
            table, rows = batch.table, batch.table.num_rows
            if tuple(table.column_names) != columns:
                for key, value in file.hive:
                    if key in columns and key not in table.column_names:
                        level = from_codes(np.zeros(rows, np.int8), from_strings([value or ""]))
                        table = table.append_column(key, level)
                for name, stored in absent.items():
                    table = table.append_column(name, pa.nulls(rows, stored))
                batch = dataclasses.replace(batch, table=table.select(columns))
            yield batch
        if file.store is None:
            file.check_unchanged()


def _refuse_copies(files: Sequence[File], formats: list[str]) -> None:
    stems: dict[str, tuple[File, str]] = {}
    for file, format in zip(files, formats, strict=True):
        name = PACKED.sub("", file.path)
        other, _ = stems.setdefault(os.path.splitext(name)[0] if file.format else name, (file, format))
        if other.path != file.path:
            raise DataError(
                f"{other.name} and {file.name} look like two copies of the same rows. Name the files to read with a "
                "glob such as `*.csv`, or rename one if they differ."
            )


def _signature(file: File) -> str | None:
    with reading(file), file.open_text() as stream:
        start = stream.read(16)
    return next((format for magic, format in SIGNATURES.items() if start.startswith(magic)), None)


def _recognise(file: File) -> str:
    with reading(file):
        inner = file.member_format()
    if format := inner or _signature(file):
        return format
    formats = listing(dict.fromkeys(SUFFIXES.values()))
    raise SpecError(f"The name {file.name} does not tell its format. Set `data.format` to one of {formats}.")


def _open_survey(file: File, format: str) -> Reader:
    try:
        if format == "rds":
            from scalestat.sources.formats.rds import RdsReader

            return RdsReader(file)
        from scalestat.sources.formats.surveys import SurveyReader

        return SurveyReader(file, format)
    except ModuleNotFoundError as error:
        raise ResourceError(
            f"Reading {file.name} needs the package {error.name}. Install it with: pip install pyreadstat rdata"
        ) from None


def _open(file: File, format: str, data: Data, previous: Reader | None) -> Reader:
    if format in ("parquet", "arrow"):
        if compression := file.compression():
            raise DataError(f"{file.name} is packed with {compression}, so it cannot be read in parts. Unpack it.")
        from scalestat.sources.formats.columnar import ArrowReader, ParquetReader

        return ParquetReader(file) if format == "parquet" else ArrowReader(file)
    if format == "stata":
        from scalestat.sources.formats.stata import StataReader

        return StataReader(file)
    if format in ("sav", "sas7bdat", "xpt", "rds"):
        return _open_survey(file, format)
    if format == "excel":
        from scalestat.sources.formats.excel import ExcelReader

        return ExcelReader(file, data)
    if actual := _signature(file):
        raise DataError(f"{file.name} is not text but a {actual} file. Set `data.format: {actual}`.")
    if format == "jsonl":
        from scalestat.sources.formats.jsonl import JsonReader

        return JsonReader(file, data.csv)
    from scalestat.sources.formats.csv.reader import CsvReader

    return CsvReader(file, data.csv, previous if isinstance(previous, CsvReader) else None)
