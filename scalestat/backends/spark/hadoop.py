"""Files behind a URL that only Spark's own file systems can reach, listed and glimpsed through its `binaryFile` reader.

That reader takes a file whole, on an executor. So one job fetches the ends of all the files, which hold their headers
and footers, and the driver keeps those in its scratch folder.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa

from scalestat.backends.spark.plans import Plan
from scalestat.backends.spark.records import LAST
from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.files import SAMPLE_BYTES, WHOLE_HASH_BYTES, File, changed, hive_values, is_hidden
from scalestat.sources.lakes.finding import prefixes, refuse_table_folder, refuse_table_parts

if TYPE_CHECKING:
    from scalestat.backends.spark.cluster import Cluster

LARGEST = 2**31 - 1  # that `binaryFile` reads
LARGE_TEXT = 256 << 20  # past which a text file is glimpsed by its first lines
START_BYTES, WINDOW_BYTES, HEAD_LINES = 1 << 20, 32 << 20, 50_000
MARKERS = ("_delta_log", ".hoodie", "metadata")
# A Parquet file ends in its footer, the footer's length with the low byte first, and four more bytes.
_LENGTH = ", ".join(f"substring(content, {place}, 1)" for place in range(-5, -9, -1))
FOOTER = f"if(substring(content, -4) = X'50415231', cast(conv(hex(concat({_LENGTH})), 16, 10) as long) + 8, 0)"


def literal(url: str) -> str:
    """So that Spark does not take it for a glob."""
    return re.sub(r"[\\*?\[\]{},]", r"\\\g<0>", url)


class _Store:
    """The files of one URL. Only the driver can call it; executors get an empty one."""

    def __init__(self, cluster: "Cluster | None" = None, url: str = "") -> None:
        self._cluster, self.url, self.is_here = cluster, url, cluster is not None
        self._listed: tuple[int, dict[str, tuple[int, int]]] = (-1, {})
        self._ranges: dict[str, list[tuple[int, int, str, int]]] = {}  # start, size, scratch file and offset
        self._window: tuple[str, int, bytes] = ("", 0, b"")
        self.digests: dict[str, str] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, ()

    @property
    def cluster(self) -> "Cluster":
        assert self._cluster is not None
        return self._cluster

    def find(self, *urls: str, deep: bool = True) -> Any:
        """A frame of the files that the globs name; None if one names nothing."""
        from pyspark.errors import AnalysisException

        reader = self.cluster.session.read.format("binaryFile").option("recursiveFileLookup", deep)
        reader = reader.options(ignoreCorruptFiles=False, ignoreMissingFiles=False)

        def load() -> Any:
            try:
                frame = reader.load(list(urls))
                return frame if frame.columns else None  # Spark Connect looks only now
            except AnalysisException as error:
                if "PATH_NOT_FOUND" not in str(error):
                    raise
                return None

        return self.cluster.optimised(load)

    def listing(self, url: str | None = None) -> dict[str, tuple[int, int]]:
        """Each file's size and time. Our own URL is listed again only after further passes."""
        if url is None and self._listed[0] == self.cluster.passes:
            return self._listed[1]
        found = {}
        if (frame := self.find(url or self.url)) is not None:
            # Spark's rows leave out empty files, and it spells a path in two ways.
            rows = self.cluster.optimised(frame.selectExpr("path", "length", "unix_millis(modificationTime)").collect)
            sizes = {_bare(path): (size, time * 10**6) for path, size, time in rows}
            urls = map(unquote, self.cluster.optimised(frame.inputFiles))
            found = {each: sizes.pop(_bare(each), (0, 0)) for each in urls}
            for path in sizes:
                raise DataError(f"Spark lists {path} under two names. Read it with Spark, and pass the frame.")
        if url is None:
            self._listed = self.cluster.passes, found
        return found

    def fetch_ends(self, files: Sequence["HadoopFile"]) -> None:
        paths = {_bare(file.path): file for file in files if file.size and not file.is_large}
        if not paths or (frame := self.find(*(literal(file.path) for file in paths.values()))) is None:
            return
        start = f"substring(content, 1, if({FOOTER} > 0, {SAMPLE_BYTES}, {START_BYTES}))"
        end = f"substring(content, -cast(least(length, greatest({FOOTER}, {SAMPLE_BYTES})) as int))"
        digest = f"if(length <= {WHOLE_HASH_BYTES}, sha2(content, 256), null)"
        frame = frame.selectExpr("path", f"{start} as first", f"{end} as last", digest)
        rows, scratch = self.cluster.optimised(frame.toLocalIterator), self.cluster.scratch
        kept, offset = scratch.new_file(), 0
        while row := self.cluster.optimised(lambda: next(rows, None)):
            file = paths[_bare(row[0])]
            scratch.append(kept, row[1:3])
            first, last = len(row[1]), len(row[2])
            self._ranges[file.path] = [(0, first, kept, offset), (file.size - last, last, kept, offset + first)]
            self.digests[file.path], offset = row[3], offset + first + last
            self.cluster.bytes_received += first + last

    def read(self, file: File, start: int, size: int) -> bytes:
        for first, length, kept, offset in self._ranges.get(file.path, ()):
            if first <= start and start + size <= first + length:
                with open(kept, "rb") as stream:
                    stream.seek(offset + start - first)
                    return stream.read(size)
        path, first, data = self._window
        if not (path == file.path and first <= start and start + size <= first + len(data)):
            if file.size > LARGEST:
                raise _too_large(file)
            if (frame := self.find(literal(file.path))) is None:
                raise changed(file.name)
            part = f"substring(content, {start + 1}, {max(size, WINDOW_BYTES)}) as data"
            plan = Plan(frame.selectExpr("0 as place", f"{LAST} as kind", part), None, is_foreign=True)
            with self.cluster.guarded():
                self._window = path, first, data = file.path, start, b"".join(self.cluster.collect(plan))
        return data[start - first : start - first + size]

    def first_lines(self, file: File) -> bytes:
        if self._window[:2] != (file.path, -1):
            lines = self.cluster.session.read.text(literal(file.path), lineSep="\n").selectExpr("cast(value as binary)")
            rows = self.cluster.optimised(lines.limit(HEAD_LINES).collect)
            self._window = file.path, -1, b"".join(row[0] + b"\n" for row in rows)
        return self._window[2]


def _bare(url: str) -> str:
    return re.sub("^[^:]+:(//)?", "", url)


def _too_large(file: File) -> DataError:
    return DataError(
        f"{file.name} is too large to be read in this form through Spark's file systems. Write it as Parquet files of "
        "under 2 GB, or read it with Spark and pass the frame."
    )


class _Stream(io.RawIOBase):
    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        left = self._file.size - self._position
        if size == 0 or left <= 0:
            return b""
        data: bytes = self._file.store.read(self._file, self._position, left if size < 0 else min(size, left))
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position


class _FirstLines(io.BytesIO):
    """Never passes for the whole file."""

    def __init__(self, file: File) -> None:
        super().__init__(file.store.first_lines(file))
        self._file = file

    def read(self, size: int | None = -1) -> bytes:
        if not (data := super().read(size)) and size:
            raise _too_large(self._file)
        return data


class HadoopFile(File):
    """Its path is its whole URL."""

    @property
    def is_large(self) -> bool:
        return self.size > LARGEST or self._is_large_text

    @property
    def _is_large_text(self) -> bool:
        return self.size > LARGE_TEXT and bool(
            re.search(r"\.(csv|[tp]sv|txt|jsonl|ndjson|json)(\.gz|\.bz2)?$", self.path)
        )

    def open(self) -> pa.NativeFile:
        return pa.PythonFile(_Stream(self), "r")

    def compression(self) -> str | None:
        if self._is_large_text:  # Spark goes by the name
            return {"gz": "gzip", "bz2": "bz2"}.get(self.path.rpartition(".")[2])
        return super().compression()

    @contextmanager
    def open_text(self) -> Iterator[Any]:
        with _FirstLines(self) if self._is_large_text else super().open_text() as stream:
            yield stream

    def fingerprint(self, whole: bool) -> dict[str, Any]:
        if self.is_large:
            return {"path": self.name, "size": self.size, "mtime_ns": self.modified}
        if whole and (digest := self.store.digests.get(self.path)):
            return {"path": self.name, "size": self.size, "sha256": digest}
        return super().fingerprint(whole)

    def check_unchanged(self) -> None:
        if self.store.is_here and self.store.listing().get(self.path) != (self.size, self.modified):
            raise changed(self.name)


def list_url(cluster: "Cluster", url: str) -> tuple[list[File], bool]:
    """The files, and whether they came from searching a folder or a glob."""
    store = _Store(cluster, url)
    found = store.listing()
    if not found:
        raise SpecError(f"`data.path` names {url}, but Spark finds no such file. Check the URL.")
    is_searched = [_bare(path) for path in found] != [_bare(url)]
    paths = sorted((path for path in found if not is_hidden(path.rpartition("/")[2])), key=lambda path: path.split("/"))
    refuse_table_folder(url, [path.rpartition("/")[2] for path in paths])
    files = [HadoopFile(path, path, *found[path], hive_values(path.rpartition("/")[0]), store) for path in paths]
    _refuse_table_parts(store, files)
    store.fetch_ends(files)
    return list(files), is_searched


def _refuse_table_parts(store: _Store, files: Sequence[File]) -> None:
    def is_folder(url: str) -> bool:
        with suppress(ResourceError):  # the folders above may be closed to this user
            return store.find(literal(url), deep=False) is not None
        return False

    def names_in(url: str) -> list[str]:
        return [path.rpartition("/")[2] for path in store.listing(literal(url))]

    folders = sorted({folder for file in files for folder in prefixes(file.path)})
    if folders and all(folder.startswith(folders[0]) for folder in folders):
        markers = (literal(f"{folder}/{name}"[len(folders[0]) + 1 :]) for folder in folders for name in MARKERS)
        with suppress(ResourceError):  # one question settles it for most
            if store.find(f"{folders[0]}/{{{','.join(markers)}}}", deep=False) is None:
                return
    refuse_table_parts(files, lambda file: prefixes(file.path), is_folder, names_in)
