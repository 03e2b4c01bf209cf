"""A block's products equal those of its full matrix, whether BLAS or our loops take them."""

import numpy as np
import pytest
from scipy import sparse

from scalestat.engine import Block
from scalestat.engine.host import FEW_COLUMNS, HostRows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("split", "indicators"), [(1, 0), (2, 0), (FEW_COLUMNS + 1, 0), (2, 2)])
@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_products_equal_those_of_the_full_matrix(dtype, split, indicators, columns):
    random, width = np.random.default_rng(split), split + indicators
    dense = np.column_stack([np.ones(50), random.normal(size=(50, split - 1))]).astype(dtype)
    lit = sparse.csr_array(random.random((50, indicators)) < 0.4)
    block = Block(dense, lit.indptr.astype(np.int32), (lit.indices + split).astype(np.uint16), width, {})
    matrix, rows = np.hstack([dense.astype(float), lit.toarray()]), HostRows(block, compiled=True)
    slopes, values = random.normal(size=(width, *columns)), random.normal(size=(50, *columns))
    np.testing.assert_allclose(rows.times(slopes), matrix @ slopes, 1e-12, 1e-12, strict=True)
    np.testing.assert_allclose(rows.transposed_times(values), matrix.T @ values, 1e-12, 1e-12, strict=True)
