"""Telling a table from loose files. A table's folder also holds rows that were deleted, replaced or never committed."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from scalestat.errors import DataError
from scalestat.sources.files import File, is_url, local_path

ICEBERG_METADATA = re.compile(r"(?:v(\d+)|(\d+)-[0-9a-f-]{36})(?:\.gz)?\.metadata\.json(?:\.gz)?")
REMEDIES = {
    "Delta": "Give the table's folder alone as `data.path`, and choose rows with `data.where`. A table that only "
    "Spark can reach needs `data.table`.",
    "Iceberg": "Give the table's current metadata file alone as `data.path`, and choose rows with `data.where`.",
    "Hudi": "Read it with `data.table` on Spark, or export it.",
}


def table_format(path: str, base: Path, ask_store: bool = True) -> str | None:
    """`delta` or `iceberg`, if the path names a whole table."""
    if re.fullmatch(r"[^*?]*\.metadata\.json(\?\w+=.*)?", path):
        return "iceberg"
    if not is_url(path):
        return "delta" if os.path.isdir(os.path.join(base, local_path(path), "_delta_log")) else None
    if ask_store:
        from scalestat.sources.remote.objects import has_delta_log

        return "delta" if has_delta_log(path) else None
    return None


def _refusal(what: str, kind: str) -> DataError:
    return DataError(f"{what}, whose files may hold deleted rows. {REMEDIES[kind]}")


def refuse_table_folder(folder: str, entries: Sequence[str]) -> None:
    """For a folder that a search has come upon."""
    for entry in entries:
        kind = "Iceberg" if entry.endswith(".metadata.json") else {"_delta_log": "Delta", ".hoodie": "Hudi"}.get(entry)
        if kind:
            raise _refusal(f"{folder} holds files of {'an' if kind == 'Iceberg' else 'a'} {kind} table", kind)


def refuse_table_parts(
    files: Iterable[File],
    folders_above: Callable[[File], Iterable[str]],
    is_folder: Callable[[str], bool],
    names_in: Callable[[str], Iterable[str]],
) -> None:
    """Refuse files that have a table's log in any folder above them."""
    seen = set()
    for file in files:
        for folder in folders_above(file) if file.format in ("parquet", None) else ():
            if folder in seen:
                continue
            seen.add(folder)
            kind = "Delta" if is_folder(f"{folder}/_delta_log") else "Hudi" if is_folder(f"{folder}/.hoodie") else None
            if is_folder(f"{folder}/metadata") and any(map(ICEBERG_METADATA.fullmatch, names_in(f"{folder}/metadata"))):
                kind = kind or "Iceberg"
            if kind:
                raise _refusal(f"{file.name} lies inside the {kind} table {folder}", kind)


def prefixes(key: str) -> list[str]:
    """The folders above an object, from its bucket down."""
    return [key[: slash.start()] for slash in re.finditer("(?<![:/])/", key)]


def refuse_local_table_parts(files: Iterable[File]) -> None:
    def folders_above(file: File) -> Iterable[str]:
        return map(str, Path(file.path).resolve().parents)

    def names_in(folder: str) -> list[str]:
        return os.listdir(folder) if os.access(folder, os.R_OK) else []

    # One file speaks for its neighbours, unless it is a link.
    own = (file for file in files if file.format in ("parquet", None))
    spokesmen = {file.path if os.path.islink(file.path) else os.path.dirname(file.path): file for file in own}
    refuse_table_parts(spokesmen.values(), folders_above, os.path.isdir, names_in)
