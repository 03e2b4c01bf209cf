# Effects at chosen values, by subgroup and for a stated change, and a joint test. Data: as in hmda.yaml.
data:
  path: data/hmda.csv
  where: pirat < 1
model:
  formula: deny ~ pirat * afam + lvrat + C(chist)
  se: robust
  effects:
    variables: [pirat, afam]
    at: {lvrat: [0.6, 0.9]}
    by: single
    change: {pirat: 0.1}
  tests:
    race: ["afam[yes]", "pirat:afam[yes]"]
