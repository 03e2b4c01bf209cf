"""The local backend: threads over items that are cached in memory, or on disk past the budget."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from scalestat.backends.base import Backend
from scalestat.backends.limits import memory_budget, usable_cores
from scalestat.backends.local.cache import Bucket, Budget, Slot
from scalestat.backends.local.pool import Pool
from scalestat.backends.native import BlasThreads, return_free_memory, tuned_process
from scalestat.backends.packing import pack
from scalestat.backends.scratch import Scratch
from scalestat.engine import add_all
from scalestat.engine.host import HostStore
from scalestat.engine.store import Gather, Merge, Split, Store, T, U, V

if TYPE_CHECKING:
    from scalestat.sources.source import RawBatch, Source

Step = Callable[[Any], Iterable[Any]]

WORK_PER_THREAD = 350_000_000  # kept out of the caches: merging a bucket of 100 MB takes about three times that
MERGE_FACTOR = 3
AMPLE_CELL_BYTES = 64  # input that fits even at this size is not sampled for its real one
LARGE_MATRIX = 100_000_000
LARGE_CACHE = 800_000_000  # replacing one this large leaves holes that are worth giving back


@dataclass(frozen=True)
class Input:
    """What a store that is not cached reads from."""

    pieces: Sequence[Any]
    rows: int
    columns: int


def _apply(steps: Sequence[Step], items: Iterable[Any]) -> Iterator[Any]:
    if not steps:
        yield from items
        return
    for item in items:
        results = steps[0](item)
        del item  # a consumed item goes as soon as its step lets go of it
        yield from _apply(steps[1:], results)


def _fetch(get: Callable[[], Any]) -> Iterator[Any]:
    yield get()


def _batches(piece: Any) -> Iterator[Any]:
    yield from piece.read()


class LocalStore(HostStore[T]):
    """Cached slots or an input, and the steps that are still to be applied to each item."""

    def __init__(self, backend: "LocalBackend", root: list[Slot] | Input, steps: tuple[Step, ...] = ()) -> None:
        self.backend, self.root, self.steps = backend, root, steps

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> "LocalStore[U]":
        return self.backend.store_type(self.backend, self.root, (*self.steps, function))

    def cache(self, consume: bool = False) -> "LocalStore[T]":
        self._check_disk()
        keep = self.backend.budget.keep
        slots = list(self.flat_map(lambda item: (keep(item),))._run(consume))
        if consume and self.backend.budget.used > LARGE_CACHE:
            return_free_memory()
        return self.backend.store_type(self.backend, slots)

    def total(self) -> Any:
        with closing(self._run()) as parts:
            return add_all(parts)

    def shuffle(self, split: Split[T, U], merge: Merge[U, V], consume: bool = False) -> "LocalStore[V]":
        def deal(item: T) -> Iterable[list[tuple[int, bytes]]]:
            # Packing gives each piece memory of its own: slices would hold their block until the last merge.
            return ([(number, pack(piece)) for number, piece in split(item)],)

        self._check_disk()
        backend = self.backend
        buckets: dict[int, Bucket] = defaultdict(lambda: Bucket(backend.budget))
        try:
            with closing(self.flat_map(deal)._run(consume)) as dealt:
                for pieces in dealt:
                    for number, piece in pieces:
                        buckets[number].append(piece)
            largest = max((bucket.size for bucket in buckets.values()), default=1)
            at_once = min(max(backend.spare_memory() // (MERGE_FACTOR * largest), 1), 2 * backend.threads)
            steps = (merge, lambda item: (backend.budget.keep(item),))
            units = [_apply(steps, _fetch(buckets[number].take)) for number in sorted(buckets)]
            return backend.store_type(backend, list(backend.run(units, at_once)))
        finally:
            for bucket in buckets.values():
                bucket.release()

    def rebatch(self, gather: Gather[T, U], merge: Merge[U, V], consume: bool = False) -> "LocalStore[V]":
        self._check_disk()
        backend = self.backend
        steps = (merge, lambda item: (backend.budget.keep(item),))
        with closing(self._run(consume)) as items:
            return backend.store_type(backend, list(backend.run(_apply(steps, (parts,)) for parts in gather(items))))

    def stream(self) -> Iterator[T]:
        return self._run()

    def release(self) -> None:
        if isinstance(self.root, list) and not self.steps:
            for slot in self.root:
                slot.release()

    def _run(self, consume: bool = False) -> Generator[T, None, None]:
        root, backend = self.root, self.backend
        if isinstance(root, list):
            units = (_apply(self.steps, _fetch(slot.take if consume else slot.get)) for slot in root)
            yield from backend.run(units, 1 if len(root) == 1 or not self.steps else None)
        elif len(root.pieces) >= backend.threads:
            yield from backend.run(_apply(self.steps, _batches(piece)) for piece in root.pieces)
        else:  # too few pieces to occupy the threads, as with one gzip file: share out their batches
            with closing(backend.run(map(_batches, root.pieces), len(root.pieces))) as batches:
                yield from backend.run(_apply(self.steps, (batch,)) for batch in batches)

    def _check_disk(self) -> None:
        """Refuse to cache an input that memory and disk cannot hold, judging by a few batches spread over it."""
        root, budget = self.root, self.backend.budget
        room = budget.capacity - budget.used
        if isinstance(root, list) or root.rows * root.columns * AMPLE_CELL_BYTES < room + budget.scratch.free_space():
            return
        rows = size = 0
        for piece in root.pieces[:: len(root.pieces) // 4 or 1]:
            for batch in _batches(piece):
                rows += batch.table.num_rows
                size += sum(len(pack(item)) for item in _apply(self.steps, (batch,)))
                break
        budget.scratch.require(size * root.rows // max(rows, 1) - room)


class LocalBackend(Backend):
    name = "local"
    store_type: ClassVar[type[LocalStore[Any]]] = LocalStore  # of every store that this backend makes

    def __init__(self, threads: int | None = None, memory: int | str | None = None, spill: Path | None = None) -> None:
        self.threads = threads or usable_cores()
        self.memory = memory_budget(memory)
        self.notes, self.spill = [], spill
        self._reserved, self._has_spilled = 0, False
        self._working = min(self.threads * WORK_PER_THREAD, self.memory * 2 // 5)
        self._blas = BlasThreads(self.threads)
        with ExitStack() as stack:
            scratch = stack.enter_context(closing(Scratch(None if spill is None else Path(spill))))
            stack.enter_context(tuned_process(self.threads))
            stack.enter_context(self._blas.managed())
            self.budget = stack.enter_context(closing(Budget(self.memory - self._working, scratch)))
            self._pool = stack.enter_context(closing(Pool(self.threads)))
            self._resources = stack.pop_all()

    def read(self, source: "Source", columns: Sequence[str]) -> Store["RawBatch"]:
        return self.store_type(self, Input(source.pieces(columns), source.estimated_rows or 0, len(columns)))

    def store(self, items: Iterable[T]) -> Store[T]:
        return self.store_type(self, [self.budget.keep(item) for item in items])

    def run(self, units: Iterable[Iterator[T]], ahead: int | None = None) -> Generator[T, None, None]:
        """One pass: the results of lazy units, in order."""
        with self._blas.single():
            yield from self._pool.chain(units, ahead)
        if not self._has_spilled and (scratch := self.budget.scratch).written:
            self._has_spilled = True
            if scratch.is_memory():
                self.notes.append(f"Blocks spilled to {scratch.parent}, which is itself memory. Set `spill` to a disk.")

    @contextmanager
    def meanwhile(self, errand: Callable[[], object]) -> Iterator[None]:
        with self._blas.single(), self._pool.beside(errand):
            yield

    def spare_memory(self) -> int:
        return max(self.memory - self._reserved - self.budget.used, self._working)

    def reserve(self, size: int) -> None:
        grows, self._reserved = size - self._reserved, size
        self.budget.resize(self.memory - self._working - size)
        if grows > LARGE_MATRIX:  # it gets pages of its own, so the heap's free ones would only add to the peak
            return_free_memory()

    def details(self) -> dict[str, Any]:
        return {"threads": self.threads, "memory": self.memory, "spilled_bytes": self.budget.scratch.written}

    def close(self) -> None:
        self._resources.close()
