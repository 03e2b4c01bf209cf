# One coefficient for each item of a list column. The data are simulated.
data:
  path: data/clicks.parquet
model:
  formula: y ~ set(features)
  family: gaussian
  se: robust
  screen: {min_count: 1200}
  effects: false
