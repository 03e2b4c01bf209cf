"""Opening an Iceberg table's files through the file systems that serve all other objects."""

from dataclasses import replace
from typing import Any

from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO

from scalestat.errors import DataError
from scalestat.sources.files import is_url
from scalestat.sources.remote.access import Access, Address
from scalestat.sources.remote.stores import STORES, access_to


class TableFiles(PyArrowFileIO):
    def __init__(self, access: Access | None) -> None:
        """`access` is that of the metadata file. One on this machine may name objects too."""
        super().__init__()
        self._access = access
        self._buckets: dict[tuple[str, str], tuple[str, Any]] = {}

    def new_input(self, location: str) -> PyArrowFile:
        if not is_url(location):
            return super().new_input(location)
        scheme, _, path = location.partition("://")
        authority, _, key = path.partition("/")
        if (scheme, authority) not in self._buckets:
            self._buckets[scheme, authority] = self._connect(scheme.lower(), authority)
        bucket, store = self._buckets[scheme, authority]
        return PyArrowFile(location, f"{bucket}/{key}", store)

    def _connect(self, scheme: str, authority: str) -> tuple[str, Any]:
        """Keys and options come from the user's URL, and never from the table's own files."""
        if scheme not in STORES:
            raise DataError(f"The Iceberg table keeps files at {scheme}://. Read it with `data.table` on Spark.")
        given = self._access.address if isinstance(self._access, STORES[scheme]) else Address(scheme, authority)
        access = access_to(replace(given, path=authority))
        return access.path, access.connect()
