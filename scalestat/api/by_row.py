"""Predictions and residuals as pandas frames, with a row for each row of the data."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scalestat.api.panel_terms import FitFilter
from scalestat.api.pipeline import guarded
from scalestat.api.rows import CHANGED, Rows, is_pandas
from scalestat.api.scoring import Scoring, new_data_job
from scalestat.backends.base import is_spark_frame
from scalestat.backends.choose import open_backend
from scalestat.errors import DataError, SpecError
from scalestat.output.record import RunRecord
from scalestat.output.saved.reader import SavedModel
from scalestat.spec.expression import Call, Name, Node, names_in, parse_expression
from scalestat.spec.formula import parse_formula, parse_key
from scalestat.spec.load import Job, load_spec


def _new_job(saved: SavedModel, data: object) -> Job:
    if isinstance(data, str | os.PathLike):
        return new_data_job(saved, os.fspath(data), ())
    return load_spec({"model": {"formula": "y ~ 1"}}, data=data)


def _filter(record: RunRecord, job: Job) -> FitFilter:
    """The filters, and the columns that a prediction does not read but whose missing values cost the fit a row."""
    spec, kinds = record.models[0].spec, record.data_details["kinds"]
    texts = filter(None, (job.spec.data.where, getattr(spec, "where", None)))
    tests: list[Node] = [parse_expression(text, "filter") for text in texts]
    needed = [name for text in spec.cluster for name in ((text,) if text in kinds else parse_key(text))]
    if job.spec.data.missing == "drop":
        instruments = (factor.node for term in parse_formula(spec.formula).instruments for factor in term)
        needed += [name for node in instruments for name in names_in(node) if name in kinds]
    tests += [Call("not", (Call("is_missing", (Name(name),)),)) for name in needed]
    while len(tests) > 1:
        tests.append(Call("and", (tests.pop(), tests.pop())))
    return FitFilter(tests[0] if tests else None, kinds)


def by_row(
    record: RunRecord, saved: SavedModel, data: Rows | object, intervals: bool = False, residuals: Sequence[str] = ()
) -> pd.DataFrame:
    """`data` is the fit's own rows, a frame or a path. The work is local, as the command's is."""
    rows = data if isinstance(data, Rows) else None
    job = rows.job if rows else _new_job(saved, data)
    if job.spec.data.table:
        raise SpecError("The model was fitted on a table of Spark's catalog. Pass that table's frame to `predict`.")
    frame: Any = job.frame
    if is_spark_frame(frame):
        from scalestat.backends.spark.backend import SparkBackend

        with SparkBackend(job.spec, job.base) as spark:
            frame = spark.to_arrow(frame)
    job = replace(job, spec=job.spec.model_copy(update={"backend": "local"}))
    scoring = Scoring(saved, saved.record.confidence if intervals else None, residuals)
    with (
        guarded(job),
        open_backend(job.spec, job.base) as backend,
        closing(backend.open_source(job.spec.data, job.base, job.spec.block_rows, frame)) as source,
    ):
        if rows:
            rows.check(source)
        scoring.bind(source, fitted=_filter(record, job) if rows else None)
        scorer, batches = scoring.start(backend)
        parts: Any = batches.map(lambda batch: np.column_stack(scorer(batch)[0])).stream()
        with closing(parts):
            numbers = np.vstack(list(parts))
        source.check_unchanged()
    if rows and is_spark_frame(job.frame) and len(numbers) != record.models[0].rows_read:
        raise DataError(CHANGED.format(": they have another number of rows"))
    numbers[~np.isfinite(numbers)] = np.nan
    return pd.DataFrame(numbers, frame.index if is_pandas(frame) else None, scoring.names)
