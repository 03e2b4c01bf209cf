"""The commands. Each imports what it needs when it is called, so that `--help` is quick."""

import atexit
import gc
import json
import os
import shlex
import sys
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import scalestat
from scalestat.console import command, show

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class LogFormat(StrEnum):
    text = "text"
    json = "json"


SpecPath = Annotated[Path, typer.Argument(help="The YAML file that names the data and the models.")]
BackendName = Annotated[str | None, typer.Option(metavar="NAME", help="auto, local, tensorflow or spark.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in model.link=probit.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print nothing but errors.")]
Format = Annotated[LogFormat, typer.Option(help="Of progress and errors, on standard error.")]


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
        from scalestat.simulate import simulate

        files = simulate(kind, output, rows, seed, format)
    if not quiet:
        show(f"Wrote {files.data}, {files.truth} and {files.spec}. Fit it with:\n")
        show(f"  scalestat run {shlex.quote(str(files.spec))}\n")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a spec, for editors."""
    from scalestat.spec.reference import json_schema

    show(json.dumps(json_schema(), indent=2) + "\n")


def main() -> None:
    gc.set_threshold(20_000)  # imports make many objects and no garbage
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # looking for them reads every package's metadata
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
