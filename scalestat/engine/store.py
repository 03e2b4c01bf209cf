"""What every backend offers: an ordered collection of items, and sums over it.

Functions given to a store are pure and picklable by cloudpickle, since Spark may run them anywhere, or twice.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from scalestat.engine.arrays import Array, In, Out, Task
from scalestat.spec.schema import Solver

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")
Split = Callable[[T], Iterable[tuple[int, U]]]
Merge = Callable[[list[U]], Iterable[V]]
Gather = Callable[[Iterator[T]], Iterator[list[U]]]
BUCKET_BYTES = 64 * 2**20


class Store(ABC, Generic[T]):
    """Items in a fixed order. A derived store is lazy, and is worked out again on each use until it is cached."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> "Store[U]": ...

    @abstractmethod
    def cache(self, consume: bool = False) -> "Store[T]":
        """Work out the items and keep them. `consume` releases the cached store that they derive from."""

    @abstractmethod
    def total(self) -> Any:
        """All items joined by `add`, in a fixed order; None if there are none."""

    @abstractmethod
    def shuffle(self, split: Split[T, U], merge: Merge[U, V], consume: bool = False) -> "Store[V]":
        """Deal pieces into numbered buckets, merge each bucket's pieces in source order, and cache that by number."""

    def rebatch(self, gather: Gather[T, U], merge: Merge[U, V], consume: bool = False) -> "Store[V] | None":
        """Merge and cache the lists that `gather` makes of the items as they come. None where they are far apart."""
        return None

    @abstractmethod
    def stream(self) -> Iterator[T]:
        """The items in order, holding only a few at a time."""

    @abstractmethod
    def release(self) -> None:
        """Free what this store cached. A lazy store holds nothing."""

    def map(self, function: Callable[[T], U]) -> "Store[U]":
        return self.flat_map(lambda item: (function(item),))

    def reduce(self, function: Callable[[T], Any]) -> Any:
        return self.map(function).total()

    @abstractmethod
    def computed(self, task: Task[In, Out], inputs: In, finish: Callable[[T, Out], U]) -> "Store[U]":
        """Run a task on each block, then `finish(block, result)` on the host."""

    def compute(self, task: Task[In, Out], inputs: In) -> Out:
        """One pass: the sum of a task's results over all blocks."""
        return self.computed(task, inputs, lambda _, sums: sums).total()

    def train(self, task: Task[Any, Any], x: Array, solver: Solver) -> tuple[Array, list[float]]:
        """Mini-batch steps from x. The task gives a loss and minus its gradient. Returns x, and each epoch's loss."""
        raise NotImplementedError


def bucket_count(rows: int, row_bytes: float, block_rows: int) -> int:
    """Enough buckets to bound memory and to keep cores busy. It must not depend on the machine, or sums would."""
    return int(min(max(rows * row_bytes / BUCKET_BYTES, min(rows / block_rows, 16), 1), 60_000))
