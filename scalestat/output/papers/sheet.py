"""A table as every format needs it."""

import re
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Literal

_NUMERIC = re.compile(r"[(\[<]?-?(?:[0-9][0-9,.]*(?:e[-+][0-9]+)?|inf)(?:, -?[0-9][0-9.]*(?:e[-+][0-9]+)?)?[)\]]?")


@dataclass(frozen=True)
class Cell:
    text: str = ""
    stars: str = ""
    value: float | None = None  # with every digit, for spreadsheets
    span: int = 1

    @property
    def numeric(self) -> bool:
        return bool(_NUMERIC.fullmatch(self.text))


@dataclass(frozen=True)
class Row:
    """The cells of a `group` row are underlined, and a `heading` has none."""

    kind: Literal["head", "group", "heading", "estimate", "below", "fact"]
    name: str
    cells: list[Cell] = field(default_factory=list)

    def spread(self, columns: int) -> list[Cell]:
        """One cell for each column, for formats that cannot span."""
        cells = [cell for cell in self.cells for _ in range(cell.span)]
        return cells + [Cell()] * (columns - len(cells))

    def padded(self, columns: int) -> list[Cell]:
        return self.cells + [Cell()] * (columns - sum(cell.span for cell in self.cells))

    def part(self, columns: range) -> "Row":
        places = [place for place, cell in enumerate(self.cells) for _ in range(cell.span)][
            columns.start : columns.stop
        ]
        return replace(self, cells=[replace(self.cells[at], span=len(list(same))) for at, same in groupby(places)])


@dataclass(frozen=True)
class Sheet:
    title: str
    columns: int  # without that of the names
    head: list[Row]
    sections: list[list[Row]]  # a rule stands above each
    legend: str
    stars: list[float]
    notes: list[str]
    label: str = ""  # for cross-references

    def part(self, columns: range) -> "Sheet":
        """Some of the columns, without the rows that have nothing in them."""

        def kept(section: list[Row]) -> list[Row]:
            rows, said = [], False
            for row in (row.part(columns) for row in section):
                said = said if row.kind == "below" else row.kind == "heading" or any(cell.text for cell in row.cells)
                rows += [row] * said
            return rows

        sections = [*filter(None, map(kept, self.sections))]
        return replace(self, columns=len(columns), head=kept(self.head), sections=sections)

    @property
    def note_lines(self) -> list[str]:
        levels = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(self.stars, 1))
        return [self.legend + f" {levels}." * bool(levels), *self.notes]
