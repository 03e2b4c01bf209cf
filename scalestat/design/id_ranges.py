"""Stretches of the input that share no group, as where each file holds the ids of one range."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    low: float
    high: float
    rows: int

    def joined(self, other: "Stretch") -> "Stretch":
        return Stretch(min(self.low, other.low), max(self.high, other.high), self.rows + other.rows)


@dataclass(frozen=True)
class IdRanges:
    """In the order of the input. Each stretch's ids are all above those of the one before."""

    stretches: tuple[Stretch, ...]

    @staticmethod
    def of(ids: np.ndarray) -> "IdRanges":
        low, high = (-np.inf, np.inf) if ids.dtype.kind == "S" else (ids.min().item(), ids.max().item())
        return IdRanges((Stretch(low, high, len(ids)),))

    def __add__(self, other: "IdRanges") -> "IdRanges":
        stretches = list(self.stretches)
        for stretch in other.stretches:
            while stretches and stretches[-1].high >= stretch.low:
                stretch = stretches.pop().joined(stretch)
            stretches.append(stretch)
        return IdRanges(tuple(stretches))

    def at_least(self, rows: int) -> list[Stretch]:
        """Neighbours joined until they have this many rows."""
        stretches: list[Stretch] = []
        for stretch in self.stretches:
            stretches.append(stretches.pop().joined(stretch) if stretches and stretches[-1].rows < rows else stretch)
        return stretches
