"""An input as the backends see it: named columns, and pieces that can be read anywhere."""

import datetime
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from scalestat.errors import SpecError
from scalestat.sources.frame import Origin

if TYPE_CHECKING:
    from scalestat.sources.files import File
    from scalestat.spec.sections.data import Csv, Data


_SOME_DAY = datetime.datetime(2024, 1, 31, tzinfo=datetime.UTC)


@dataclass(frozen=True)
class Notation:
    """How values are spelt in cells whose type the format does not declare."""

    decimal: str | None = "."  # None: each column's own cells must tell
    thousands: str | None = None  # None: any usual separator
    na: tuple[str, ...] | None = None  # None: the usual spellings
    date_format: str | None = None
    has_null: bool = True  # false where a null can only stand for an empty cell

    @property
    def has_digit_dates(self) -> bool:
        """Whether a date may look like a number, as 20240131 does."""
        return self.date_format is not None and _SOME_DAY.strftime(self.date_format).isdigit()

    @classmethod
    def stated(cls, csv: "Csv", decimal: str | None = ".", has_null: bool = True) -> Self:
        """The spec's keys, with `decimal` standing in where they do not settle the decimal mark."""
        decimal = csv.decimal or {".": ",", ",": "."}.get(csv.thousands or "", decimal)
        if csv.thousands and (csv.thousands == decimal or len(csv.thousands) > 1 or csv.thousands.isalnum()):
            raise SpecError(
                "`data.csv.thousands` must be one character, and not a letter, a digit or the decimal mark."
            )
        if csv.date_format is not None and not _is_date_format(csv.date_format):
            raise SpecError(f"`data.csv.date_format` is {csv.date_format!r}. Write one with a year, such as %d/%m/%Y.")
        na = None if csv.na is None else tuple(word.strip() for word in csv.na)
        return cls(decimal, csv.thousands, na, csv.date_format, has_null)


def _is_date_format(text: str) -> bool:
    try:
        return datetime.datetime.strptime(_SOME_DAY.strftime(text), text).year == _SOME_DAY.year
    except (ValueError, re.error):
        return False


@dataclass(frozen=True)
class RawBatch:
    """Rows as read. Text may be plain or a dictionary, and columns may have several chunks."""

    table: pa.Table
    origin: Origin
    notation: Notation | None = None  # None: the source's
    notes: tuple[str, ...] = ()

    @property
    def nbytes(self) -> int:
        return self.table.get_total_buffer_size()


@dataclass(frozen=True)
class Piece:
    """A picklable unit of reading. `read()` may be called from any thread, and more than once."""

    read: Callable[[], Iterator[RawBatch]]


class Source(ABC):
    """A subclass sets `name` and `columns`, and gives `pieces`. If only a cluster can read it, it gives `head` too."""

    name: str  # the input in a few words, without secrets
    columns: tuple[str, ...]
    size_bytes: int = 0
    estimated_rows: int = 0
    untyped: frozenset[str] = frozenset()  # columns whose kind only their cells can tell: all of a CSV file's
    notation: Notation = Notation()
    value_labels: Mapping[str, Mapping[str, str]] = {}  # by column: the level that each code stands for
    row_names: frozenset[str] = frozenset()  # columns that hold an unnamed index, which `.` leaves out

    # For another reader of the same input.
    format: str | None = None
    files: Sequence["File"] = ()

    @abstractmethod
    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """The rows in order, in batches of at most `block_rows` that hold these columns."""

    def head(self, columns: Sequence[str]) -> RawBatch | None:
        """Some first rows, from which kinds are guessed. None if there are no rows."""
        batches = (batch for piece in self.pieces(columns) for batch in piece.read())
        return next((batch for batch in batches if batch.table.num_rows), None)

    def expect(self, types: Mapping[str, pa.DataType]) -> None:  # noqa: B027
        """A hint: later pieces may parse these columns straight to these types, wherever their cells allow it."""

    @contextmanager
    def longer_batches(self) -> Iterator[None]:
        """A hint: pieces that are asked for meanwhile may give batches of twice `block_rows`."""
        yield

    def notes(self, columns: Sequence[str]) -> list[str]:
        """What the user should know about how these columns are read."""
        return []

    def details(self) -> dict[str, Any]:
        """What was detected, for the manifest."""
        return {"format": self.format}

    def fingerprints(self) -> list[dict[str, Any]]:
        return []

    def check_unchanged(self) -> None:  # noqa: B027
        """Raise DataError if the input is no longer what was opened."""

    def close(self) -> None:  # noqa: B027
        """Free connections and scratch files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def refuse_options(data: "Data", what: str, allowed: Sequence[str] = ()) -> None:
    """Refuse the reading options that were given and are not among those `allowed` for `what`."""
    given = {f"csv.{key}": value for key, value in vars(data.csv).items()}
    for key, value in {**given, "sheet": data.sheet, "format": data.format, "version": data.version}.items():
        if value is not None and key not in allowed:
            raise SpecError(f"`data.{key}` does not apply to {what}. Remove it.")
