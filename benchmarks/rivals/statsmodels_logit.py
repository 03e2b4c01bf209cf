"""Pooled logit with classical errors, on a matrix built directly: the formula interface is slower."""

import sys

import numpy as np
from common import CATEGORIES, NUMBERS, read_frame, write_coefficients
from statsmodels.discrete.discrete_model import Logit

frame = read_frame(sys.argv[1], ["y", *NUMBERS, *CATEGORIES])
columns = {"Intercept": np.ones(len(frame))} | {name: frame[name].to_numpy() for name in NUMBERS}
for name in CATEGORIES:
    columns |= {f"{name}[{level}]": (frame[name] == level).to_numpy() for level in frame[name].cat.categories[1:]}
x = np.array(list(columns.values()), dtype=float).T
fit = Logit(frame.y.to_numpy(float), x, check_rank=False, hasconst=True).fit(disp=False)
write_coefficients(columns, fit.params, fit.bse)
