"""A logit or Poisson model with errors clustered by id, or a linear one with classical errors."""

import re
import sys

import pyfixest as pf
from common import read_frame, write_coefficients

path, _, family, formula, method = sys.argv[1:]
frame = read_frame(path, re.findall(r"\w+", formula))
demeaner = {"map": pf.MapDemeaner, "lsmr": pf.LsmrDemeaner}[method]()
options = {"demeaner": demeaner, "copy_data": False, "store_data": False, "lean": True}
clustered = {"vcov": {"CRV1": "id"}, "ssc": pf.ssc(k_adj=False)}
if family == "linear":
    fit = pf.feols(formula, frame, vcov="iid", **options)
elif family == "poisson":
    fit = pf.fepois(formula, frame, separation_check=["fe"], **clustered, **options)
else:
    fit = pf.feglm(formula, frame, family, separation_check=["fe"], **clustered, **options)
write_coefficients(fit.coef().index, fit.coef(), fit.se())
