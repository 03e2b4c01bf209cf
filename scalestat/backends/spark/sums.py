"""A sum over partitions, in one level or two. A large array is added stripe by stripe, and reaches the driver once."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from scalestat.backends.packing import pack, unpack
from scalestat.backends.spark.records import Keyed, decoded
from scalestat.backends.spark.tasks import Batches, Load
from scalestat.engine.sums import add, add_all, map_fields

STRIPE_BYTES = 4 << 20
TOO_LARGE = b"too large"


def _sum(load: Load, index: int, batches: Batches) -> Any:
    return add_all(item for _, item in load(index, batches))


def add_up(load: Load, most_bytes: float, index: int, batches: Batches) -> Keyed:
    """A partition's sum for the driver, or word that it is too large to be sent from each."""
    found, size = [], 0
    for record in map(pack, _striped(_sum(load, index, batches))):
        found.append((0, record))
        if (size := size + len(record)) > most_bytes:
            return [(0, TOO_LARGE)]
    return found


@dataclasses.dataclass(frozen=True)
class Outline:
    """Stands in a sum for a large array, which travels as stripes of rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool

    def __add__(self, other: object) -> "Outline":
        if not (isinstance(other, Outline) and other.shape == self.shape):
            raise TypeError(f"an array of shape {self.shape} cannot be added to {other!r}")
        return self


def _striped(total: Any) -> Iterator[tuple[Any, Any]]:
    """(None, the record without its large arrays), then ((path, number, first row), rows) for each stripe not 0."""
    large = {}

    def outlined(path: tuple[Any, ...], value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.nbytes <= STRIPE_BYTES:
            return value
        large[path] = value
        return Outline(value.shape, value.dtype, np.isfortran(value))

    yield None, map_fields(total, outlined)
    for path, array in large.items():
        rows = max(STRIPE_BYTES * len(array) // array.nbytes, 1)
        for number, start in enumerate(range(0, len(array), rows)):
            if array[start : start + rows].any():
                yield (path, number, start), np.ascontiguousarray(array[start : start + rows])


def send_sum(load: Load, partitions: int, reducers: int, index: int, batches: Batches) -> Keyed:
    """Neighbouring partitions share a reducer; a stripe has one reducer for all partitions."""
    for name, part in _striped(_sum(load, index, batches)):
        reducer = min(index * reducers // partitions, reducers - 1) if name is None else name[1] % reducers
        yield reducer, pack((name, part))


def add_sums(_: int, batches: Batches) -> Keyed:
    totals: dict[Any, Any] = {}
    for name, part in map(unpack, decoded(batches)):
        totals[name] = add(totals.get(name), part)
    return enumerate(map(pack, totals.items()))


def assemble(records: Iterable[bytes]) -> Any:
    """On the driver: the total, from the partitions' records in order."""
    total, arrays, waiting = None, dict[Any, np.ndarray](), []

    def allocate(path: tuple[Any, ...], value: Any) -> Any:
        if isinstance(value, Outline) and path not in arrays:
            arrays[path] = np.zeros(value.shape, value.dtype, "F" if value.fortran else "C")
        return arrays.get(path, value)

    for name, part in map(unpack, records):
        if name is None:
            total = add(total, part)
            map_fields(total, allocate)
        else:
            waiting.append((*name, part))
        for path, _, start, stripe in waiting:
            if path in arrays:
                arrays[path][start : start + len(stripe)] += stripe
        waiting = [stripe for stripe in waiting if stripe[0] not in arrays]
    return map_fields(total, allocate)
