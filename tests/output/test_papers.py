"""Tables for papers, and what the summary and the page lead with."""

import json
import re
import shutil

import docx
import numpy as np
import openpyxl
import pyfixest
import pytest
from paper_models import LABELS, paper_spec, workers
from typer.testing import CliRunner

import scalestat
from scalestat.commands.cli import app
from scalestat.output.names import Labels, matching
from scalestat.output.papers.latex_text import latex_text
from scalestat.output.write import expected_files
from scalestat.spec.load import load_spec

FORMATS = ["tex", "md", "html", "docx", "xlsx"]
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    workers().to_parquet(folder / "workers.parquet")
    return scalestat.run(paper_spec(folder / "workers.parquet", FORMATS), output=folder / "run")


def grid(markdown):
    lines = (line for line in markdown.splitlines() if line.startswith("| "))
    return [[cell.strip().replace("\\", "") for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def named(markdown):
    return {row[0]: row[1:] for row in grid(markdown) if row[0]}


def command(*arguments):
    return CliRunner().invoke(app, [str(one) for one in arguments])


def test_the_default_table_against_pyfixest(run):
    text = (run.output / "tables/Main.md").read_text()
    rows, names = grid(text), named(text)
    other = pyfixest.feols("y ~ educ + size | id + year", workers(), vcov={"CRV1": "id"}, demeaner_backend="scipy")
    assert rows[0][1:] == ["Log wage"] * 3 + ["high"] and rows[2][1:] == ["Baseline", "within", "iv", "logit"]
    assert [row[0] for row in rows[3:9:2]] == ["価格 &amp; Цена_%", LABELS["educ"], "=1+1"]
    assert (rows[5][2], rows[6][2]) == (f"{other.coef()['educ']:.3f}***", f"({other.se()['educ']:.3f})")
    assert names["Controls"] == ["Yes", "No", "No", "No"]
    assert names["Worker fixed effects"] == ["No", "Yes", "Yes", "No"]
    assert names["Estimator"] == ["OLS", "OLS", "2SLS", "Logit"]
    assert names["Observations"] == ["840"] * 4 and names["R²"][1] == f"{other._r2:.3f}"
    for title, column in (("First-stage F", 2), ("Anderson-Rubin set", 2), ("Pseudo R²", 3)):
        assert [bool(cell) for cell in names[title]] == [place == column for place in range(4)]


def test_warnings_reach_every_table_and_lead_the_summary(run):
    start = run.models["logit"].warnings["few_clusters"][:18]
    for file in ("coefficients.md", "coefficients.tex", "effects.md", "effects.tex", "tables/Main.tex"):
        assert start in (run.output / file).read_text()
    for text in (str(run), run.summary):
        assert text.index(start) < text.index("side by side") < text.index("Formula")
    assert start not in (run.output / "tables/panels.md").read_text()


def test_word_and_excel_hold_the_same_numbers_and_no_formula(run):
    estimate = run.models["within"].coefficients.estimate["size"]
    (table,) = docx.Document(run.output / "tables/Main.docx").tables
    assert {row.cells[0].text: row.cells[2].text for row in table.rows}["=1+1"] == f"{estimate:.3f}***"
    rows = list(openpyxl.load_workbook(run.output / "tables/Main.xlsx").active.iter_rows())
    assert all(cell.data_type != "f" for row in rows for cell in row)
    assert {row[0].value: row[2].value for row in rows}["=1+1"] == pytest.approx(estimate, rel=1e-14)


def test_the_files_are_foreseen_and_verify(run):
    written = {name for name in run.manifest["outputs"] if name.startswith("tables/")}
    assert len(written) == 15 and written <= set(expected_files(load_spec(run.manifest["spec"]).spec))
    assert "educ," in (run.output / "coefficients.csv").read_text()
    assert command("verify", run.output).exit_code == 0


def test_the_command_needs_no_data_and_none_of_the_newer_keys(run, tmp_path):
    folder = shutil.copytree(run.output, tmp_path / "old")
    options = "--models", "ols,within,iv,logit", "--keep", "price,educ", "--keep", "size", "-o", tmp_path / "t.md"
    assert command("table", folder, *options).exit_code == 0
    assert (tmp_path / "t.md").read_text() == (run.output / "tables/Main.md").read_text()
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["spec"]["data"]["path"] = str(tmp_path / "gone.parquet")
    del manifest["spec"]["labels"], manifest["spec"]["tables"]
    for model in manifest["models"].values():
        del model["warnings"], model["outcome_mean"]
    manifest["data"]["variable_labels"] = {"educ": "Schooling", "size": "Schooling"}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    printed = command("table", folder, "--models", "logit", "--show", "ratios", "--stars", "none", "--digits", "2")
    ratio = np.exp(run.models["logit"].coefficients.estimate["educ"])
    assert named(printed.stdout)["Schooling (educ)"] == [f"{ratio:.2f}"]
    assert command("table", folder, "-o", tmp_path / "t.pdf").exit_code == 2


def test_python_tables(run):
    fit = run.models["logit"]
    made = scalestat.table({"<b>": fit}, show="effects", keep="price", below="statistic", labels={"price": "Price"})
    effect = fit.effects.query("kind == 'average'").set_index("variable").loc["price"]
    assert [row[1].rstrip("*") for row in grid(made.to_markdown())[4:6]] == [
        f"{effect.estimate:.3f}",
        f"({effect.statistic:.3f})",
    ]
    assert "&lt;b&gt;" in made._repr_html_() and r"\textless{}b" in made.to_latex()
    assert grid(scalestat.table([fit, fit]).to_markdown())[1] == ["", "(1)", "(2)"]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"keep": "educc"}, "Did you mean 'educ'"),
        ({"drop": "*"}, "no estimate"),
        ({"statistics": ["r3"]}, "no figure"),
        ({"show": "ratios"}, "logit or the log link"),
        ({"digit": 2}, "digits"),
        ({"stars": [5]}, "stars"),
    ],
)
def test_wrong_keys_are_refused(run, keys, said):
    with pytest.raises(scalestat.SpecError, match=said):
        scalestat.table([run.models["ols"]], **keys)


def test_an_unknown_model_is_refused_before_the_fit(tmp_path):
    with pytest.raises(scalestat.SpecError, match="Did you mean 'ols'"):
        load_spec(paper_spec(tmp_path / "none.csv", ["md"]) | {"tables": {"a": {"models": ["olss"]}}})


def test_did_leads_with_its_effects(run):
    fit = run.models["did"]
    for text in (str(fit), fit.summary, fit._repr_html_()):
        assert text.index("att by event_time=-2") < text.index("pre_trend") < text.index("Coefficients")
    for file in ("summary.txt", "report.html", "coefficients.md", "tables/long.md"):
        assert "first[2008]:year[2009]" not in (run.output / file).read_text().replace("\\", "")
    assert "first[2008]:year[2009]" in (run.output / "coefficients.csv").read_text()
    assert (run.output / "report.html").read_text().count(">Reference period<") == 2


@pytest.mark.parametrize(("name", "reference"), [("did", "-1"), ("event", "2007")])
def test_the_event_study_plot(run, name, reference):
    fit = run.models[name]
    (axes,) = fit.plot().axes
    points, marked = (line for line in axes.lines if line.get_marker() == "o")
    by_time = fit.effects[fit.effects.kind.str.contains("event_time")] if name == "did" else fit.coefficients
    np.testing.assert_allclose(points.get_ydata(), by_time.estimate)
    ticks = {label.get_text(): place for label, place in zip(axes.get_xticklabels(), axes.get_xticks(), strict=True)}
    first = next(iter(ticks))
    assert [*marked.get_xdata()] == [ticks[first] + int(reference) - int(first)] and [*marked.get_ydata()] == [0]


def test_long_categories_fold_except_in_the_summary_file(run):
    assert "year (13 terms)" in str(run.models["ols"]) and "year[2005]" not in str(run.models["ols"])
    assert "year[2005]" in run.models["ols"].summary and "year[2005]:treat" in str(run.models["event"])
    assert len(str(run).splitlines()) < len(run.summary.splitlines()) / 2


@pytest.mark.parametrize(
    "formula", ["y ~ educ + size | id + year", "y ~ educ | id", "y ~ educ | id + year | price ~ z"]
)
@pytest.mark.parametrize(
    "keys", [{}, {"se": "robust"}, {"se": "opg"}, {"bias_correction": "jackknife", "time": "year"}]
)
def test_within_r2_and_the_outcomes_mean(formula, keys):
    if keys not in ({}, {"se": "robust"}):  # neither goes with instruments
        formula = formula.removesuffix(" | price ~ z")
    frame = workers().sample(frac=0.7, random_state=1)
    fit = scalestat.fit(formula, frame, family="gaussian", weights={"column": "w", "kind": "analytic"}, **keys)
    root, ids = np.sqrt(frame.w.to_numpy()), ["id", "year"] if "year" in formula else ["id"]
    dummies = np.hstack([frame[name].to_numpy()[:, None] == frame[name].unique() for name in ids]) * root[:, None]

    def squares(values):
        return np.sum((values * root - dummies @ np.linalg.lstsq(dummies, values * root)[0]) ** 2)

    slopes = fit.coefficients.estimate
    expected = 1 - squares(frame.y - frame[slopes.index] @ slopes) / squares(frame.y)
    assert fit.statistics["within_r2"] == pytest.approx(expected, rel=1e-8)
    assert fit.statistics["outcome_mean"] == pytest.approx(np.average(frame.y, weights=frame.w))


def with_table(folder, **table):
    workers().assign(twice=lambda rows: 2 * rows.educ).to_parquet(folder / "workers.parquet")
    spec = paper_spec(folder / "workers.parquet", ["md"]) | {"output": str(folder / "run"), "report": False}
    models = {name: spec["models"][name] for name in ("ols", "iv", "did")}
    models["twice"] = {"formula": "y ~ educ + twice", "family": "gaussian"}
    models["control"] = {"formula": "high ~ educ | price ~ z", "link": "probit"}
    return spec | {"models": models, "tables": {"main": table}}


@pytest.mark.parametrize("table", [{"keep": "edu"}, {"drop": "year[1999]"}, {"keep": "size", "models": "iv"}])
def test_a_keep_that_matches_nothing_is_refused_before_any_fit(tmp_path, monkeypatch, table):
    monkeypatch.setattr("scalestat.api.fit.fit_models", lambda *_: pytest.fail("a fit began"))
    with pytest.raises(scalestat.errors.SpecError, match="Table 'main'.*matches no term"):
        scalestat.run(with_table(tmp_path, **table))


def test_names_that_no_formula_shows_are_kept_and_a_late_fault_loses_no_fit(tmp_path):
    spec = with_table(tmp_path, keep=["att by cohort=*", "year[2003]", "price", "residual(price)", "Constant"])
    spec["tables"]["empty"] = {"models": "twice", "keep": "twice"}
    spec["tables"]["effects"] = {"models": "ols", "show": "effects", "keep": "year[2004]"}
    folder = scalestat.run(spec).output
    shown = named((folder / "tables/main.md").read_text()).keys()
    assert {"ATT, cohort 2008", "year = 2003", "Constant"} <= shown and sum("residual" in one for one in shown) == 1
    assert {one.name for one in (folder / "tables").iterdir()} >= {"main.md", "effects.md"}
    assert not (folder / "tables/empty.md").exists() and len(scalestat.load(folder).models) == 5
    assert "Table 'empty' was not written" in (folder / "summary.txt").read_text()


def test_six_models_come_in_parts_that_keep_every_estimate(run):
    text = (run.output / "coefficients.tex").read_text()
    assert "Estimates (continued)" in text and r"\tiny" not in text and text.count("With only 3 clusters") == 1
    for fit in run.models.values():
        assert "educ" not in fit.coefficients.index or f"${fit.coefficients.estimate['educ']:#.4g}$" in text


def test_names():
    labels = Labels({"x": "Age", "g": "Group", "g[b]": "Second"})
    terms = ["log(x)", "g[a:1]:x", "g[b]", "x2", "(Intercept)"]
    assert [*map(labels.in_print, terms)] == ["log(Age)", "Group = a:1 × Age", "Second", "x2", "Constant"]
    assert matching(["x*2", "g[b]", "x"], terms, "keep") == ["x2", "g[b]", "log(x)", "g[a:1]:x"]


def test_latex_text_is_ascii_but_for_the_argument_that_pdflatex_skips():
    assert latex_text("é≥β") == r"\'{e}$\geq$$\beta$"
    assert latex_text("地Я") == r"\protect\unicodetext{地Я}{{[}U+5730{]}Ya}"
    every = latex_text(" ".join(map(chr, range(0xA0, 0x3000))))
    assert re.sub(r"\\unicodetext\{[^}]*\}", "", every).isascii()


def test_ascii_is_escaped_alike_alone_and_beside_other_letters():
    text = "".join(map(chr, range(128))) + "a---b"
    assert latex_text(text) + latex_text("é") == latex_text(text + "é")
