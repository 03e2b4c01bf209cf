"""A query's result. The query runs once, and streams into a scratch file that can be read again."""

import errno
import functools
import importlib
import inspect
import os
import re
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import adbc_driver_manager as adbc
import pyarrow as pa

from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.arrow import one_chunk
from scalestat.sources.files import WHOLE_HASH_BYTES, File
from scalestat.sources.formats.columnar import ArrowReader
from scalestat.sources.formats.reader import column_names
from scalestat.sources.source import Notation, Piece, RawBatch, Source, refuse_options
from scalestat.spec.sections.data import Data

_TRANSIENT = re.compile("is locked|server closed|connection (to|is|has)|terminating connection|disk I.O|Out of Memory")


class QuerySource(Source):
    """A subclass connects and starts the query."""

    name = "the query's result"
    notation = Notation(na=())
    options: Sequence[str] = ()  # the reading keys that apply
    width = 1  # the columns that are fetched for each of the query's
    _failures: tuple[type[Exception], ...] = (adbc.Error,)
    _connection: Any

    def __init__(self, driver: str, data: Data, base: Path, block_rows: int, scratch: Path | None) -> None:
        self.format, self._uri, self._block_rows, self._scratch = driver, data.connection or "", block_rows, scratch
        refuse_options(data, f"a query on {driver}", self.options)
        self._open, self._spool = ExitStack(), ExitStack()
        self._refused: dict[str, str] = {}  # by column: why it cannot be used. The others still can
        try:
            with self._explained():
                self._start(data, (data.query or "").strip().rstrip("; \n\t"), base)
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _start(self, data: Data, query: str, base: Path) -> None:
        """Set `_connection`, and then `_result` and `columns`, as `_take` does."""

    def _take(self, result: pa.RecordBatchReader) -> None:
        if not result.schema.names:
            raise SpecError("`data.query` gives no columns. It must be one SELECT statement.")
        self._result, self.columns = result, tuple(column_names(result.schema.names, "The query's result"))
        for name, field in zip(self.columns, result.schema, strict=True):
            if getattr(field.type, "extension_name", None) == "arrow.opaque":
                self._refuse_type(name, field.type.type_name)

    def _refuse_type(self, name: str, kind: str) -> None:
        self._refused[name] = (
            f"Column {name!r} has the database's type {kind}, which cannot be read as it is. Cast it to text or to a "
            "number in `data.query`."
        )

    def _meant(self, place: int, array: pa.Array) -> pa.Array:
        """A fetched column as it is kept."""
        if isinstance(array.type, pa.BaseExtensionType):
            return array if array.type.extension_name == "arrow.bool8" else array.storage
        if pa.types.is_dictionary(array.type):  # a file holds only one dictionary for a column
            return array.dictionary_decode()
        return array

    @staticmethod
    def _rejoined(parts: list[pa.Array]) -> pa.Array:
        return parts[0]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (*self._failures, pa.ArrowException, OSError) as error:
            cannot_write = (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS)
            if isinstance(error, OSError) and error.errno in cannot_write and hasattr(self, "_result"):
                folder = self._scratch or f"{tempfile.gettempdir()}, or set TMPDIR"
                raise ResourceError(
                    f"The query's result cannot be kept: {error.strerror}. Free space in {folder}."
                ) from None
            cause = _without_secrets(str(error), self._uri)
            state = getattr(error, "sqlstate", None) or ""
            if (
                not hasattr(self, "_connection")
                or state[:2] in ("08", "40", "53", "57", "58")
                or _TRANSIENT.search(cause)
            ):
                raise ResourceError(f"The database failed: {cause}. Check `data.connection` and the server.") from None
            if re.search("not a database|malformed", cause):
                raise DataError(f"The file in `data.connection` is damaged, or is not SQLite: {cause}.") from None
            raise SpecError(f"The database refused `data.query`: {cause}. It must be one SELECT statement.") from None

    @functools.cached_property
    def _reader(self) -> ArrowReader:
        with self._explained():
            if self._scratch is not None:
                self._scratch.mkdir(parents=True, exist_ok=True)
            # A file without a name cannot outlive the process, however that ends.
            nameless = os.path.isdir(f"/proc/{os.getpid()}/fd")
            if nameless:
                handle: Any = self._spool.enter_context(tempfile.TemporaryFile(dir=self._scratch))  # noqa: SIM115
            else:  # Windows would not let a NamedTemporaryFile be opened again
                folder = tempfile.TemporaryDirectory(dir=self._scratch, ignore_cleanup_errors=True)
                handle = self._spool.enter_context(Path(self._spool.enter_context(folder), "result").open("wb"))  # noqa: SIM115
            path = f"/proc/{os.getpid()}/fd/{handle.fileno()}" if nameless else handle.name
            empty = self._kept([pa.nulls(0, field.type) for field in self._result.schema])
            with pa.ipc.new_file(handle, empty.schema) as writer:
                for batch in self._result:
                    writer.write_batch(self._kept(batch.columns))
            handle.flush()
        self._open.close()
        return ArrowReader(File(path, self.name, os.fstat(handle.fileno()).st_size, 0))

    def _kept(self, arrays: list[pa.Array]) -> pa.RecordBatch:
        return pa.record_batch({str(place): self._meant(place, array) for place, array in enumerate(arrays)})

    @property
    def estimated_rows(self) -> int:  # type: ignore[override]
        return self._reader.rows

    @property
    def size_bytes(self) -> int:  # type: ignore[override]
        return self._reader.file.size

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        reader, width = self._reader, self.width
        for name in columns:
            if name in self._refused:
                raise DataError(self._refused[name])
        places = {name: [str(width * self.columns.index(name) + half) for half in range(width)] for name in columns}
        stored = [place for group in places.values() for place in group]
        return [
            Piece(partial(_named, piece, places, self._rejoined))
            for piece in reader.pieces(stored, self._block_rows, {})
        ]

    def fingerprints(self) -> list[dict[str, Any]]:
        found = self._reader.file.fingerprint(self.size_bytes <= WHOLE_HASH_BYTES)
        return [{**{key: value for key, value in found.items() if key != "mtime_ns"}, "rows": self.estimated_rows}]

    def close(self) -> None:
        with suppress(*self._failures):
            self._open.close()
        with suppress(OSError):
            self._spool.close()


class AdbcSource(QuerySource):
    """Any ADBC driver: the package `adbc_driver_NAME`, or one that the driver manager knows by that name."""

    def _start(self, data: Data, query: str, base: Path) -> None:
        self._connect(self._uri)
        self._take(self._execute(query + "\n"))

    def _connect(self, uri: str) -> None:
        database = self._open.enter_context(_database(str(self.format), uri))
        self._connection = self._open.enter_context(adbc.AdbcConnection(database))

    def _execute(self, query: str, options: dict[str, str] | None = None) -> pa.RecordBatchReader:
        statement = self._open.enter_context(adbc.AdbcStatement(self._connection))
        statement.set_options(**options or {})
        statement.set_sql_query(query)
        return self._open.enter_context(pa.RecordBatchReader.from_stream(statement.execute_query()[0]))


def _database(driver: str, uri: str) -> adbc.AdbcDatabase:
    try:
        connect = importlib.import_module(f"adbc_driver_{driver}").connect
    except (ImportError, AttributeError):
        try:
            return adbc.AdbcDatabase(driver=driver, uri=uri)
        except adbc.Error as error:
            if error.status_code != adbc.AdbcStatusCode.NOT_FOUND:
                raise
        package = f"adbc-driver-{driver}"
        raise ResourceError(f"The {driver} driver is missing. Install it with: pip install {package}") from None
    return connect(uri) if "uri" in inspect.signature(connect).parameters else connect(db_kwargs={"uri": uri})


def database_file(uri: str, base: Path) -> str:
    path = os.path.abspath(os.path.join(base, os.path.expanduser(re.sub(r"^[\w+]+:///?", "", uri))))
    if not os.path.isfile(path):
        raise SpecError(
            f"`data.connection` names {path}, but there is no such file. An absolute path takes four slashes."
        )
    return path


def _named(
    piece: Piece, places: dict[str, list[str]], rejoined: Callable[[list[pa.Array]], pa.Array]
) -> Iterator[RawBatch]:
    for batch in piece.read():
        arrays = [rejoined([one_chunk(batch.table[place]) for place in group]) for group in places.values()]
        yield RawBatch(pa.Table.from_arrays(arrays, list(places)), batch.origin)


def _without_secrets(message: str, uri: str) -> str:
    """The driver's complaint, which may quote any part of the connection."""
    passwords = re.findall(r"(?:^|://)[^:/]*:(?!//)(.*)@", uri, re.S) + re.findall(r"(?i)(?:password|pwd)=([^&]*)", uri)
    parts = {
        part for word in passwords for whole in (word, unquote(word)) for part in (whole, *re.split("[@/:?#&;]", whole))
    }
    for secret in sorted(filter(None, parts), key=len, reverse=True):
        message = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", message)
    message = re.sub(r'(missing "=" after|invalid connection option) ".*"', r"\1 ***", message)  # a password's end?
    message = re.split(r"\n(?:query|Query was|LINE)|\. SQLSTATE", message)[0]
    return re.sub(r"^[A-Z_]+: |\[(?:libpq|SQLite)\] ", "", " ".join(message.split()))[:400].rstrip(".")
