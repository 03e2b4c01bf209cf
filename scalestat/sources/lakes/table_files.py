"""Opening the files that a table's log names, through the file systems that serve all other objects."""

from dataclasses import replace

from pyarrow import fs

from scalestat.errors import DataError
from scalestat.sources.files import is_url
from scalestat.sources.remote.access import Access, Address
from scalestat.sources.remote.stores import STORES, access_to


class TableFiles:
    def __init__(self, access: Access | None) -> None:
        """`access` is that of the table. One on this machine may name objects too."""
        self._access = access
        self._buckets: dict[tuple[str, str], tuple[fs.FileSystem, str]] = {}

    def locate(self, location: str) -> tuple[fs.FileSystem, str]:
        """The file system and the path in it, of a local path or of a URL in which nothing is escaped."""
        if not is_url(location):
            return fs.LocalFileSystem(), location
        scheme, _, path = location.partition("://")
        authority, _, key = path.partition("/")
        if (scheme, authority) not in self._buckets:
            self._buckets[scheme, authority] = self._connect(scheme.lower(), authority)
        store, bucket = self._buckets[scheme, authority]
        return store, f"{bucket}/{key}"

    def _connect(self, scheme: str, authority: str) -> tuple[fs.FileSystem, str]:
        """Keys and options come from the user's URL, and never from the table's own files."""
        if scheme not in STORES:
            raise DataError(f"The table keeps files at {scheme}://. Read it with `data.table` on Spark.")
        own = self._access
        given = own.address if own and isinstance(own, STORES[scheme]) else Address(scheme, authority)
        access = access_to(replace(given, path=authority))
        return access.connect(), access.path
