"""What Delta and Iceberg tables share: one version, fixed when the table is opened."""

import os
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from scalestat.errors import DataError, ResourceError, ScalestatError, SpecError
from scalestat.sources.files import is_url, local_path
from scalestat.sources.formats.reader import column_names, regrouped
from scalestat.sources.frame import Origin
from scalestat.sources.source import Notation, Piece, RawBatch, Source, refuse_options
from scalestat.spec.sections.data import Data

if TYPE_CHECKING:
    from scalestat.sources.remote.access import Access

Scan = Callable[[], Iterable[pa.RecordBatch]]  # picklable, and without the rest of the table
_UNREACHABLE = re.compile(
    "AWS Error|Azure Error|google::cloud|Generic (S3|GCS|MicrosoftAzure)|error sending request|Error performing"
    "|Permission denied|credential",
    re.I,
)


@dataclass(frozen=True)
class _Wording:
    """How failures speak of a table."""

    name: str
    title: str
    package: str
    settings: str

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (ScalestatError, MemoryError):
            raise
        except ImportError as error:
            raise ResourceError(
                f"Reading {self.name} needs the package {error.name}. Install it with: pip install {self.package}"
            ) from None
        except Exception as error:  # the libraries' failures share no narrower class
            cause = " ".join(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split())
            if _UNREACHABLE.search(cause):  # a server's reply may quote the keys
                raise ResourceError(f"{self.name} cannot be reached. Check {self.settings}.") from None
            raise DataError(
                f"The {self.title} table {self.name} cannot be read ({cause[:300].rstrip('.')}). It is damaged, has "
                "lost this version's files, or uses a feature that the library lacks. Read it with `data.table` on "
                "Spark, or export it."
            ) from None


def _read(table: _Wording, scan: Scan, stored: list[str], columns: list[str], block_rows: int) -> Iterator[RawBatch]:
    with table.explained():
        parts = (part.select(stored).rename_columns(columns) for part in scan())
        for batch in regrouped(parts, table.name, block_rows):
            yield RawBatch(batch.table, Origin(table.name, None))  # a table's rows have no numbers


class Snapshot(Source):
    notation = Notation(na=())
    title: str
    package: str
    version: int | None
    identity: str  # the table's own id, which outlives a move
    file_count: int
    access: "Access | None" = None  # None on this machine

    def __init__(self, data: Data, base: Path, block_rows: int) -> None:
        refuse_options(data, f"{self.title} tables", ["version"])
        (path,) = data.path or []
        self._block_rows = block_rows
        if is_url(path):
            from scalestat.sources.remote.stores import access_to

            self.access = access_to(path)
            self.name = self.location = self.access.name
        else:
            self.name, self.location = path, os.path.abspath(os.path.join(base, local_path(path)))
            if not os.path.exists(self.location):
                raise SpecError(f"`data.path` names {path}, but there is no such file.")
        settings = f"the network, {self.access.settings}" if self.access else "the permissions of its files"
        self._wording = _Wording(self.name, self.title, self.package, settings)
        with self._wording.explained():
            stored = self._open(data.version)
        self.columns = tuple(column_names(stored, self.name))
        self._stored = dict(zip(self.columns, stored, strict=True))

    @abstractmethod
    def _open(self, version: int | None) -> list[str]:
        """Fix the version and the sizes. Returns the columns' names."""

    @abstractmethod
    def _scans(self, stored: list[str]) -> list[Scan]:
        """The version's rows in a fixed order, in parts that may be read side by side."""

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        stored = [self._stored[name] for name in columns]
        with self._wording.explained():
            scans = self._scans(stored)
        return [Piece(partial(_read, self._wording, scan, stored, list(columns), self._block_rows)) for scan in scans]

    def details(self) -> dict[str, Any]:
        return {"format": self.format, "version": self.version, "files": self.file_count}

    def fingerprints(self) -> list[dict[str, Any]]:
        return [{"path": self.name, "table_id": self.identity, "version": self.version, "size": self.size_bytes}]
