"""A small policy study in unequal states, and least squares on explicit dummies."""

import itertools

import numpy as np
import pandas as pd


def states(count=8, treated=3, scale=1, seed=0):
    random = np.random.default_rng(seed)
    home = np.repeat(np.arange(count), scale * (2 + np.arange(count) % 5))
    unit, year = np.divmod(np.arange(10 * len(home)), 10)
    state, size = home[unit], len(unit)
    x = random.normal(size=size) + random.normal(size=count)[state]
    policy = 1 * ((state < treated) & (year >= 3 + state % 4))
    index = 0.5 * x + 0.3 * policy + 0.5 * random.normal(size=(count, 10))[state, year]
    columns = {
        **{"id": unit, "state": [f"s{one}" for one in state], "year": 2000 + year, "half": year // 5},
        **{"x": x, "policy": policy, "w": random.uniform(0.5, 2, size), "copies": random.integers(1, 4, size)},
        "y": index + random.normal(size=size) * (1 + np.abs(x) / 2),
        "buy": 1 * (index + random.logistic(size=size) > 0),
        "visits": random.poisson(np.exp(index - 1)),
    }
    return pd.DataFrame(columns).sample(frac=0.9, random_state=seed).reset_index(drop=True)


def dummies(frame, terms, *absorbed):
    """The terms, a constant, and each fixed effect without its first level."""
    levels = [frame.groupby(key.split(":")).ngroup().to_numpy() for key in absorbed]
    indicators = [codes[:, None] == np.arange(1, codes.max() + 1) for codes in levels]
    return np.column_stack([frame[terms], np.ones(len(frame)), *indicators]).astype(float)


def least_squares(x, y):
    return np.linalg.lstsq(x, y, rcond=1e-10)[0]


def refitted_p_value(x, y, clusters, null, signs=None):
    """Of the first column's coefficient."""
    codes, pull = pd.factorize(clusters, sort=True)[0], np.linalg.pinv(x, 1e-10)

    def statistic(outcome):
        slopes = pull @ outcome
        return abs(slopes[0] - null) / np.linalg.norm(np.bincount(codes, pull[0] * (outcome - x @ slopes)))

    fitted = null * x[:, 0] + x[:, 1:] @ least_squares(x[:, 1:], y - null * x[:, 0])
    signs = itertools.product([1, -1], repeat=codes.max() + 1) if signs is None else signs
    drawn = np.array([statistic(fitted + np.array(one)[codes] * (y - fitted)) for one in signs])
    return np.mean(drawn >= statistic(y) * (1 - 1e-9))
