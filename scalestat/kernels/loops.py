"""The tuned loops over a compact block. Unsigned positions spare Numba's check for negative ones."""

import numpy as np
from numpy import ndarray, uint64

from scalestat.kernels.compile import kernel


@kernel
def times_vector(dense: ndarray, starts: ndarray, indices: ndarray, vector: ndarray, out: ndarray) -> None:
    for row in range(dense.shape[0]):
        total = 0.0
        for column in range(dense.shape[1]):
            total += dense[row, column] * vector[column]
        for position in range(uint64(starts[row]), uint64(starts[row + 1])):
            total += vector[indices[position]]
        out[row] = total


@kernel
def transposed_vector(dense: ndarray, starts: ndarray, indices: ndarray, values: ndarray, out: ndarray) -> None:
    for row in range(dense.shape[0]):
        value = values[row]
        for column in range(dense.shape[1]):
            out[column] += dense[row, column] * value
        for position in range(uint64(starts[row]), uint64(starts[row + 1])):
            out[indices[position]] += value


@kernel
def indicators_times(starts: ndarray, indices: ndarray, matrix: ndarray, out: ndarray) -> None:
    for row in range(out.shape[0]):
        for position in range(uint64(starts[row]), uint64(starts[row + 1])):
            index = indices[position]
            for column in range(out.shape[1]):
                out[row, column] += matrix[index, column]


@kernel
def indicators_product(starts: ndarray, indices: ndarray, values: ndarray, factors: ndarray, out: ndarray) -> None:
    for row in range(out.shape[0]):
        value = values[row]
        for column in range(out.shape[1]):
            out[row, column] = value * factors[0, column]
        for position in range(uint64(starts[row]), uint64(starts[row + 1])):
            index = indices[position]
            for column in range(out.shape[1]):
                out[row, column] *= factors[index, column]


@kernel
def logistic_sums(
    dense: ndarray,
    starts: ndarray,
    indices: ndarray,
    odds: ndarray,
    factors: ndarray,
    weights: ndarray,
    means: ndarray,
    product: ndarray,
) -> None:
    """`indicators_product`, the logistic function and X′ in one sweep, so that a row's cells never leave the cache."""
    count = factors.shape[1]
    cells = np.empty(count)
    for row in range(dense.shape[0]):
        first, stop, own, weight = uint64(starts[row]), uint64(starts[row + 1]), odds[row], weights[row]
        for k in range(count):
            cells[k] = own * factors[0, k]
        for position in range(first, stop):
            index = indices[position]
            for k in range(count):
                cells[k] *= factors[index, k]
        for k in range(count):
            mean = 1 / (1 + cells[k])
            means[k] += weight * mean
            cells[k] *= weight * mean * mean
        for column in range(dense.shape[1]):
            value = dense[row, column]
            for k in range(count):
                product[column, k] += value * cells[k]
        for position in range(first, stop):
            index = indices[position]
            for k in range(count):
                product[index, k] += cells[k]


@kernel
def indicators_transposed(starts: ndarray, indices: ndarray, matrix: ndarray, out: ndarray) -> None:
    for row in range(matrix.shape[0]):
        for position in range(uint64(starts[row]), uint64(starts[row + 1])):
            index = indices[position]
            for column in range(matrix.shape[1]):
                out[index, column] += matrix[row, column]


@kernel
def indicator_gram(
    dense: ndarray, starts: ndarray, indices: ndarray, weights: ndarray, weighted: ndarray, cross: ndarray, out: ndarray
) -> None:
    """Pairs of indicators go to the upper triangle of `out`, and indicator by dense column to `cross`."""
    for row in range(dense.shape[0]):
        weight, stop = weights[row], uint64(starts[row + 1])
        for column in range(dense.shape[1]):
            weighted[row, column] = dense[row, column] * weight
        for position in range(uint64(starts[row]), stop):
            index = indices[position]
            for column in range(dense.shape[1]):
                cross[index, column] += weighted[row, column]
            for later in range(position + uint64(1), stop):
                out[index, indices[later]] += weight


@kernel
def list_pairs(
    starts: ndarray, indices: ndarray, weights: ndarray, width: int, corner: ndarray, cells: ndarray, values: ndarray
) -> int:
    """Add the pairs that fall in the matrix's `corner` to it, and list the others. Returns how many are listed."""
    listed = uint64(0)
    for row in range(len(weights)):
        weight, first = weights[row], uint64(starts[row])
        for position in range(first + uint64(1), uint64(starts[row + 1])):
            later = uint64(indices[position])
            if later < uint64(len(corner)):
                for earlier in range(first, position):
                    corner[later, indices[earlier]] += weight
            else:
                for earlier in range(first, position):
                    cells[listed], values[listed] = uint64(indices[earlier]) * uint64(width) + later, weight
                    listed += uint64(1)
    return int(listed)


@kernel
def segment_rows(
    dense: ndarray, starts: ndarray, indices: ndarray, weights: ndarray, codes: ndarray, out: ndarray
) -> None:
    for row in range(dense.shape[0]):
        weight, code = weights[row], uint64(codes[row])
        for column in range(dense.shape[1]):
            out[code, column] += dense[row, column] * weight
        for position in range(uint64(starts[row]), uint64(starts[row + 1])):
            out[code, indices[position]] += weight


@kernel
def segment_vector(values: ndarray, codes: ndarray, out: ndarray) -> None:
    for row in range(len(values)):
        out[uint64(codes[row])] += values[row]


@kernel
def segment_matrix(values: ndarray, codes: ndarray, out: ndarray) -> None:
    for row in range(values.shape[0]):
        code = uint64(codes[row])
        for column in range(values.shape[1]):
            out[code, column] += values[row, column]


def mirror_upper(matrix: ndarray, tile: int = 256) -> ndarray:
    """Copy the upper triangle to the lower in place, in tiles that stay in the cache."""
    for start in range(0, len(matrix), tile):
        rows = slice(start, start + tile)
        matrix[rows, rows] = np.triu(matrix[rows, rows]) + np.triu(matrix[rows, rows], 1).T
        for left in range(0, start, tile):
            matrix[rows, left : left + tile] = matrix[left : left + tile, rows].T
    return matrix
