"""Seeded cross-sections for the tests of pooled models, and their design matrices by patsy."""

import re

import numpy as np
import pandas as pd
import patsy

FORMULA = "x + d + g + log(income)"
OUTCOMES = {
    "binomial": "y",
    "gaussian": "cost",
    "poisson": "n",
    "negative_binomial": "n",
    "gamma": "cost",
    "inverse_gaussian": "cost",
}


def cross_section(rows=600, seed=0):
    """Means stay well inside the range of every link. The commonest level of each category is not its first."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(-1, 1, rows) + 3,
            "z": rng.normal(size=rows),
            "income": rng.uniform(10, 60, rows),
            "d": rng.binomial(1, 0.3, rows),
            "b": rng.random(rows) < 0.7,
            "g": rng.choice(["a", "b", "c"], rows, p=[0.25, 0.5, 0.25]),
            "h": rng.choice(["u", "v"], rows, p=[0.4, 0.6]),
            "kids": rng.integers(0, 4, rows),
            "firm": rng.integers(0, 45, rows),
            "year": rng.integers(1990, 2002, rows),
            "w": rng.uniform(0.5, 3, rows),
            "f": rng.integers(1, 4, rows),
            "o": rng.normal(0, 0.05, rows),
            "time": rng.uniform(0.5, 2, rows),
            "trials": rng.integers(1, 9, rows),
        }
    )
    index = 0.3 * (data.x - 3) + 0.25 * data.d - 0.2 * (data.g == "b") + 0.1 * np.log(data.income / 30)
    chance = 0.4 * np.exp(0.6 * index)
    return data.assign(
        y=rng.binomial(1, chance),
        wins=rng.binomial(data.trials, chance),
        n=rng.poisson(4 * np.exp(index) * rng.gamma(3, 1 / 3, rows)),
        cost=rng.gamma(8, np.exp(index) / 2),
    )


def design(data, right):
    """Columns are named as scalestat names them."""
    written = right.replace("^2)", "**2)").replace("^3)", "**3)")
    matrix = patsy.dmatrix(written, data, return_type="dataframe", eval_env=patsy.EvalEnvironment([vars(np)]))
    names = [re.sub(r"C\((\w+)\)", r"\1", name).replace("[T.", "[").replace(" ** ", "^") for name in matrix]
    return matrix.set_axis([name.replace("Intercept", "(Intercept)").replace("[True]", "") for name in names], axis=1)
