"""The objects that a URL names, through Arrow's own file systems, and in few requests."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import pyarrow as pa
from pyarrow import fs

from scalestat.errors import ScalestatError, SpecError
from scalestat.sources.files import WHOLE_HASH_BYTES, File, changed, hive_values, is_hidden
from scalestat.sources.lakes.finding import prefixes, refuse_table_folder, refuse_table_parts
from scalestat.sources.remote.access import Access, Address, error_code
from scalestat.sources.remote.stores import STORES, access_to

HELD_BYTES = 4 * WHOLE_HASH_BYTES  # so much is fetched whole in any case, for the fingerprints
TINY_BYTES = 1 << 20  # less costs more to fetch in parts
_WILD = re.compile(r"[*?\[]")


class _Listing:
    """What the objects of one URL share. The small ones are fetched once and held, in this process alone."""

    def __init__(self, access: Access, store: fs.FileSystem, root: str | None, sizes: Iterable[int]) -> None:
        self.access, self.store, self.root = access, store, root
        few = sum(size for size in sizes if size <= WHOLE_HASH_BYTES) <= HELD_BYTES
        self.small = WHOLE_HASH_BYTES if few else TINY_BYTES
        self._held: dict[str, pa.Buffer] = {}
        self._latest: tuple[str, pa.Buffer | None] = ("", None)  # a reader opens its file several times in a row
        self._room = HELD_BYTES

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_held": {}, "_latest": ("", None), "_room": HELD_BYTES}

    def content(self, file: File) -> pa.Buffer:
        path, content = self._latest
        if path != file.path and (content := self._held.get(file.path)) is None:
            with self.store.open_input_file(file.path) as stream:
                content = stream.read_buffer()
            if len(content) != file.size:
                raise changed(file.name)
            if file.size <= self._room:
                self._held[file.path], self._room = content, self._room - file.size
            self._latest = (file.path, content)
        return content

    @contextmanager
    def explained(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.access.failure(name, error) from None


@dataclass(frozen=True)
class StoredObject(File):
    listing: _Listing = field(compare=False, repr=False, kw_only=True)

    def open(self) -> pa.NativeFile:
        if self.size <= self.listing.small:
            return pa.BufferReader(self.listing.content(self))
        return self.store.open_input_file(self.path)

    def store_failure(self, error: Exception) -> ScalestatError | None:
        code = error_code(error)
        return self.listing.access.failure(self.name, error) if code not in (None, "no such bucket") else None

    def check_unchanged(self) -> None:
        with self.listing.explained(self.name):
            self._compare(self.store.get_file_info(self.path))

    def _compare(self, info: fs.FileInfo | None) -> None:
        if info is None or (info.size, _modified(info)) != (self.size, self.modified):
            raise changed(self.name)

    @classmethod
    def check_all_unchanged(cls, files: Sequence[Any]) -> None:
        """By listing them again, and not one by one."""
        for listing in dict.fromkeys(file.listing for file in files):
            own = [file for file in files if file.listing is listing]
            if len(own) == 1:
                own[0].check_unchanged()
                continue
            with listing.explained(own[0].name):
                now = {info.path: info for info in _below(listing.store, listing.root, recursive=True)}
            for file in own:
                file._compare(now.get(file.path))


def _modified(info: fs.FileInfo) -> int:
    return (info.mtime_ns or 0) // 10**9 * 10**9  # a listing may be more exact than a look at one object


def _below(store: fs.FileSystem, key: str, recursive: bool = False) -> list[fs.FileInfo]:
    return store.get_file_info(fs.FileSelector(key, allow_not_found=True, recursive=recursive))


def has_delta_log(url: str) -> bool:
    """False too if the store does not answer: listing the files will then say why."""
    address = Address.of(url)
    if address.scheme in STORES and address.path and not _WILD.search(address.path):
        access = access_to(address)
        with suppress(OSError, ValueError):
            return access.connect().get_file_info(f"{access.path}/_delta_log").type == fs.FileType.Directory
    return False


def _refuse_tables_above(files: list[File], store: fs.FileSystem, listed: str | None = None) -> None:
    """What lies below `listed` has been looked at already."""

    def names_in(key: str) -> list[str]:
        with suppress(OSError):  # keys may be good for one prefix only
            return [info.base_name for info in _below(store, key)]
        return []

    refuse_table_parts(files, lambda file: prefixes(listed or file.path), lambda key: bool(names_in(key)), names_in)


def list_objects(url: str) -> tuple[list[File], bool]:
    """The objects that a URL names, and whether they were searched for."""
    access = access_to(url)
    path, name = access.path, access.name
    segments = path.split("/")
    fixed = next((place for place, segment in enumerate(segments) if _WILD.search(segment)), len(segments))
    if not path or fixed == 0:
        raise SpecError(f"`data.path` has {name}, which names no one bucket.")
    root = "/".join(segments[:fixed])
    try:
        store = access.connect()
        if (info := store.get_file_info(path)).is_file:
            files = _files([info], access, store, None)
            _refuse_tables_above(files, store)
            return files, False
        found = _below(store, root, recursive=True)
    except (OSError, ValueError) as error:
        raise access.failure(name, error) from None
    chosen, below = [], {info.path: info.path[len(root) + 1 :].split("/") for info in found if info.is_file}
    for info in sorted(found, key=lambda info: info.path):
        if info.is_file and _matches(below[info.path], segments[fixed:]):
            refuse_table_folder(name, below[info.path])
            chosen += [] if any(map(is_hidden, below[info.path])) else [info]
    if not chosen:
        raise SpecError(f"`data.path` names {name}, but there is no such object. Check the bucket and the key.")
    files = _files(chosen, access, store, root)
    # The listing shows the tables that a glob reaches into; those above it take a few more requests.
    children: dict[str, list[str]] = {}
    for info in found:
        for key in (*prefixes(info.path)[1:], info.path):
            children.setdefault(key.rpartition("/")[0], []).append(key.rpartition("/")[2])
    refuse_table_parts(files, lambda file: prefixes(file.path), children.__contains__, children.__getitem__)
    _refuse_tables_above(files, store, root)
    return files, True


def _matches(names: list[str], patterns: list[str]) -> bool:
    """As a glob does; all that lies in a matching folder matches."""
    if not patterns:
        return True
    if patterns[0] == "**":
        return any(_matches(names[start:], patterns[1:]) for start in range(len(names)))
    return bool(names) and fnmatchcase(names[0], patterns[0]) and _matches(names[1:], patterns[1:])


def _files(infos: list[fs.FileInfo], access: Access, store: fs.FileSystem, root: str | None) -> list[File]:
    listing = _Listing(access, store, root, (info.size for info in infos))

    def file(info: fs.FileInfo) -> File:
        hive = hive_values(os.path.dirname(info.path))
        return StoredObject(info.path, access.url(info.path), info.size, _modified(info), hive, store, listing=listing)

    return list(map(file, infos))
