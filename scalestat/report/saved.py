"""The saved model: JSON, the covariance as a NumPy file, and the fixed effects as Parquet. Nothing is pickled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from scalestat.report.folder import OutputFolder
from scalestat.report.manifest import plain, to_json
from scalestat.report.text import file_stem
from scalestat.results import ModelResult

FORMAT = 1
COVARIANCE_TERMS = 1_000


def model_file(name: str) -> str:
    return f"models/{file_stem(name)}.json"


def save_model(folder: OutputFolder, model: ModelResult) -> dict[str, Any]:
    """Write one model's files, and return their names, relative to the output folder."""
    stem = file_stem(model.name)
    files: dict[str, Any] = {"model": model_file(model.name), "covariance": None, "fixed_effects": {}}
    wanted = model.spec.save_covariance
    if model.covariance is not None and (len(model.coefficients) <= COVARIANCE_TERMS if wanted is None else wanted):
        files["covariance"] = f"models/{stem}.covariance.npy"
        np.save(folder.stage(files["covariance"]), np.asarray(model.covariance, np.float64), allow_pickle=False)
    for key, tables in model.fixed_effects.items():
        name = f"fixed_effects/{stem}.{file_stem(key)}.parquet"
        if _write_tables(folder, name, tables()):
            files["fixed_effects"][key] = name
    saved = {
        "format": FORMAT,
        "name": model.name,
        "spec": model.spec.model_dump(by_alias=True),
        "outcome": model.outcome,
        "event": model.event,
        "degrees_of_freedom": model.degrees_of_freedom,
        "statistics": model.statistics,
        "coefficients": {term: value.estimate for term, value in model.coefficients.items()},
        "files": files,
        "design": model.saved,
    }
    folder.write_text(files["model"], to_json(plain(saved)))
    return files


def _write_tables(folder: OutputFolder, name: str, tables: Iterator[Any]) -> bool:
    import pyarrow.parquet as pq

    first = next(tables, None)
    if first is None:
        return False
    with folder.stage(name).open("wb") as file, pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table if table.schema == first.schema else table.cast(first.schema))
    return True
