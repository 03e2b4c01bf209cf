# The `fe` model of wagepan.yaml on Spark, which needs Java. Set SPARK_MASTER to use a cluster.
data:
  path: data/wagepan.csv
backend: spark
spark:
  master: "${SPARK_MASTER:-local[2]}"
model:
  formula: union ~ exper + married + lwage + rur | nr
  cluster: nr
