# Wages with worker and year effects, and hours as a positive outcome. Data: Vella and Verbeek (1998).
data:
  path: data/wagepan.csv
models:
  two_way:
    formula: lwage ~ union + married + expersq | nr + year
    family: gaussian
    cluster: nr
  gamma:
    formula: hours ~ union + married + educ
    family: gamma
    cluster: nr
  inverse_gaussian:
    formula: hours ~ union + married + educ
    family: inverse_gaussian
    cluster: nr
