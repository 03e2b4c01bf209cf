"""A sheet in LaTeX, with booktabs."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from scalestat.output.papers.latex_text import FALLBACK, latex_text
from scalestat.output.papers.sheet import Cell, Row, Sheet
from scalestat.output.text import width

_PAGE_ROWS = 40  # past this many lines a table may need more than one page
_SIZES = (66, ""), (78, r"\footnotesize"), (83, r"\scriptsize")  # by the letters in a line of the class `article`
_NAME_LETTERS = 32  # longer names wrap, in a table that cannot be scaled
_BOX = r"\scalestatbox"


def _cell(cell: Cell, kind: str) -> str:
    if kind == "group":
        return rf"\multicolumn{{{cell.span}}}{{c}}{{{latex_text(cell.text)}}}"
    if kind == "head" or not cell.numeric:
        return latex_text(cell.text)
    body = re.sub(r"e\+?(-?)0*([0-9]+)", r" \\times 10^{\1\2}", cell.text).replace("inf", r"\infty")
    body = re.sub(",(?! )", "{,}", body).replace("<", "{<}")
    # Stars take no width, so that the digits stay above those of the error.
    return f"${body}$" + (rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else "")


def _row(row: Row, columns: int) -> Iterator[str]:
    if row.kind == "heading":
        yield rf"\multicolumn{{{columns + 1}}}{{l}}{{\textit{{{latex_text(row.name)}}}}} \\"
        return
    ending = {"estimate": r" \\*", "below": r" \\[2pt]"}.get(row.kind, r" \\")
    yield " & ".join((latex_text(row.name), *(_cell(cell, row.kind) for cell in row.padded(columns)))) + ending
    if row.kind == "group":
        starts = [2 + sum(cell.span for cell in row.cells[:index]) for index in range(len(row.cells) + 1)]
        yield " ".join(rf"\cmidrule(lr){{{a}-{b - 1}}}" for a, b in zip(starts, starts[1:], strict=False))


def _notes(sheet: Sheet) -> str:
    levels = ", ".join(f"$^{{{'*' * count}}}p<{level:g}$" for count, level in enumerate(sheet.stars, 1))
    legend = latex_text(sheet.legend) + f" {levels}." * bool(levels)
    return "\\footnotesize\\raggedright " + "\\par\n".join([legend, *map(_note, sheet.notes)])


def _note(text: str) -> str:
    parts = enumerate(map(latex_text, re.split("`([^`]+)`", text)))
    return "".join(rf"\texttt{{{part}}}" if index % 2 else part for index, part in parts)


def _length(text: str) -> int:
    """In digits' widths. Stand-ins for letters that pdflatex lacks are longer."""
    return width(text) + 7 * latex_text(text).count("U+")


def _name_letters(sheet: Sheet) -> int:
    rows = (row for section in sheet.sections for row in section if row.kind != "heading")
    return max((_length(row.name) for row in rows), default=0)


def _letters(sheet: Sheet) -> int:
    """About how wide it is, with long names wrapped."""
    rows = [row for section in (sheet.head, *sheet.sections) for row in section if row.kind != "heading"]
    columns = zip(*(row.spread(sheet.columns) for row in rows), strict=True)
    cells = sum(max(_length(cell.text) // cell.span for cell in column) + 3.2 for column in columns)
    return min(_name_letters(sheet), _NAME_LETTERS) + round(cells)


def _is_long(sheet: Sheet) -> bool:
    notes = sum(1 + len(note) // _letters(sheet) for note in sheet.notes)
    return 2 + len(sheet.head) + sum(len(section) + 1 for section in sheet.sections) + notes > _PAGE_ROWS


def _parts(sheet: Sheet) -> list[Sheet]:
    """As few runs of columns as fit the page. The first has the label, and the last the notes."""
    parts = [sheet]
    while len(parts) < sheet.columns and max(map(_letters, parts)) > _SIZES[-1][0]:
        edges = [-(-sheet.columns * one // (len(parts) + 1)) for one in range(len(parts) + 2)]
        parts = [sheet.part(range(*ends)) for ends in zip(edges, edges[1:], strict=False)]
    parts[1:] = (replace(part, title=f"{sheet.title} (continued)", label="") for part in parts[1:])
    return [*(replace(part, notes=[]) for part in parts[:-1]), parts[-1]]


def _table(sheet: Sheet, long: bool) -> Iterator[str]:
    def rows(section: list[Row]) -> list[str]:
        return [line for row in section for line in _row(row, sheet.columns)]

    names = rf"p{{{_NAME_LETTERS // 2}em}}" if long and _name_letters(sheet) > _NAME_LETTERS else "l"
    columns = names + r"c@{\hspace{1.6em}}" * sheet.columns
    caption = rf"\caption{{{latex_text(sheet.title)}}}" + rf"\label{{tab:{sheet.label}}}" * bool(sheet.label)
    head = [r"\toprule", *rows(sheet.head), *[r"\midrule"] * bool(sheet.head)]
    body = [line for section in sheet.sections for line in (r"\midrule", *rows(section))][1:]
    letters = _letters(sheet) + (0 if long else max(_name_letters(sheet) - _NAME_LETTERS, 0))
    size = next((size for most, size in _SIZES if letters <= most), r"\tiny")
    if long:
        yield "{" + size  # it cannot be scaled
        yield from (rf"\begin{{longtable}}{{{columns}}}", caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead")
        yield from (*body, r"\bottomrule", r"\end{longtable}", rf"\noindent{_notes(sheet)}\par}}", "")
        return
    yield from (r"\begin{table}[htbp]", r"\centering", caption, rf"\ifdefined{_BOX}\else\newsavebox{{{_BOX}}}\fi")
    unscaled = rf"\ifdefined\resizebox\else{size}\fi" * bool(size)
    yield from (
        rf"\begin{{lrbox}}{{{_BOX}}}{unscaled}",
        rf"\begin{{tabular}}{{{columns}}}",
        *head,
        *body,
        r"\bottomrule",
    )
    yield from (r"\end{tabular}", r"\end{lrbox}")
    shrunk = rf"\sbox{{{_BOX}}}{{\resizebox{{\linewidth}}{{!}}{{\usebox{{{_BOX}}}}}}}"
    yield rf"\ifdim\wd{_BOX}>\linewidth\ifdefined\resizebox{shrunk}\fi\fi"
    yield rf"\smallskip\usebox{{{_BOX}}}\par\smallskip"
    yield from (rf"\begin{{minipage}}{{\wd{_BOX}}}", _notes(sheet), r"\end{minipage}", r"\end{table}", "")


def latex(sheets: Sequence[Sheet], in_parts: bool = False) -> str:
    """A table that is too wide is cut into runs of columns if it is long, or if it may come `in_parts`."""
    lines: list[str] = []
    for sheet in sheets:
        long = _is_long(sheet)
        for part in _parts(sheet) if long or in_parts else [sheet]:
            lines += _table(part, long or in_parts and _name_letters(part) > _NAME_LETTERS)
    text = "\n".join(lines)
    needs = r"% Needs \usepackage{booktabs,longtable}. With graphicx too, a wide table shrinks to fit the page."
    return "\n".join([needs, *FALLBACK * (r"\unicodetext" in text), text])
