"""The files in the programs that people open them with. `make check-outputs` runs this, and keeps the pictures."""

import shutil
import subprocess

import pytest
from paper_models import paper_spec, workers
from playwright.sync_api import sync_playwright

import scalestat

# Numbers that take more than a line, or spill from their cell; and whether the page itself scrolls sideways.
FAULTS = """() => {
  const faults = [], walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
  let numbers = 0;
  while (walker.nextNode()) {
    const node = walker.currentNode, cell = node.parentElement.closest("td, dd");
    if (!cell || !cell.checkVisibility() || !/^[(<]?-?[0-9][0-9.,e+-]*\\)?$/.test(node.data.trim())) continue;
    const range = document.createRange(), box = cell.getBoundingClientRect();
    range.selectNodeContents(node);
    const lines = range.getClientRects();
    numbers += 1;
    if (lines.length != 1 || lines[0].left < box.left - 1 || lines[0].right > box.right + 1) faults.push(node.data);
  }
  return {faults, numbers, sideways: document.documentElement.scrollWidth > innerWidth};
}"""


def call(folder, *arguments):
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace", timeout=300)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return done.stdout


def printed(folder, name):
    call(folder, "pdftoppm", "-png", "-r", "70", f"{name}.pdf", name)
    return call(folder, "pdftotext", "-layout", f"{name}.pdf", "-")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs", numbered=False)
    workers().to_parquet(folder / "workers.parquet")
    return scalestat.run(paper_spec(folder / "workers.parquet", ["tex", "docx", "xlsx"]), output=folder / "run")


def shown_estimate(results):
    return f"{results.models['within'].coefficients.estimate['educ']:.3f}"


@pytest.mark.parametrize("packages", ["booktabs,longtable", "booktabs,longtable,graphicx"])
def test_pdflatex_sets_every_table(results, packages):
    folder, files = results.output.parent, ("tables/Main", "tables/panels", "tables/long", "coefficients", "effects")
    body = "".join(rf"\input{{run/{file}}}\clearpage " for file in files)
    opening = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (folder / "paper.tex").write_text(opening + body + r"\end{document}")
    log = call(folder, "pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    assert "Float too large" not in log and ("Overfull" not in log or "graphicx" not in packages)
    text = printed(folder, "paper")
    for said in (shown_estimate(results), "≥", "β", "U+4FA1", "Tsena"):
        assert said in text


@pytest.mark.parametrize("format", ["docx", "xlsx"])
def test_libreoffice_opens_the_table(results, format):
    folder = results.output.parent
    shutil.copy(results.output / f"tables/Main.{format}", folder / f"{format}.{format}")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    call(folder, "soffice", profile, "--headless", "--convert-to", "pdf", f"{format}.{format}")
    text = printed(folder, format)
    assert shown_estimate(results) in text and "=1+1" in text and "###" not in text


def test_the_page_wraps_and_cuts_no_number(results):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((results.output / "report.html").as_uri())
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            page.screenshot(path=results.output.parent / f"page-{width}.png", full_page=True)
            found = page.evaluate(FAULTS)
            assert found["numbers"] > 500 and not found["faults"] and not found["sideways"], (width, found)
