"""Loops over the weighted graph that groups induce on the levels of secondary fixed effects."""

import numpy as np

from scalestat.engine.compile import kernel, ordered_kernel
from scalestat.engine.lanes import load, store, zeros
from scalestat.engine.loops import aligned_zeros
from scalestat.engine.prefetch import prefetch

PANEL = 4
CACHED_VALUES, ROWS_AHEAD = 32_768, 24  # levels that outgrow a core's own cache are fetched this far ahead


def zero_panels(count: int, size: int, lanes: int = PANEL) -> np.ndarray:
    """Aligned, so that no level's values straddle two cache lines."""
    return aligned_zeros(count * size, lanes).reshape(count, size, lanes)


def to_panels(x: np.ndarray, lanes: int = PANEL) -> np.ndarray:
    """Columns in contiguous panels of a few. Loops over one panel are unrolled, and need less cache."""
    panels = zero_panels(-(-x.shape[1] // lanes), len(x), lanes)
    for start in range(0, x.shape[1], lanes):
        panels[start // lanes, :, : x.shape[1] - start] = x[:, start : start + lanes]
    return panels


def from_panels(panels: np.ndarray, columns: int) -> np.ndarray:
    return np.concatenate([panel[:, : columns - i * panels.shape[2]] for i, panel in enumerate(panels)], axis=1)


@kernel
def merge_rows(group: np.ndarray, levels: np.ndarray, effects: tuple[int, ...], weights: np.ndarray, out: tuple) -> int:
    """Merge a group's repeated rows and put the heaviest first. Returns how many groups still link anything."""
    slot, starts, kept, merged = out  # `slot` is where a level was last put, and stays -1 for those without rows
    groups, first, end, last = 0, np.uint64(0), np.uint64(0), len(effects) - 1
    for row in range(len(group)):
        if weights[row] != 0:
            at = np.uint64(slot[levels[last, row]])
            same = first <= at < end
            for f in range(len(effects)):
                same = same and kept[f, at] == levels[f, row]
            if same:
                merged[at] += weights[row]
            else:
                for f in range(len(effects)):
                    slot[levels[f, row]], kept[f, end] = end, levels[f, row]
                merged[end] = weights[row]
                end += np.uint64(1)
        if row + 1 == len(group) or group[row + 1] != group[row]:
            total, top = 0.0, first
            for place in range(first, end):
                total += merged[place]
                top = np.uint64(place) if merged[place] > merged[top] else top
            if end - first > 1 and total != 0:
                for f in range(len(effects)):
                    kept[f, first], kept[f, top] = kept[f, top], kept[f, first]
                merged[first], merged[top] = merged[top], merged[first]
                groups += 1
                starts[groups] = first = end
            end = first
    return groups


@ordered_kernel
def multiply_rows(
    edges: tuple, effects: tuple[int, ...], lanes: tuple[int, ...], x: np.ndarray, gaps: np.ndarray, out: np.ndarray
) -> None:
    """out += S x for one flat panel. Values are taken relative to a group's heaviest row, so that light rows count.

    The lengths of `effects` and `lanes` (1, 2 or 4) are known when it compiles, so no loop over them is left.
    """
    starts, levels, weights = edges
    is_long, last = len(x) > CACHED_VALUES, np.uint64(levels.shape[1] - 1)
    width, weighted = np.uint64(len(lanes)), len(weights) > 0
    for g in range(len(starts) - 1):
        first, stop, total, mean = np.uint64(starts[g]), np.uint64(starts[g + 1]), 0.0, zeros(lanes)
        for row in range(first, stop):
            weight, gap = weights[row] if weighted else 1.0, zeros(lanes)
            for f in range(len(effects)):
                if is_long:
                    soon = width * levels[f, min(row + np.uint64(ROWS_AHEAD), last)]
                    prefetch(x, soon)
                    prefetch(out, soon)
                gap = gap + (load(x, width * levels[f, row], lanes) - load(x, width * levels[f, first], lanes))
            store(gaps, width * (row - first), gap)
            total, mean = total + weight, mean + gap * weight
        mean = mean / total
        for row in range(first, stop):
            share = (load(gaps, width * (row - first), lanes) - mean) * (weights[row] if weighted else 1.0)
            for f in range(len(effects)):
                at = width * levels[f, row]
                store(out, at, load(out, at, lanes) + share)


@kernel
def list_by_level(starts: np.ndarray, levels: np.ndarray, filled: np.ndarray, out: np.ndarray) -> None:
    """Each level's rows, with their groups, from the place in `out` that `filled` holds for it."""
    for g in range(len(starts) - 1):
        for row in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
            for f in range(len(levels)):
                place = np.uint64(filled[levels[f, row]])
                out[place, 0], out[place, 1], out[place, 2] = row, g, f
                filled[levels[f, row]] += 1


@ordered_kernel
def assemble_rows(edges: tuple, effects: tuple[int, ...], listed: tuple, scratch: tuple, out: tuple) -> bool:
    """S as CSR, if `out` holds it. Two rows of a group add w w′/W times the square of their difference."""
    (starts, levels, weights, totals), (ends, members), (sums, seen) = edges, listed, scratch
    (pointers, indices, values), filled = out, np.uint64(0)
    for level in range(len(ends) - 1):
        begun = filled
        for member in range(np.uint64(ends[level]), np.uint64(ends[level + 1])):
            row, g, own = np.uint64(members[member, 0]), np.uint64(members[member, 1]), np.uint64(members[member, 2])
            share = weights[row] / totals[g]
            for f in range(len(effects)):
                mine, total = levels[f, row], 0.0
                for other in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
                    theirs = levels[f, other]
                    if seen[theirs] != level:
                        if filled == len(indices):
                            return False
                        seen[theirs], sums[theirs], indices[filled] = level, 0.0, theirs
                        filled += np.uint64(1)
                    if levels[own, other] != level and theirs != mine:
                        sums[theirs] -= share * weights[other]
                        total += share * weights[other]
                sums[mine] += total
        for entry in range(begun, filled):
            values[entry] = sums[np.uint64(indices[entry])]
        pointers[level + 1] = filled
    return True


@kernel
def add_diagonal(starts: np.ndarray, levels: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for g in range(len(starts) - 1):
        first, stop, total = np.uint64(starts[g]), np.uint64(starts[g + 1]), 0.0
        for row in range(first, stop):
            total += abs(weights[row])
        for f in range(len(levels)):
            others = 0.0
            for row in range(first, stop):
                away = abs(weights[row]) * (levels[f, row] != levels[f, first])
                out[levels[f, row]] += away * (1 - away / total)
                others += away
            out[levels[f, first]] += others * (1 - others / total)


@ordered_kernel
def multiply_matrix(
    starts: np.ndarray, indices: np.ndarray, values: np.ndarray, effect: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out = S x for one panel and sorted CSR. A row sums to zero over each fixed effect, so differences suffice."""
    for row in range(len(starts) - 1):
        base, s0, s1, s2, s3 = np.uint32(row), 0.0, 0.0, 0.0, 0.0
        for entry in range(starts[row], starts[row + 1]):
            at, value = np.uint32(indices[entry]), values[entry]
            if effect[at] != effect[base]:
                base = np.uint32(row) if effect[at] == effect[row] else at
            s0 += value * (x[at, 0] - x[base, 0])
            s1 += value * (x[at, 1] - x[base, 1])
            s2 += value * (x[at, 2] - x[base, 2])
            s3 += value * (x[at, 3] - x[base, 3])
        out[row, 0], out[row, 1], out[row, 2], out[row, 3] = s0, s1, s2, s3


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
