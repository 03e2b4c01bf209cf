"""`fit` and `load`. Importing them loads no numerical library."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from scalestat.api import Result
from scalestat.api.fitted import Fit, warn_of
from scalestat.errors import SpecError


def fit(formula: str, data: object = None, **keys: Any) -> Fit | Any:  # Any: so that the usual case needs no cast
    """Fit a model, and write nothing.

    An ordered category of a frame is measured against its first level, unless `reference` names another. The
    model's warnings are raised as `UserWarning`, each starting with its code.

    Args:
        formula: Such as `deny ~ pirat + afam | tract`.
        data: A pandas, Polars, Arrow or Spark frame, or a path, or a list of paths.
        **keys: A model's keys, such as `family`, `link` and `cluster`; the keys of `data`, such as `panel` and
            `missing`; and top-level keys, such as `backend`, `memory` and `labels`.

    Returns:
        A `Fit`. If `c()`, `sw()`, `csw()` or `split` make several models, a dict of them by name.

    Raises:
        ScalestatError: A `SpecError`, `DataError`, `EstimationError` or `ResourceError`.
    """
    from scalestat.spec.load import load_spec

    tree = _spec(formula, keys)
    if isinstance(data, list | tuple) and data and all(isinstance(path, str | os.PathLike) for path in data):
        tree["data"]["path"], data = data, None
    # Only the page needs the response curves, which cost more than a small fit.
    job = load_spec({"report": False} | tree, data=data)

    from scalestat.api.in_process import alone, fit_job

    record, rows = fit_job(job)
    record = replace(record, name="fit", spec=record.spec | {"report": job.spec.report or "report" not in tree})
    fits = {model.name: Fit(alone(record, model), rows) for model in record.models}
    for one in fits.values():
        warn_of(one)
    return fits.get("model", fits)


def _spec(formula: str, keys: dict[str, Any]) -> dict[str, Any]:
    """Each keyword in its section. One that is in none goes to the model, whose refusal names the nearest."""
    from scalestat.spec.schema import ModelSpec, Spec
    from scalestat.spec.sections.data import Data

    tree: dict[str, Any] = {"data": {}, "model": {"formula": formula}}
    for key, value in keys.items():
        if key == "output":
            raise SpecError("`fit` writes nothing, so it takes no `output`. Call `save(folder)` on its result.")
        if key in ("model", "models"):
            raise SpecError(f"`fit` takes no `{key}`. Give a model's keys as keywords, or a whole spec to `run`.")
        if key in ModelSpec.model_fields or key not in Data.model_fields | Spec.model_fields:
            tree["model"][key] = value
        else:
            (tree["data"] if key in Data.model_fields else tree)[key] = value
    return tree


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a folder that `run` or `Fit.save` wrote, here or in an object store. Its `models` have no rows.

    Raises:
        SpecError: The folder holds no results.
        DataError: A file is missing, or does not match the manifest.
    """
    from scalestat.output.saved.reader import read_manifest
    from scalestat.output.stored import read_record

    if isinstance(folder, str) and "://" in folder:
        from scalestat.output.bucket import lasting_copy

        with lasting_copy(folder) as copy:
            result = load(copy)
        result.output = folder
        return result
    path = Path(folder).expanduser().absolute()
    return Result(read_record(path), read_manifest(path), path)
