"""The tables of specs/hmda.yaml: a probit, its average effects and its effects at the mean."""

import sys

import pandas as pd
from common import write_coefficients
from statsmodels.genmod.families import Binomial, links
from statsmodels.genmod.generalized_linear_model import GLM

frame = pd.read_csv(sys.argv[1])
frame["deny"] = (frame.deny == "yes").astype(int)
fit = GLM.from_formula(sys.argv[3], frame, family=Binomial(links.Probit())).fit()
print(fit.summary())
for kind in ("overall", "mean"):
    print(fit.get_margeff(kind, dummy=True).summary())
write_coefficients(fit.params.index, fit.params, fit.bse)
