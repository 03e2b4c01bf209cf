"""The pipeline: spec, data, fits, files."""

import importlib
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from scalestat.api.loading import load_data
from scalestat.api.subsamples import check_columns, recorded_models, subsamples
from scalestat.backends.base import Backend
from scalestat.backends.choose import open_backend
from scalestat.backends.imports import imports_done
from scalestat.errors import ResourceError, ScalestatError
from scalestat.output.folder import OutputFolder, claim
from scalestat.output.record import RunRecord
from scalestat.output.write import expected_files, publish, stage_results
from scalestat.progress import log, timed
from scalestat.sources.source import Source
from scalestat.spec.load import Job
from scalestat.spec.needs import STREAMING_ROWS, Request, resolve, streams


@dataclass(frozen=True)
class Opened:
    """A job whose backend is running and whose models have been checked against the data's columns."""

    job: Job
    backend: Backend
    source: Source
    requests: list[Request]
    timings: dict[str, float]


def run_job(job: Job) -> tuple[RunRecord, dict[str, Any]]:
    """Fit every model and write the output folder. Returns the results and the manifest."""
    started = time.perf_counter()
    with guarded(job), _claim_output(job) as folder:
        with open_job(job) as opened:
            record = fit_all(opened)
            files = stage_results(folder, record)
        record.timings["total"] = time.perf_counter() - started
        manifest = publish(folder, record, files)
    log.info(f"Wrote {job.bucket or job.output}", extra={"step": "done"})
    return record, manifest


def _claim_output(job: Job) -> AbstractContextManager[OutputFolder]:
    if job.bucket is None:
        return claim(job.output, expected_files(job.spec))
    from scalestat.output.bucket import claim_bucket

    return claim_bucket(job.bucket, expected_files(job.spec))


@contextmanager
def open_job(job: Job) -> Iterator[Opened]:
    spec, started = job.spec, time.perf_counter()
    with (
        open_backend(spec, job.base, job.frame) as backend,
        closing(backend.open_source(spec.data, job.base, spec.block_rows, job.frame)) as source,
    ):
        requests = [
            resolve(name, model, source.columns, spec.data.panel, source.row_names)
            for name, model in spec.models.items()
        ]
        for request in requests:
            check_columns(request, source.columns)
        yield Opened(job, backend, source, requests, {"open": time.perf_counter() - started})


def fit_all(opened: Opened, fingerprints: bool = True) -> RunRecord:
    """Fit the models on one reading of the data. Nothing is written."""
    job, backend, source, requests = opened.job, opened.backend, opened.source, opened.requests
    models = []
    keep, is_large = not streams(requests, source.estimated_rows), source.estimated_rows > STREAMING_ROWS
    with _input_unchanged(source):
        loading = backend.meanwhile(_load_solver) if is_large else nullcontext()
        with timed(opened.timings, "read", "Reading the data"), loading:
            dataset = load_data(backend, source, requests, job.spec.data, keep, job.spec.block_rows)
        from scalestat.api.fit import fit_models
        from scalestat.api.table_checks import check_tables, table_notes

        imports_done()
        by_model, notes = subsamples(requests, dataset)
        requests = [request for several in by_model.values() for request in several]
        settings = job.spec.model_copy(update={"models": {request.name: request.spec for request in requests}})
        check_tables(requests, dataset, settings, backend.memory)
        results = fit_models(requests, dataset, backend, settings)
        for request in requests:
            with naming(request.name), timed(opened.timings, f"fit {request.name}", f"Fitting {request.name}"):
                models.append(next(results))
        inputs = source.fingerprints() if fingerprints else []
    scrub = job.secrets.scrub_all
    record = RunRecord(
        name=job.name,
        spec=recorded_models(job.recorded, by_model),
        base=str(job.base),
        models=tuple(models),
        data_name=scrub(dataset.name),
        backend=backend.name,
        inputs=scrub(inputs),
        data_details=scrub(dataset.details),
        backend_details=scrub(backend.details()),
        notes=tuple(scrub([*job.notes, *dataset.notes, *notes, *backend.notes])),
        timings=opened.timings,
    )
    for note in (unwritten := scrub([*table_notes(record)])):
        log.warning(note)
    return replace(record, notes=(*record.notes, *unwritten))


def _load_solver() -> None:
    """About a second of imports, which a large input can hide."""
    importlib.import_module("scalestat.engine.compile").load_numba()
    importlib.import_module("scalestat.api.fit")


@contextmanager
def _input_unchanged(source: Source) -> Iterator[None]:
    try:
        yield
    except Exception:
        source.check_unchanged()  # a file that changed under the reader is the real cause of whatever followed
        raise
    source.check_unchanged()


@contextmanager
def naming(model: str) -> Iterator[None]:
    try:
        with _resource_errors():
            yield
    except ScalestatError as problem:
        problem.args = (f"Model {model!r}: {problem}",)
        raise


@contextmanager
def guarded(job: Job) -> Iterator[None]:
    """Failures of the surroundings leave as ResourceError, and no secret leaves in an error or the log."""
    with job.secrets.guard(), _resource_errors():
        yield


@contextmanager
def _resource_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError as problem:
        advice = "Set `memory` below what is free, so that blocks spill to disk, or use a larger machine."
        raise ResourceError(f"Out of memory{f' ({problem})' if str(problem) else ''}. {advice}") from problem
    except OSError as problem:
        advice = "Check the free space and the permissions of the output and spill folders, and run again."
        raise ResourceError(f"Reading or writing failed: {problem}. {advice}") from problem
