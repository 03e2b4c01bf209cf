"""The Python interface. Importing it loads no numerical library."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scalestat.api.fitted import Fit, Text

if TYPE_CHECKING:
    import pandas as pd

    from scalestat.api.rows import Rows
    from scalestat.output.record import RunRecord


class Result:
    """What `run` wrote to the folder `output`. Names are exact here, without the CSV files' apostrophes."""

    def __init__(
        self, record: "RunRecord", manifest: dict[str, Any], output: Path | str, rows: "Rows | None" = None
    ) -> None:
        self._record, self._rows, self._folder = record, rows, output
        self.manifest = manifest
        """The content of manifest.json."""
        self.output = output
        """The folder, or its URL if it is in an object store."""

    @cached_property
    def models(self) -> dict[str, Fit]:
        """Each model by its name. Their fixed effects stay in the folder until they are needed."""
        from scalestat.api.in_process import alone
        from scalestat.output.stored import with_stored_tables

        if isinstance(folder := self._folder, str):
            from scalestat.output.bucket import lasting_copy

            with lasting_copy(folder) as copy:
                folder = copy
        models = (with_stored_tables(model, folder, self.manifest) for model in self._record.models)
        return {model.name: Fit(alone(self._record, model), self._rows) for model in models}

    @cached_property
    def coefficients(self) -> "pd.DataFrame":
        """The rows of coefficients.csv."""
        return self._frame("coefficients.csv")

    @cached_property
    def effects(self) -> "pd.DataFrame":
        """The rows of effects.csv."""
        return self._frame("effects.csv")

    @cached_property
    def summary(self) -> Text:
        """The text of summary.txt. `summary()` works too."""
        from scalestat.output.summary import summary

        return Text(summary(self._record))

    def _frame(self, file: str) -> "pd.DataFrame":
        from scalestat.api.frames import csv_frame

        return csv_frame(self._record, file)

    def __str__(self) -> str:
        from scalestat.output.summary import summary

        return summary(self._record, brief=True)

    def __repr__(self) -> str:
        return f"Result(models={list(self.manifest['models'])}, output={str(self.output)!r})"


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    data: object | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    backend: str | None = None,
    settings: Sequence[str] = (),
) -> Result:
    """Fit the models of a spec, write its output folder, and return the results.

    Args:
        spec: The path of a YAML file, or a mapping with the same keys.
        data: A pandas, Polars, Arrow or Spark frame, or a path, in place of the spec's own data.
        output: A folder in place of the spec's own, relative to the working folder.
        backend: In place of the spec's own.
        settings: Overrides such as `model.link=probit`, as the command's `--set` takes them.

    Raises:
        ScalestatError: A `SpecError`, `DataError`, `EstimationError` or `ResourceError`. Nothing is written then.
    """
    from scalestat.spec.load import load_spec

    settings = [settings] if isinstance(settings, str) else settings
    job = load_spec(spec, data=data, output=output, backend=backend, settings=settings)

    from scalestat.api.pipeline import run_job  # only now: a wrong spec is refused without loading NumPy
    from scalestat.api.rows import Rows, settled

    job = replace(job, frame=settled(job.frame))
    record, manifest = run_job(job)
    return Result(record, manifest, job.bucket or job.output, Rows.of(job, record))
