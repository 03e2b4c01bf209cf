"""What a saved model must record to rebuild its terms on new rows."""

from typing import Any

from scalestat.solve.estimate import Solution


def saved_design(solution: Solution) -> dict[str, Any]:
    problem, basis = solution.problem, solution.objective.basis
    layout, recipe = problem.layout, problem.layout.recipe
    return {
        "kinds": {name: recipe.kinds[name] for name in recipe.request.needs.columns},
        "missing": recipe.missing,
        "levels": {name: levels.tolist() for name, levels in layout.levels.items()},
        "emptied": {name: sorted(levels) for name, levels in problem.emptied.items() if levels},
        "cells": [[basis.columns[position].term, basis.columns[position].cell] for position in basis.table_order],
    }
