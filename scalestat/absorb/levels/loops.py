"""Loops over the weighted graph that groups induce on the levels of secondary fixed effects."""

import numpy as np

from scalestat.engine.compile import kernel, ordered_kernel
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

    The lengths of `effects` and `lanes` (1, 2 or 4) are known when it compiles, so no loop or test of them is left.
    """
    starts, levels, weights = edges
    is_long, last = len(x) > CACHED_VALUES, np.uint64(levels.shape[1] - 1)
    width, one, two, three, weighted = np.uint64(len(lanes)), np.uint64(1), np.uint64(2), np.uint64(3), len(weights) > 0
    for g in range(len(starts) - 1):
        first, stop, total, m0, m1, m2, m3 = np.uint64(starts[g]), np.uint64(starts[g + 1]), 0.0, 0.0, 0.0, 0.0, 0.0
        for row in range(first, stop):
            weight, own, d0, d1, d2, d3 = weights[row] if weighted else 1.0, width * (row - first), 0.0, 0.0, 0.0, 0.0
            for f in range(len(effects)):
                at, base = width * levels[f, row], width * levels[f, first]
                if is_long:
                    soon = width * levels[f, min(row + np.uint64(ROWS_AHEAD), last)]
                    prefetch(x, soon)
                    prefetch(out, soon)
                d0 += x[at] - x[base]
                if len(lanes) > 1:
                    d1 += x[at + one] - x[base + one]
                if len(lanes) > 2:
                    d2 += x[at + two] - x[base + two]
                    d3 += x[at + three] - x[base + three]
            total += weight
            gaps[own], m0 = d0, m0 + weight * d0
            if len(lanes) > 1:
                gaps[own + one], m1 = d1, m1 + weight * d1
            if len(lanes) > 2:
                gaps[own + two], gaps[own + three], m2, m3 = d2, d3, m2 + weight * d2, m3 + weight * d3
        m0, m1, m2, m3 = m0 / total, m1 / total, m2 / total, m3 / total
        for row in range(first, stop):
            weight, own = weights[row] if weighted else 1.0, width * (row - first)
            d0, d1 = weight * (gaps[own] - m0), weight * (gaps[own + one] - m1)
            d2, d3 = weight * (gaps[own + two] - m2), weight * (gaps[own + three] - m3)
            for f in range(len(effects)):
                at = width * levels[f, row]
                out[at] += d0
                if len(lanes) > 1:
                    out[at + one] += d1
                if len(lanes) > 2:
                    out[at + two] += d2
                    out[at + three] += d3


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
