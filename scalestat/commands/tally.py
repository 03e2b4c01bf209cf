"""A column's values with their counts, in bounded memory. Tallies add up, and say whether they are still exact."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from scalestat.design.ids import SKETCH_SIZE, Distinct

ROWS, OBSERVED, TOTAL = range(3)  # for each value: its rows, those that have an outcome, and the outcome's sum


@dataclass(frozen=True)
class Tally:
    """Past `limit` distinct values, neighbouring numbers are merged, and of texts only the commonest are kept."""

    values: np.ndarray  # sorted: numbers, or str objects
    sums: np.ndarray  # 3 x values
    limit: int
    rows: int  # those of texts that were let go included
    sketch: Distinct | None = None  # of all the values, once they are no longer all kept

    @staticmethod
    def of(values: np.ndarray, codes: np.ndarray, outcome: np.ndarray | None, limit: int) -> "Tally":
        """Row i holds values[codes[i]]. `outcome` is NaN where it is missing."""
        sums = np.zeros((3, len(values)))
        sums[ROWS] = np.bincount(codes, minlength=len(values))
        if outcome is not None:
            observed = ~np.isnan(outcome)
            sums[OBSERVED] = np.bincount(codes, observed, len(values))
            sums[TOTAL] = np.bincount(codes, np.where(observed, outcome, 0), len(values))
        if not (seen := sums[ROWS] > 0).all():
            values, sums = values[seen], sums[:, seen]
        if values.dtype.kind == "O":
            order = np.argsort(values)
            values, sums = values[order], sums[:, order]
        else:
            values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
        return Tally(values, sums, limit, len(codes))._bounded()

    @property
    def exact(self) -> bool:
        return self.sketch is None

    def _sketched(self) -> Distinct:
        if self.sketch is not None:
            return self.sketch
        texts = self.values.dtype.kind == "O"
        bits = np.array([zlib.crc32(text.encode()) for text in self.values], np.int64) if texts else self.values
        return Distinct.of([bits.view(np.int64)], SKETCH_SIZE)

    def __add__(self, other: "Tally") -> "Tally":
        values, codes = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        sums = np.array([np.bincount(codes, part) for part in np.hstack([self.sums, other.sums])])
        sketch = None if self.exact and other.exact else self._sketched() + other._sketched()
        return Tally(values, sums, self.limit, self.rows + other.rows, sketch)._bounded()

    def _bounded(self) -> "Tally":
        values, rows = self.values, self.sums[ROWS]
        if len(values) <= self.limit:
            return self
        if values.dtype.kind == "O":
            kept = np.sort(np.argsort(-rows, kind="stable")[: self.limit])
            return replace(self, values=values[kept], sums=self.sums[:, kept], sketch=self._sketched())
        # Runs are short in the tails (the arcsine scale of Dunning's t-digest), so that outliers stay on their own.
        ranks = (rows.cumsum() - rows / 2) / rows.sum()
        runs = np.floor(np.arcsin(2 * ranks - 1) / np.pi * (self.limit - 2))
        starts = np.flatnonzero(np.diff(runs, prepend=-np.inf))
        sums, values = np.add.reduceat(self.sums, starts, 1), values.astype(np.float64)
        above = values - np.repeat(values[starts], np.diff(starts, append=len(values)))
        means = values[starts] + np.add.reduceat(above * rows, starts) / sums[ROWS]
        return replace(self, values=means, sums=sums, sketch=self._sketched())

    @property
    def distinct(self) -> int:
        if self.sketch is None:
            return len(self.values)
        return min(max(round(self.sketch.count), self.limit + 1), self.rows)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Linear between neighbouring ranks, as NumPy and R have it by default."""
        ends = self.sums[ROWS].cumsum()
        places = levels * (ends[-1] - 1)
        below, above = (
            self.values[ends.searchsorted(side(places), "right")].astype(np.float64) for side in (np.floor, np.ceil)
        )
        return below + (above - below) * (places % 1)
