"""Pooled logit with classical errors by MLlib's GeneralizedLinearRegression, on cached sparse vectors."""

import os
import sys

from common import CATEGORIES, NUMBERS, write_coefficients
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import SparkSession

memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
settings = {
    "spark.driver.memory": f"{memory // 2**20}m",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.local.dir": os.getcwd(),
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}
spark = SparkSession.builder.master(sys.argv[3]).config(map=settings).getOrCreate()
frame = spark.read.parquet(sys.argv[1])
codes, dummies = [f"{name}_code" for name in CATEGORIES], [f"{name}_dummies" for name in CATEGORIES]
# The encoder drops the last level, so falling order makes the first one the reference.
indexer = StringIndexer(inputCols=CATEGORIES, outputCols=codes, stringOrderType="alphabetDesc").fit(frame)
frame = indexer.transform(frame)
frame = OneHotEncoder(inputCols=codes, outputCols=dummies).fit(frame).transform(frame)
frame = VectorAssembler(inputCols=NUMBERS + dummies, outputCol="features").transform(frame)
fit = GeneralizedLinearRegression(family="binomial", labelCol="y").fit(frame.select("y", "features").cache())
terms = [
    f"{name}[{level}]" for name, levels in zip(CATEGORIES, indexer.labelsArray, strict=True) for level in levels[:-1]
]
estimates = [*fit.coefficients, fit.intercept]
write_coefficients([*NUMBERS, *terms, "Intercept"], estimates, fit.summary.coefficientStandardErrors)
spark.stop()
