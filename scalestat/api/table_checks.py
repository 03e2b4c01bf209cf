"""A spec's tables: what is refused before the fit, and what is given up after it so that the fit is kept."""

from collections.abc import Iterator, Sequence

from scalestat.api.subsamples import own_rows
from scalestat.errors import ScalestatError, SpecError
from scalestat.inference.plan import plan_model
from scalestat.output.names import INTERCEPT, matches_some, matching
from scalestat.output.papers.files import paper_sheet
from scalestat.output.record import RunRecord
from scalestat.sources.frame import Dataset
from scalestat.spec.needs import Request
from scalestat.spec.schema import Spec
from scalestat.spec.sections.tables import PaperTable, fits_pattern


def _stated_terms(request: Request) -> list[str]:
    """Without their levels."""
    return [":".join(factor.label for factor in term) for term in request.formula.terms]


def _named_by_the_fit(pattern: str, table: PaperTable, models: Sequence[Request]) -> bool:
    """Whether it may name an effect on the treated, a first stage's residual, or an effect at some level."""
    starts = ["att"] * any(one.spec.did for one in models)
    starts += ["residual("] * any(one.formula.instruments and not one.spec.is_linear for one in models)
    head, star, _ = pattern.partition("*")
    if any(head.startswith(start) or (star and start.startswith(head)) for start in starts):
        return True
    if table.show != "effects":
        return False
    names = ["All rows", *(name for model in models for name in (*model.needs.columns, *_stated_terms(model)))]
    return not head or matches_some(pattern.partition("[")[0], names)


def check_tables(requests: Sequence[Request], dataset: Dataset, spec: Spec, memory: int) -> None:
    """Refuse a `keep` or `drop` that will match no term. Only a name that no formula shows costs a pass."""
    planned: dict[str, list[str]] = {}
    for name, table in spec.tables.items():
        wanted = [pattern for patterns in table.panels.values() for pattern in patterns]
        models = [one for one in requests if any(fits_pattern(pattern, one.name) for pattern in wanted)]
        if not models:
            names = ", ".join(one.name for one in requests)
            raise SpecError(f"Table {name!r}: `models` names none of {names}.")
        terms = [INTERCEPT, *(term for model in models for term in _stated_terms(model))]
        for key, pattern in (*(("keep", one) for one in table.keep), *(("drop", one) for one in table.drop)):
            if _named_by_the_fit(pattern, table, models):
                continue
            for model in models:
                if matches_some(pattern, terms):
                    break
                if model.name not in planned:
                    try:
                        plan = plan_model(model, own_rows(model, dataset), spec, memory)
                    except ScalestatError:  # the model's own turn reports it
                        return
                    planned[model.name] = [column.name for column in plan.columns]
                terms += planned[model.name]
            try:
                matching([pattern], dict.fromkeys(terms), key)
            except SpecError as problem:
                raise SpecError(f"Table {name!r}: {problem}") from None


def table_notes(record: RunRecord) -> Iterator[str]:
    for name in record.spec.get("tables") or {}:
        try:
            paper_sheet(record, name)
        except SpecError as problem:
            yield f"Table {name!r} was not written: {problem} `scalestat table` can make it from these results."
