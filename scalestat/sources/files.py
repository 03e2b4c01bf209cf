"""One file, here or in an object store: its format, its fingerprint and its failures."""

import hashlib
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from scalestat.errors import DataError, ResourceError, ScalestatError, listing

SUFFIXES = {
    **dict.fromkeys(("csv", "tsv", "tab", "psv", "txt", "dat"), "csv"),
    **dict.fromkeys(("parquet", "pq", "parq"), "parquet"),
    **dict.fromkeys(("arrow", "arrows", "feather", "ipc"), "arrow"),
    **dict.fromkeys(("jsonl", "ndjson", "json"), "jsonl"),
    **dict.fromkeys(("xlsx", "xlsm", "xlsb", "xls", "ods"), "excel"),
    **dict.fromkeys(("sav", "zsav"), "sav"),
    **{"dta": "stata", "sas7bdat": "sas7bdat", "xpt": "xpt", "rds": "rds"},
}
COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh91AY": "bz2", b"\xfd7zXZ\0": "xz"}
PACKED = re.compile(r"(?i)\.(gz|gzip|zst|zstd|bz2|xz|zip)$")
DAMAGE = (lzma.LZMAError, zipfile.BadZipFile, zlib.error, EOFError)
WHOLE_HASH_BYTES = 32 << 20
SAMPLES, SAMPLE_BYTES = 16, 1 << 16


@dataclass(frozen=True)
class File:
    path: str  # absolute; within an object store, bucket/key
    name: str  # as the spec would write it, without credentials
    size: int
    modified: int  # nanoseconds since 1970
    hive: tuple[tuple[str, str | None], ...] = ()  # the key=value folders above it
    store: Any = field(default=None, compare=False, repr=False)  # an Arrow file system; None for this machine's

    @property
    def url(self) -> str:
        return self.path if self.store is None else self.name

    @property
    def format(self) -> str | None:
        return format_of(self.path)

    def open(self) -> pa.NativeFile:
        return pa.OSFile(os.fsencode(self.path)) if self.store is None else self.store.open_input_file(self.path)

    def compression(self) -> str | None:
        with self.open() as stream:
            start = stream.read(8)
        if start.startswith(b"PK") and self.path.lower().endswith(".zip"):  # a workbook is a zip archive too
            return "zip"
        return next((name for magic, name in COMPRESSIONS.items() if start.startswith(magic)), None)

    @contextmanager
    def open_text(self) -> Iterator[Any]:
        """The bytes, decompressed."""
        compression = self.compression()
        with ExitStack() as stack:
            stream = stack.enter_context(self.open())
            if compression == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                try:
                    stream = stack.enter_context(archive.open(_only_member(archive, self.name)))
                except RuntimeError:
                    raise DataError(f"{self.name} is encrypted, or packed in an unusual way. Unpack it.") from None
            elif compression == "xz":
                stream = stack.enter_context(lzma.LZMAFile(stream))
            elif compression:
                stream = stack.enter_context(pa.CompressedInputStream(stream, compression))
            yield stream

    def member_format(self) -> str | None:
        """That of the one table in a zip archive."""
        if self.compression() != "zip":
            return None
        with self.open_text() as member:
            return format_of(member.name)

    def check_unchanged(self) -> None:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            raise changed(self.name) from None
        if (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
            raise changed(self.name)

    @classmethod
    def check_all_unchanged(cls, files: Sequence[Any]) -> None:
        """For files of this class."""
        for file in files:
            with reading(file):
                file.check_unchanged()

    def store_failure(self, error: Exception) -> ScalestatError | None:
        """What to say if the error is the store's, and not the content's."""
        return None

    def fingerprint(self, whole: bool) -> dict[str, Any]:
        digest = hashlib.sha256()
        with reading(self), self.open() as stream:
            if whole or self.size <= SAMPLE_BYTES:
                while block := stream.read(1 << 20):
                    digest.update(block)
                return {"path": self.name, "size": self.size, "sha256": digest.hexdigest()}
            samples = max(2, min(SAMPLES if self.store is None else 2, self.size >> 20))
            for sample in range(samples):
                digest.update(stream.read_at(SAMPLE_BYTES, (self.size - SAMPLE_BYTES) * sample // (samples - 1)))
        return {"path": self.name, "size": self.size, "mtime_ns": self.modified, "sampled_sha256": digest.hexdigest()}


def format_of(path: str) -> str | None:
    return SUFFIXES.get(PACKED.sub("", path).lower().rpartition(".")[2])


def is_paperwork(path: str) -> bool:
    return bool(re.match(r"(?i)(readme|licen[cs]e)(\.|$)", os.path.basename(path)))


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [one.filename for one in archive.infolist() if not one.is_dir()]
    members = [one for one in members if not (is_paperwork(one) or is_hidden(os.path.basename(one)))]
    members = [one for one in members if format_of(one)] or members
    if len(members) != 1:
        raise DataError(f"{name} holds {listing(members, 5) or 'no data'}, where one table is expected. Unpack it.")
    return members[0]


def changed(name: str) -> DataError:
    return DataError(f"{name} changed while it was being read. Run again once nothing is writing to it.")


@contextmanager
def reading(file: File) -> Iterator[None]:
    """Turn a reader's failures into messages that name the file."""
    try:
        yield
    except (OSError, pa.ArrowException, UnicodeError, DataError, *DAMAGE) as error:
        if isinstance(error, MemoryError):
            raise ResourceError(f"Memory ran out while reading {file.name}. Lower `block_rows`.") from None
        if failure := file.store_failure(error):
            raise failure from None
        file.check_unchanged()
        if isinstance(error, DataError):
            raise
        if isinstance(error, OSError) and error.errno:
            raise ResourceError(f"{file.name} cannot be read: {os.strerror(error.errno)}.") from None
        cause = str(error).partition("\n")[0][:200].rstrip(". ")
        raise DataError(
            f"{file.name} is truncated, damaged or not in the format expected ({cause}). "
            "Copy or export it again, or set `data.format`."
        ) from None


def is_hidden(name: str) -> bool:
    """Markers, checksums, lock files and unfinished output."""
    return name.startswith((".", "_", "~$")) and "=" not in name or name.endswith((".crc", "$folder$"))


def hive_values(folders: str) -> tuple[tuple[str, str | None], ...]:
    pairs = (part.partition("=") for part in path_parts(folders) if "=" in part[1:])
    values = {
        unicodedata.normalize("NFC", unquote(key)): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, _, value in pairs
    }
    return tuple(values.items())


def is_url(path: str) -> bool:
    return bool(re.match(r"(?!file:)[a-zA-Z][a-zA-Z0-9+]+://", path))


def local_path(path: str) -> str:
    if path.startswith("file:"):
        path = unquote(urlsplit(path).path)
        return path[1:] if os.name == "nt" and path[2:3] == ":" else path
    return os.path.expanduser(path)


def path_parts(path: str) -> list[str]:
    return path.replace(os.sep, "/").split("/")
