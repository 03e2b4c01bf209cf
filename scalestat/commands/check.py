"""`scalestat check`: everything that `run` settles before it fits, and nothing more."""

from collections.abc import Iterator, Sequence

from scalestat.absorb.fixed_effects import FixedEffects
from scalestat.api.loading import columns_read, load_data
from scalestat.api.pipeline import Opened, guarded, naming, open_job
from scalestat.api.subsamples import own_rows, subsamples
from scalestat.api.table_checks import check_tables
from scalestat.backends.limits import size_text
from scalestat.estimators.choose import estimator_for
from scalestat.inference.plan import plan_model
from scalestat.output.folder import MANIFEST, OutputFolder
from scalestat.output.sentences import sentence
from scalestat.output.summary import bullets, labelled
from scalestat.output.text import counted, printable
from scalestat.output.write import expected_files
from scalestat.progress import log
from scalestat.sources.frame import Dataset
from scalestat.spec.load import Job
from scalestat.spec.needs import Request, streams

SHOWN_TERMS = 40
Facts = dict[str, str]


def check(job: Job, columns_only: bool) -> str:
    with guarded(job), open_job(job) as opened:
        if not job.bucket and job.output.is_dir():
            OutputFolder(job.output).refuse_foreign([*expected_files(job.spec), MANIFEST])
        lines = list(_lines(opened, columns_only))
    return "".join(line + "\n" for line in lines)


def _lines(opened: Opened, columns_only: bool) -> Iterator[str]:
    job, backend, source = opened.job, opened.backend, opened.source
    data = job.spec.data

    def section(facts: Facts) -> Iterator[str]:
        return labelled([(label, printable(job.secrets.scrub(text))) for label, text in facts.items() if text])

    used = columns_read(source, opened.requests, data)
    dataset, requests, notes = None, opened.requests, [*job.notes, *backend.notes]
    if not columns_only:
        log.info("Reading the data", extra={"step": "read"})
        dataset = load_data(backend, source, opened.requests, data, keep=False)
        by_model, said = subsamples(requests, dataset)
        requests = [request for several in by_model.values() for request in several]
        notes += [*dataset.notes, *said]
        check_tables(requests, dataset, job.spec, backend.memory)
    threads = backend.details().get("threads")
    facts = {"Data": f"{source.name}, {len(used.columns):,} of {counted(len(source.columns), 'column')} used"}
    facts["Backend"] = ", ".join([backend.name, job.spec.precision, *([counted(threads, "thread")] if threads else [])])
    yield from section(
        facts | {"Budget": f"{size_text(backend.memory)} of memory", "Output": job.bucket or str(job.output)}
    )
    for request in requests:
        yield from ("", printable(f"{request.name}: {estimator_for(request).title}"))
        facts = _stated(request)
        if dataset:
            with naming(request.name):
                facts |= _planned(opened, request, dataset, notes)
        yield from section(facts)
    yield from bullets("Notes", job.secrets.scrub_all(list(dict.fromkeys(notes))))
    checked = "the data's column names; no row was read" if columns_only else "the data"
    yield from ("", f"The spec agrees with {checked}. Nothing was fitted or written.")


def _some(names: Sequence[str]) -> str:
    more = len(names) - SHOWN_TERMS
    return ", ".join(names[:SHOWN_TERMS]) + (f" and {more:,} more" if more > 0 else "")


def _stated(request: Request) -> Facts:
    formula, model = request.formula, request.spec
    clustered = "jackknife, " * (model.se == "cr3") + f"clustered by {' and '.join(model.cluster)}"
    return {
        "Outcome": formula.outcome.label,
        "Terms": _some([":".join(factor.label for factor in term) for term in formula.terms]),
        "Absorbed": ", ".join(formula.absorbed),
        "Where": model.where or "",
        "Split by": model.split or "",
        "Errors": clustered if model.cluster else str(model.se),
        "Solver": model.solver.method,
    }


def _planned(opened: Opened, request: Request, dataset: Dataset, notes: list[str]) -> Facts:
    spec, backend, keys = opened.job.spec, opened.backend, request.formula.fixed_effects
    plan = plan_model(request, own_rows(request, dataset), spec, backend.memory)
    stats, matrices, event = plan.stats, plan.matrix_bytes, plan.event
    notes += map(sentence, plan.notes)
    memory = f"{size_text(matrices)} for matrices; rows are streamed, not kept"
    if not streams(opened.requests, stats.rows):
        encoder = plan.encoder(FixedEffects(keys[0] if keys else None), spec.precision)
        sizes = plan.dataset.frames.flat_map(encoder).map(lambda block: block.nbytes / block.size).stream()
        rows = stats.rows * (next(sizes) + 4 * len(keys))
        getattr(sizes, "close", bool)()  # one block tells the size of a row
        spills = backend.name != "spark" and rows + matrices > backend.memory
        memory = f"about {size_text(rows)} for rows and {size_text(matrices)} for matrices"
        memory += "; some will spill" * spills
    dropped = [f"{count:,} {reason}" for reason, count in stats.dropped.items() if count]
    names = [column.name for column in sorted(plan.columns, key=lambda column: column.rank)]
    return {
        "Outcome": request.formula.outcome.label + (f", event {event}" if event else ""),
        "Terms": f"{len(names):,}: {_some(names)}",
        "Rows": f"{stats.rows:,}" + (f", after dropping {', '.join(dropped)}" if dropped else ""),
        "Memory": memory,
    }
