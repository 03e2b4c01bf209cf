import numpy as np
import pytest
from scipy import sparse

from scalestat.absorb.levels.edges import Product, edges_of
from scalestat.absorb.levels.loops import CACHED_VALUES, from_panels, to_panels


@pytest.mark.parametrize("firms", [50, CACHED_VALUES + 1])  # the second are fetched ahead
@pytest.mark.parametrize("weighted", [False, True])
def test_the_product_equals_that_of_the_matrices(firms, weighted):
    rng, rows = np.random.default_rng(firms), 3000
    group = np.sort(rng.integers(0, 400, rows))
    levels = np.stack([rng.integers(0, 5, rows), 5 + rng.integers(0, firms, rows)])
    weights, x = rng.uniform(0.1, 2, rows) if weighted else np.ones(rows), rng.normal(size=(5 + firms, 2))
    moved = weights[:, None] * x[levels].sum(0)
    groups = sparse.csr_array((np.ones(rows), (np.unique(group, return_inverse=True)[1], np.arange(rows))))
    rest = moved - weights[:, None] * (groups.T @ (groups @ moved / (groups @ weights)[:, None]))
    expected = np.zeros_like(x)
    for codes in levels:
        np.add.at(expected, codes, rest)
    found = Product(edges_of(group, levels, weights, len(x)), to_panels(x, 2)).add_to(None)
    np.testing.assert_allclose(from_panels(found, 2), expected, atol=1e-11)
