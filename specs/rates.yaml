# Damage to ships per month of service, as rate ratios. Data: McCullagh and Nelder (1983).
data:
  path: data/ships.csv
model:
  formula: incidents ~ type + C(year) + C(period)
  family: poisson
  exposure: service
  dispersion: pearson
  ratios: true
