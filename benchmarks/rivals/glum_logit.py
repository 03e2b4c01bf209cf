"""Pooled logit with classical errors. glum keeps categories as codes, which is its fast path."""

import sys

from common import CATEGORIES, NUMBERS, read_frame, write_coefficients
from glum import GeneralizedLinearRegressor

x = read_frame(sys.argv[1], ["y", *NUMBERS, *CATEGORIES])
y = x.pop("y").to_numpy(float)
# The default tolerance of 1e-4 can stop a standard error short of the optimum on this many rows.
model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True, gradient_tol=1e-6).fit(x, y)
errors = model.std_errors(x, y, dispersion=1, robust=False, expected_information=True)
write_coefficients(["Intercept", *model.feature_names_], [model.intercept_, *model.coef_], errors)
