# Days absent from school vary more than Poisson allows. Data: Quine, quoted in Aitkin (1978).
data:
  path: data/quine.csv
models:
  poisson:
    formula: Days ~ Eth + Sex + Age + Lrn
    family: poisson
    se: robust
  negative_binomial:
    formula: Days ~ Eth + Sex + Age + Lrn
    family: negative_binomial
