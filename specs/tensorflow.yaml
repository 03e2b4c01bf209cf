# The model of hmda.yaml on every GPU, or on the CPU if there is none: by Newton, and by Adam finished with Newton.
data:
  path: data/hmda.csv
backend: tensorflow
models:
  newton:
    formula: deny ~ pirat + lvrat + phist + selfemp + afam
    link: probit
  adam:
    formula: deny ~ pirat + lvrat + phist + selfemp + afam
    link: probit
    solver: {method: adam, epochs: 3, batch_size: 256}
