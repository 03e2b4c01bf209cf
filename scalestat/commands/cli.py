"""The commands. Each imports what it needs when it is called, so that `--help` is quick."""

import atexit
import gc
import json
import os
import sys
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import scalestat
from scalestat.backends.imports import IMPORTING, WORKING, own_process
from scalestat.commands.console import command, shell_word, show

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class LogFormat(StrEnum):
    text = "text"
    json = "json"


SpecPath = Annotated[Path, typer.Argument(help="The YAML file that names the data and the models.")]
BackendName = Annotated[str | None, typer.Option(metavar="NAME", help="auto, local, tensorflow or spark.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in model.link=probit.")
]
DataPath = Annotated[str, typer.Argument(help="A file, folder, glob or URL.")]
Results = Annotated[str, typer.Argument(help="The folder that `run` wrote, here or in an object store.")]
Reading = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="How to read the data, as in data.sheet=2024.")
]
Event = Annotated[str | None, typer.Option(metavar="VALUE", help="The outcome's value that counts as 1.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print nothing but errors.")]
Format = Annotated[LogFormat, typer.Option(help="Of progress and errors, on standard error.")]


def _on_disk(results: str) -> AbstractContextManager[Path]:
    if "://" not in results:
        return nullcontext(Path(results))
    from scalestat.output.bucket import fetched

    return fetched(results)


def _version(wanted: bool) -> None:
    if wanted:
        show(f"scalestat {scalestat.__version__}\n")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Logit, probit, count and linear regressions with fixed effects and partial effects, at any size."""


@app.command()
def run(
    spec: SpecPath,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="DIR", help="The output folder, in place of the spec's.")
    ] = None,
    backend: BackendName = None,
    settings: Settings = None,
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Fit a spec's models, print the tables and write the results."""
    with command(quiet, log_format):
        result = scalestat.run(spec, output=output, backend=backend, settings=settings or ())
    if not quiet:
        show(str(result))


@app.command()
def describe(
    data: DataPath,
    outcome: Annotated[str | None, typer.Option(metavar="COLUMN", help="Add its mean by level or bin.")] = None,
    event: Event = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
    settings: Reading = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Summarise every column, and flag constants and outliers."""
    with command(quiet, log_format):
        from scalestat.commands.describe import describe

        text = describe(data, outcome, event, settings or (), as_json)
    show(text)


@app.command()
def init(
    data: DataPath,
    outcome: Annotated[str, typer.Option(metavar="COLUMN", help="The column to explain.")],
    event: Event = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: the data's name, with .yaml.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    settings: Reading = None,
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Write a commented first spec for a data set."""
    with command(quiet, log_format):
        from scalestat.commands.init import init

        text = init(data, outcome, event, output, force, settings or ())
    show(text, quiet)


@app.command()
def check(
    spec: SpecPath,
    backend: BackendName = None,
    columns_only: Annotated[bool, typer.Option("--columns-only", help="Read the column names, and no rows.")] = False,
    settings: Settings = None,
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Check a spec against its data and show the plan, without fitting."""
    with command(quiet, log_format):
        from scalestat.spec.load import load_spec

        job = load_spec(spec, backend=backend, settings=settings or ())
        from scalestat.commands.check import check  # only now: a wrong spec is refused without loading NumPy

        text = check(job, columns_only)
    show(text, quiet)


@app.command()
def predict(
    results: Results,
    data: DataPath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help=".csv or .parquet. Default: predictions.csv.")
    ] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="Needed if the results hold several.")] = None,
    ids: Annotated[list[str] | None, typer.Option("--id", metavar="COLUMNS", help="Copy these to the output.")] = None,
    intervals: Annotated[bool, typer.Option("--intervals", help="Add confidence intervals of the mean.")] = False,
    confidence: Annotated[float | None, typer.Option(metavar="LEVEL", help="Default: the model's.")] = None,
    residuals: Annotated[
        list[str] | None, typer.Option(metavar="KINDS", help="response, pearson, working, deviance, anscombe or all.")
    ] = None,
    settings: Reading = None,
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Write a saved model's prediction for each row of the data."""
    with command(quiet, log_format):
        from scalestat.commands.predict import predict

        with _on_disk(results) as folder:
            text = predict(
                folder, data, output, model, ids or (), intervals, confidence, residuals or (), settings or ()
            )
    show(text, quiet)


@app.command()
def verify(
    results: Results,
    backend: BackendName = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="GAP", help="Relative. Default: 1e-6, or 1e-3 with float32.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="Where the data are now, if they moved.")] = None,
    settings: Settings = None,
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Check results against their manifest and a new fit. Exit 6 if they differ."""
    with command(quiet, log_format):
        from scalestat.commands.verify import verify

        with _on_disk(results) as folder:
            text, difference = verify(folder, data, backend, tolerance, settings or ())
            if difference:
                show(text, quiet)
                raise difference
    show(text, quiet)


Names = Annotated[list[str] | None, typer.Option(metavar="NAMES", help="With commas between them, and * for any text.")]


@app.command()
def table(
    results: Annotated[list[str], typer.Argument(help="Folders that `run` wrote, here or in an object store.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help=".tex, .md, .html, .docx or .xlsx. Default: print it."),
    ] = None,
    models: Names = None,
    keep: Names = None,
    drop: Names = None,
    shown: Annotated[
        str | None, typer.Option("--show", metavar="WHAT", help="coefficients, effects or ratios.")
    ] = None,
    digits: Annotated[int | None, typer.Option(metavar="N", help="Decimals. Default: 3.")] = None,
    stars: Annotated[list[str] | None, typer.Option(metavar="LEVELS", help="Such as 0.1,0.05,0.01; or none.")] = None,
    below: Annotated[
        str | None, typer.Option(metavar="WHAT", help="std_error, interval, statistic or p_value.")
    ] = None,
    statistics: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="The rows at the foot, or none.")
    ] = None,
    labels: Annotated[
        list[str] | None, typer.Option("--label", metavar="NAME=TEXT", help="Of a column, term or model.")
    ] = None,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The caption.")] = None,
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Make a table for a paper from stored results, with no new fit."""
    with command(quiet, log_format):
        from scalestat.commands.table import table

        rows = {"models": models, "keep": keep, "drop": drop, "show": shown, "statistics": statistics}
        looks = {"digits": digits, "stars": stars, "below": below, "title": title}
        with ExitStack() as stack:
            folders = [stack.enter_context(_on_disk(one)) for one in results]
            text = table(folders, output, labels or (), rows | looks)
    show(text, quiet and output is not None)


@app.command()
def simulate(
    kind: Annotated[
        str, typer.Argument(metavar="[KIND]", help="cross-section, panel, sparse, wide-panel, two-way or two-way-poor.")
    ] = "cross-section",
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")] = Path(),
    rows: Annotated[int, typer.Option(metavar="N", help="How many rows.")] = 100_000,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same data.")] = 1,
    format: Annotated[str, typer.Option(metavar="NAME", help="parquet or csv.")] = "parquet",
    quiet: Quiet = False,
    log_format: Format = LogFormat.text,
) -> None:
    """Write data from known coefficients, with a spec that fits them."""
    with command(quiet, log_format):
        from scalestat.commands.simulate import simulate

        files = simulate(kind, output, rows, seed, format)
    if not quiet:
        show(f"Wrote {files.data}, {files.truth} and {files.spec}. Fit it with:\n")
        show(f"  scalestat run {shell_word(files.spec)}\n")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a spec, for editors."""
    from scalestat.spec.reference import json_schema

    show(json.dumps(json_schema(), indent=2) + "\n")


def main() -> None:
    own_process.set()
    gc.set_threshold(IMPORTING if sys.argv[1:2] == ["run"] else WORKING)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # looking for them reads every package's metadata
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # by default its idle threads spin through whole passes
    try:
        app(prog_name="scalestat")
    except SystemExit as stop:
        if not isinstance(stop.code, int) or sys.getprofile() or sys.gettrace():
            raise
        _leave(stop.code)


def _leave(code: int) -> None:
    """Exit without taking every loaded module apart, which would be a good share of a small run."""
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError, ValueError):
            stream.flush()
    os._exit(code)
