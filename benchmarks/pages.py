"""Measured tables inside the pages of docs/, between `<!-- NAME -->` and `<!-- /NAME -->`."""

from collections.abc import Iterable, Sequence

from benchmarks.inputs import ROOT

DOCS = ROOT / "docs"


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])


def rewrite(page: str, name: str, text: str) -> None:
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    old = (DOCS / page).read_text(encoding="utf-8")
    new = f"{old[: old.index(start)]}{start}\n{text}\n{old[old.index(end) :]}"
    (DOCS / page).write_text(new, encoding="utf-8")
