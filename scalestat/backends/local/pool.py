"""Lazy iterators advanced on threads, with their results in order."""

import itertools
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from scalestat.backends.packing import size_of

CHUNK_BYTES = 32 << 20
LEAST_BYTES = 4096  # what any result counts as, so that a chunk of small ones ends too


def _advance(unit: Iterator[Any], stop: threading.Event) -> tuple[deque[Any], Iterator[Any] | None]:
    """A bounded chunk of results, and the unit if it may have more. No thread ever waits for the consumer."""
    results: deque[Any] = deque()
    size = 0
    for result in unit:
        results.append(result)
        size += max(size_of(result), LEAST_BYTES)
        if size >= CHUNK_BYTES or stop.is_set():
            return results, unit
    return results, None


class Pool:
    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix="scalestat")
        self._running: set[threading.Event] = set()

    def chain(self, units: Iterable[Iterator[Any]], ahead: int | None = None) -> Iterator[Any]:
        """As itertools.chain, working on up to `ahead` units at once. The first error in order is raised."""
        if self._threads == 1 or ahead == 1:
            yield from itertools.chain.from_iterable(units)
            return
        units, ahead, stop = iter(units), ahead or 2 * self._threads, threading.Event()
        window: deque[Future[Any]] = deque()
        self._running.add(stop)
        try:
            first = list(itertools.islice(units, 2))
            if len(first) == 1:  # waking a thread takes longer than a pass over small data
                window.append(Future())
                window[0].set_result(_advance(first.pop(), stop))
            while first:
                window.append(self._executor.submit(_advance, first.pop(0), stop))
            while True:
                window.extend(
                    self._executor.submit(_advance, unit, stop) for unit in itertools.islice(units, ahead - len(window))
                )
                if not window:
                    return
                results, rest = window[0].result()
                window.popleft()
                if rest is not None:
                    window.appendleft(self._executor.submit(_advance, rest, stop))
                while results:
                    yield results.popleft()
        finally:
            stop.set()
            self._running.discard(stop)
            wait([future for future in window if not future.cancel()])

    @contextmanager
    def beside(self, errand: Callable[[], object]) -> Iterator[None]:
        """Give one thread to pure Python, which must yield the GIL promptly or the others would idle."""
        if self._threads == 1:
            yield
            return
        interval = sys.getswitchinterval()
        sys.setswitchinterval(1e-4)
        done = self._executor.submit(errand)
        try:
            yield
        finally:
            wait([done])
            sys.setswitchinterval(interval)

    def close(self) -> None:
        for stop in list(self._running):
            stop.set()
        self._executor.shutdown(cancel_futures=True)
