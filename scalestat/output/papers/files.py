"""Which tables a run writes, and their bytes."""

from scalestat.errors import SpecError
from scalestat.output.comparisons import compare_coefficients, compare_effects
from scalestat.output.names import Labels, labelled
from scalestat.output.papers.latex import latex
from scalestat.output.papers.layout import lay_out, whole_sheet
from scalestat.output.papers.markup import html_page, markdown
from scalestat.output.papers.sheet import Sheet
from scalestat.output.record import RunRecord
from scalestat.output.text import file_stem
from scalestat.spec.sections.tables import PaperTable


def table_file(name: str, format: str) -> str:
    return f"tables/{file_stem(name, capitals=True)}.{format}"


def rendered(sheet: Sheet, format: str) -> bytes:
    if format == "docx":
        from scalestat.output.papers.word import word

        return word(sheet)
    if format == "xlsx":
        from scalestat.output.papers.excel import excel

        return excel(sheet)
    return (html_page(sheet) if format == "html" else {"tex": latex, "md": markdown}[format]([sheet])).encode()


def paper_sheet(record: RunRecord, name: str) -> Sheet:
    keys = PaperTable.model_validate(record.spec["tables"][name])
    return lay_out(record.models, keys, Labels.of(record), file_stem(name, capitals=True))


def paper_files(record: RunRecord) -> dict[str, bytes]:
    models = labelled(record).models
    files: dict[str, bytes] = {}
    for stem, group in (("coefficients", [compare_coefficients(models)]), ("effects", compare_effects(models))):
        if sheets := [whole_sheet(table, models) for table in group]:
            files |= {f"{stem}.md": markdown(sheets).encode(), f"{stem}.tex": latex(sheets, in_parts=True).encode()}
    for name, given in (record.spec.get("tables") or {}).items():
        try:
            sheet = paper_sheet(record, name)
        except SpecError:  # the run has a note of it, and its fits are worth more than a table
            continue
        files |= {table_file(name, one): rendered(sheet, one) for one in PaperTable.model_validate(given).formats}
    return files
