"""Which items of set() terms are left out, and why."""

from dataclasses import replace

import numpy as np

from scalestat.design.basis import Column, cell_names
from scalestat.models.problem import Problem
from scalestat.models.pruning import ONE, ZERO, count_lit
from scalestat.results import DroppedItem


def item_columns(problem: Problem) -> list[Column]:
    placements = problem.layout.placements
    return [column for column in problem.columns if column.term >= 0 and placements[column.term].term.items]


def item_count(problem: Problem, term: int, cell: int) -> int:
    return round(problem.survey.items[str(problem.layout.placements[term].term.items)].counts[cell])


def rows_lit(problem: Problem, column: Column) -> int:
    """The rows read in which an item, a level or a 0/1 term is on; all rows for other terms."""
    survey, term = problem.survey, problem.layout.placements[column.term].term
    if column.term >= 0 and term.items:
        return item_count(problem, column.term, column.cell)
    if column.term >= 0 and len(term.factors) == 1 and term.categories:
        return int(survey.levels[term.categories[0]].counts[column.cell])
    if column.term >= 0 and term.value and not term.categories and survey.numbers[term.value].binary:
        return round(survey.numbers[term.value].mean * survey.repeats)
    return round(survey.repeats)


def _slot(problem: Problem, column: Column) -> int:
    return int(problem.layout.placements[column.term].slots[column.cell])


def _without(problem: Problem, items: list[DroppedItem]) -> Problem:
    reasons = {item.term: item.reason + f" ({item.partner})" * bool(item.partner) for item in items}
    return replace(
        problem,
        columns=tuple(column for column in problem.columns if column.name not in reasons),
        dropped_terms=problem.dropped_terms | reasons,
        dropped_items=(*problem.dropped_items, *items),
    )


def screen_by_counts(problem: Problem) -> Problem:
    screen = problem.model.screen
    if screen is None:
        return problem
    rare = []
    for term, placement in enumerate(problem.layout.placements):
        if placement.term.items:
            names, reason = cell_names(problem.layout, placement), f"seen fewer than {screen.min_count} times"
            cells = np.flatnonzero(placement.slots == 0).tolist()
            rare += [DroppedItem(names[cell], reason, item_count(problem, term, cell)) for cell in cells]
    if not screen.min_cell:
        return _without(problem, rare)
    lit = problem.blocks.reduce(lambda block: count_lit(block, repeated=True))[[ZERO, ONE]]
    smallest, reason = np.minimum(lit, lit[:, :1] - lit).min(0), f"a cell under {screen.min_cell} against the outcome"
    thin = [column for column in item_columns(problem) if smallest[_slot(problem, column)] < screen.min_cell]
    rare += [DroppedItem(column.name, reason, item_count(problem, column.term, column.cell)) for column in thin]
    note = (
        "`screen.min_cell` looks at the outcome, so the intervals of items near the cut cover less than they claim. "
        "`min_count` does not have this fault."
    )
    return replace(_without(problem, rare), notes=(*problem.notes, note))


def _correlations(gram: np.ndarray, slot: int, slots: np.ndarray) -> np.ndarray:
    """Of one item with others, in size; 0 with one that is always on."""
    total, own, others = gram[0, 0], gram[0, slot], gram[0].take(slots)
    spread = np.sqrt(np.maximum(own * (total - own) * others * (total - others), 0))
    return np.abs(total * gram[slot].take(slots) - own * others) / np.where(spread > 0, spread, np.inf)


def screen_by_correlation(problem: Problem, gram: np.ndarray, limit: float) -> Problem:
    """From the commonest item down, each is compared with those that were kept."""
    items = item_columns(problem)
    slots, kept, dropped = np.array([_slot(problem, item) for item in items]), np.ones(len(items), bool), []
    for position, item in enumerate(items[1:], 1):
        sizes = _correlations(gram, slots[position], slots[:position]) * kept[:position]
        if sizes.max() > limit + 1e-12:
            kept[position], count = False, item_count(problem, item.term, item.cell)
            dropped.append(DroppedItem(item.name, f"correlated beyond {limit:g}", count, items[sizes.argmax()].name))
    return _without(problem, dropped)


def list_other_drops(problem: Problem, items: list[Column], gram: np.ndarray | None) -> Problem:
    """Add the `items` that were dropped as any term can be. A collinear one's partner is its nearest kept item."""
    listed, kept = {item.term for item in problem.dropped_items}, item_columns(problem)
    slots, found = np.array([_slot(problem, item) for item in kept], np.intp), []
    for item in items:
        if (reason := problem.dropped_terms.get(item.name)) and item.name not in listed:
            partner = ""
            if gram is not None and kept and reason.startswith("collinear"):
                partner = kept[_correlations(gram, _slot(problem, item), slots).argmax()].name
            found.append(DroppedItem(item.name, reason, item_count(problem, item.term, item.cell), partner))
    return replace(problem, dropped_items=(*problem.dropped_items, *found))
