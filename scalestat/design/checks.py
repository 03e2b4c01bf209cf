"""What the survey can tell before any fitting: refusals, and notes on data that look wrong."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from scalestat.design.basis import Column
from scalestat.design.columns import label_text
from scalestat.design.layout import MAX_WIDTH, Layout
from scalestat.design.recipe import Recipe
from scalestat.design.sample import YES_NO, names_level
from scalestat.design.survey import Survey
from scalestat.errors import DataError, EstimationError, SpecError, listing
from scalestat.kernels.arrays import WIDE


def require_rows(survey: Survey | None, source: str) -> Survey:
    if survey is None or not survey.rows:
        reasons = [f"{count:,} {reason}" for reason, count in (survey.dropped if survey else {}).items() if count]
        if not reasons:
            raise DataError(f"{source} has no rows. Check the path, and that the file was written whole.")
        raise DataError(f"No rows of {source} are left: {', '.join(reasons)}. Check `data.where` and the empty cells.")
    return survey


def check_outcome(recipe: Recipe, survey: Survey, source: str) -> str | None:
    """The value that counts as 1, if the outcome is binary."""
    model, name = recipe.model, recipe.request.formula.outcome.label
    assert survey.outcome is not None
    kind, event = recipe.kinds.get(name, "number"), None
    if survey.outcome_levels is not None:
        values = [label_text(label, kind) for label in survey.outcome_levels.labels.tolist()]
        if model.event is None:
            pair = next((pair for pair in YES_NO if {value.lower() for value in values} <= set(pair)), None)
            if pair is None:
                raise DataError(
                    f"{source}: the outcome {name!r} has the values {listing(values)}. "
                    "Say which counts as 1 with `event`, or choose a numeric outcome."
                )
            event = next((value for value in values if value.lower() == pair[0]), pair[0])
        else:
            event = next((value for value in values if names_level(model.event, value, kind)), None)
            if event is None:
                raise DataError(f"{source}: `event` is {model.event!r}, but {name!r} has only {listing(values)}.")
    elif survey.outcome.binary and not model.trials and model.family in ("binomial", "gaussian"):
        event = "true" if kind == "boolean" else "1"
    low, counted = survey.outcome.low, model.family not in ("poisson", "negative_binomial")
    if low == survey.outcome.high and (low == 0 or (survey.offset is None and counted and not model.trials)):
        raise EstimationError(
            f"The outcome {name!r} is the same in all {survey.rows:,} rows used, so there is nothing to explain. "
            "Check `event` and `data.where`."
        )
    if model.screen and model.screen.min_cell and (model.trials or not survey.outcome.binary):
        raise SpecError(f"`screen.min_cell` needs a 0/1 outcome, and {name!r} is not one. Use `min_count`.")
    return event


def matrix_memory(layout: Layout, budget: int) -> int:
    """The bytes that square matrices will need, or a refusal if they cannot be had."""
    model = layout.recipe.model
    copies = 2 if model.is_linear and model.type == "pooled" and model.se == "classical" else 5
    needed = copies * 8 * layout.width**2
    if layout.width > MAX_WIDTH or (layout.width > WIDE and needed > budget):
        sets = layout.recipe.request.formula.has_sets
        advice = "Drop rare items with `screen: {min_count: ...}`" if sets else "Absorb large categories after `|`"
        limit = f"the limit is {MAX_WIDTH:,} terms" if needed <= budget else f"the budget is {budget / 1e9:,.2f} GB"
        raise SpecError(
            f"{layout.width:,} terms need about {needed / 1e9:,.2f} GB for their matrices, and {limit}. "
            f"{advice}, or raise `memory`."
        )
    return needed


def require_distinct_names(columns: Sequence[Column]) -> None:
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise SpecError(f"Two terms would both be called {name!r}. Rename the column that looks like a term.")


def empty_terms(layout: Layout, columns: Sequence[Column]) -> dict[str, str]:
    """Terms with a category of one level have no coefficient, and would otherwise vanish without a word."""
    present = {column.term for column in columns}
    terms = (term for position, term in enumerate(layout.recipe.terms) if position not in present)
    return {term.label: "constant: only one level is in the rows used" for term in terms if term.categories}


def data_notes(layout: Layout, survey: Survey) -> list[str]:
    recipe, model, notes = layout.recipe, layout.recipe.model, []
    outcome, name = survey.outcome_levels, recipe.request.formula.outcome.label
    labelled = {column: layout.levels[column] for column in recipe.categories}
    labelled |= {name: outcome.labels} if outcome is not None and model.event is not None else {}
    for column, labels in labelled.items():
        spellings = defaultdict(list)
        for label in labels.tolist() if labels.dtype.kind == "U" else ():
            spellings["".join(label.casefold().split())].append(label)
        if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
            notes.append(
                f"Levels of {column} differ only in case or spaces, and are kept apart: {'; '.join(alike[:5])}. "
                "If they mean the same, correct the data."
            )
    if outcome is not None and model.event is not None and len(outcome.labels) > 2:
        notes.append(f"{name} has {len(outcome.labels):,} values: all but {model.event!r} count as 0.")
    assert survey.outcome is not None
    if (
        model.family == "binomial"
        and not (model.trials or (model.weights and model.weights.kind == "analytic"))
        and not survey.outcome.binary
        and model.se in ("classical", "opg")
    ):
        notes.append(f"{name} holds fractions, so these errors are not valid. Give `trials`, or use `se: robust`.")
    for column in recipe.subgroups:
        if lacking := survey.rows - int(survey.levels[column].counts.sum()):
            notes.append(f"{lacking:,} rows have no {column}. They are in the fit, but in none of its subgroups.")
    if survey.partial_successes:
        notes.append(
            f"With `trials` the outcome counts successes, but {survey.partial_successes:,} values are not whole. "
            f"If it is a proportion, these results are wrong: write I({name} * {model.trials}) as the outcome."
        )
    if survey.fractions:
        notes.append(
            f"{survey.fractions:,} frequency weights are not whole numbers. If they are not counts of rows, "
            "use `kind: analytic` or `kind: sampling`."
        )
    return notes
