"""Items kept in memory up to a budget, and on disk past it."""

import itertools
import os
import threading
import weakref
from collections import Counter
from contextlib import suppress
from typing import Any

from scalestat.backends.packing import allocations, packed_parts, unpack, unpack_all
from scalestat.backends.scratch import Scratch


class Budget:
    """Counts the bytes that caches hold. An array that several items share counts once."""

    def __init__(self, capacity: int, scratch: Scratch) -> None:
        self.capacity = capacity
        self.scratch = scratch
        self.used = 0
        self._holders: Counter[int] = Counter()
        self._slots: weakref.WeakValueDictionary[int, Slot] = weakref.WeakValueDictionary()
        self._numbers = itertools.count()
        self._lock = threading.RLock()  # the garbage collector may release a slot at any point

    def charge(self, sizes: dict[int, int]) -> bool:
        """Count these allocations, if they fit."""
        with self._lock:
            new = sum(size for owner, size in sizes.items() if owner not in self._holders)
            if new and self.used + new > self.capacity:
                return False
            self._holders.update(sizes.keys())
            self.used += new
            return True

    def refund(self, sizes: dict[int, int]) -> None:
        with self._lock:
            for owner, size in sizes.items():
                self._holders[owner] -= 1
                if not self._holders[owner]:
                    del self._holders[owner]
                    self.used -= size

    def keep(self, item: Any) -> "Slot":
        slot = Slot(self, item)
        with self._lock:
            self._slots[next(self._numbers)] = slot
        return slot

    def resize(self, capacity: int) -> None:
        """Spill the newest items until the rest fit."""
        self.capacity = max(capacity, 0)
        for slot in reversed(list(self._slots.values())):
            if self.used <= self.capacity:
                break
            slot.spill()

    def close(self) -> None:
        for slot in list(self._slots.values()):
            slot.release()


def _delete(path: str | None) -> None:
    if path is not None:
        with suppress(OSError):
            os.unlink(path)


class Slot:
    """One cached item. Spilled, it has a file of its own, which the system frees when its last array has gone."""

    # Without a `__dict__`, sizing a pass's results does not walk on to the budget and all that it holds.
    __slots__ = ("__weakref__", "_budget", "_held", "_path", "_sizes")

    def __init__(self, budget: Budget, item: Any) -> None:
        self._budget = budget
        self._held: tuple[Any] | None = (item,)
        self._path: str | None = None
        self._sizes: dict[int, int] = {}
        if budget.charge(sizes := allocations(item)):
            self._sizes = sizes
        else:
            self.spill()

    def get(self) -> Any:
        if held := self._held:
            return held[0]
        if self._path is None:
            raise RuntimeError("a store was used after it was released or consumed")
        return unpack(self._budget.scratch.mapped(self._path))

    def take(self) -> Any:
        item = self.get()
        self.release()
        return item

    def spill(self) -> None:
        if self._held:
            self._path = self._budget.scratch.new_file()
            self._budget.scratch.append(self._path, packed_parts(self._held[0]))
            self._forget()

    def release(self) -> None:
        self._forget()
        _delete(self._path)
        self._path = None

    def _forget(self) -> None:
        sizes, self._sizes = self._sizes, {}
        self._budget.refund(sizes)
        self._held = None

    def __del__(self) -> None:
        self.release()


class Bucket:
    """Packed pieces in the order given: in memory while they fit, and from then on in one file."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._held: list[bytes] = []
        self._path: str | None = None
        self.size = 0

    def append(self, piece: bytes) -> None:
        self.size += len(piece)
        if self._path is None and self._budget.charge({id(piece): len(piece)}):
            self._held.append(piece)
            return
        self._path = self._path or self._budget.scratch.new_file()
        self._budget.scratch.append(self._path, [piece])

    def take(self) -> list[Any]:
        stored = [*self._held, *([self._budget.scratch.mapped(self._path)] if self._path else [])]
        self.release()
        return [piece for data in stored for piece in unpack_all(data)]

    def release(self) -> None:
        self._budget.refund({id(piece): len(piece) for piece in self._held})
        _delete(self._path)
        self._held, self._path = [], None
