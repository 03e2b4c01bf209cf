"""Least squares on sparse features: a sparse Gram matrix, then LAPACK's Cholesky factor and inverse."""

import sys

import numpy as np
import pyarrow.parquet as pq
from common import write_coefficients
from scipy import sparse
from scipy.linalg import lapack

table = pq.read_table(sys.argv[1])
y, lists = table["y"].to_numpy().astype(float), table["features"].combine_chunks()
items = lists.values.to_numpy()
x = sparse.csr_array((np.ones(len(items)), items, lists.offsets.to_numpy()))
gram, moments = (x.T @ x).toarray(order="F"), x.T @ y
# No item has the id 0, so that column is free for the intercept.
gram[0] = gram[:, 0] = gram.diagonal().copy()
gram[0, 0], moments[0] = len(y), y.sum()
factor, failed = lapack.dpotrf(gram, overwrite_a=True)
if failed:
    sys.exit("The Gram matrix is singular.")
estimates, _ = lapack.dpotrs(factor, moments)
inverse, _ = lapack.dpotri(factor, overwrite_c=True)
variance = (y @ y - estimates @ moments) / (len(y) - len(estimates))
terms = ["Intercept", *(f"features[{item}]" for item in range(1, len(estimates)))]
write_coefficients(terms, estimates, np.sqrt(variance * inverse.diagonal()))
