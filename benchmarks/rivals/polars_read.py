"""Stream the columns of the pooled logit through Polars and do nothing with them."""

import sys

import polars as pl
from common import CATEGORIES, NUMBERS

print(sum(len(batch) for batch in pl.scan_parquet(sys.argv[1]).select("y", *NUMBERS, *CATEGORIES).collect_batches()))
