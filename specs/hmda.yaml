# Who is denied a mortgage? Boston applications, from Munnell, Tootell, Browne and McEneaney (1996).
data:
  path: data/hmda.csv
model:
  formula: deny ~ pirat + lvrat + phist + selfemp + afam
  link: probit
