"""Loops over the weighted graph that groups induce on the levels of further fixed effects."""

import numpy as np

from scalestat.kernels.compile import kernel


@kernel
def merge_rows(
    group: np.ndarray,
    levels: np.ndarray,
    weights: np.ndarray,
    slot: np.ndarray,
    used: np.ndarray,
    starts: np.ndarray,
    source: np.ndarray,
    merged: np.ndarray,
) -> int:
    """Merge a group's repeated rows and put the heaviest first. Returns how many groups still link anything."""
    groups = first = end = 0
    for row in range(len(group)):
        if weights[row] != 0:
            at = slot[levels[0, row]]
            same = first <= at < end
            for f in range(len(levels)):
                used[levels[f, row]] = True
                same = same and levels[f, source[at]] == levels[f, row]
            if same:
                merged[at] += weights[row]
            else:
                slot[levels[0, row]] = end
                source[end], merged[end] = row, weights[row]
                end += 1
        if row + 1 == len(group) or group[row + 1] != group[row]:
            total, top = 0.0, first
            for at in range(first, end):
                total += merged[at]
                if merged[at] > merged[top]:
                    top = at
            if end - first > 1 and total != 0:
                source[first], source[top] = source[top], source[first]
                merged[first], merged[top] = merged[top], merged[first]
                groups += 1
                starts[groups] = first = end
            end = first
    return groups


@kernel
def multiply_rows(
    starts: np.ndarray, levels: np.ndarray, weights: np.ndarray, x: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """out += S x. Values are taken relative to the group's heaviest row, so that light rows survive rounding."""
    columns, last = x.shape[1], len(work) - 1  # the last row of `work` holds the group's mean
    for g in range(len(starts) - 1):
        first, count = starts[g], starts[g + 1] - starts[g]
        total = weights[first]
        for q in range(columns):
            work[last, q] = 0.0
        for i in range(1, count):
            weight = weights[first + i]
            total += weight
            level, base = levels[0, first + i], levels[0, first]
            for q in range(columns):
                work[i, q] = x[level, q] - x[base, q]
            for f in range(1, len(levels)):
                level, base = levels[f, first + i], levels[f, first]
                for q in range(columns):
                    work[i, q] += x[level, q] - x[base, q]
            for q in range(columns):
                work[last, q] += weight * work[i, q]
        for q in range(columns):
            work[last, q] /= total
        for f in range(len(levels)):
            base = levels[f, first]
            for i in range(1, count):
                level, weight = levels[f, first + i], weights[first + i]
                if level != base:
                    for q in range(columns):
                        flow = weight * (work[i, q] - work[last, q])
                        out[level, q] += flow
                        out[base, q] -= flow


@kernel
def multiply_matrix(
    starts: np.ndarray, indices: np.ndarray, values: np.ndarray, effect: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out += S x for sorted CSR. A row sums to zero over each fixed effect, so differences avoid cancellation."""
    for row in range(len(starts) - 1):
        base = row
        for at in range(starts[row], starts[row + 1]):
            level, value = indices[at], values[at]
            if effect[level] != effect[base]:
                base = row if effect[level] == effect[row] else level
            for q in range(x.shape[1]):
                out[row, q] += value * (x[level, q] - x[base, q])


@kernel
def mark_forest(order: np.ndarray, left: np.ndarray, right: np.ndarray, parent: np.ndarray, keep: np.ndarray) -> None:
    """Kruskal's algorithm: keep each edge, in the given order, that joins two trees."""
    for edge in order:
        a, b = left[edge], right[edge]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        if a != b:
            parent[max(a, b)] = min(a, b)
            keep[edge] = True
