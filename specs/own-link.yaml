# A link and a loss of your own. These two restate cloglog and Poisson. Data: Vella and Verbeek (1998).
data:
  path: data/wagepan.csv
models:
  own_link:
    formula: union ~ educ + married
    link: {inverse: "1 - exp(-exp(eta))"}
    cluster: nr
  own_loss:
    formula: hours ~ educ + married
    link: log
    loss: mu - y * log(mu)
    cluster: nr
