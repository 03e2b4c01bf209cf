# Union membership of 545 men over eight years, by six estimators. Data: Vella and Verbeek (1998).
data:
  path: data/wagepan.csv
models:
  logit:
    formula: union ~ exper + married + lwage + rur
    cluster: nr
  probit:
    formula: union ~ exper + married + lwage + rur
    link: probit
    cluster: nr
  fe:
    formula: union ~ exper + married + lwage + rur | nr
    cluster: nr
  jackknife:
    formula: union ~ exper + married + lwage + rur | nr
    bias_correction: jackknife
    time: year
    cluster: nr
  analytical:
    formula: union ~ exper + married + lwage + rur | nr
    bias_correction: analytical
    cluster: nr
  conditional:
    formula: union ~ exper + married + lwage + rur | nr
    type: conditional
    cluster: nr
