"""Spark's long calls run on a thread of their own, so that a signal or a time limit can end the wait for them."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Overdue(Exception):
    """Nothing has run for longer than the limit."""


class Caller:
    """Not a ThreadPoolExecutor, whose threads are joined at exit: one of these may never get its answer."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="scalestat-spark", daemon=True).start()

    def _serve(self) -> None:
        while call := self._calls.get():
            try:
                call[1].set_result(call[0]())
            except BaseException as error:
                call[1].set_exception(error)
            del call

    def __call__(self, function: Callable[[], T], is_stuck: Callable[[], bool]) -> T:
        future, moving = Future[T](), time.monotonic()
        self._calls.put((function, future))
        while not wait([future], 1).done:
            if not is_stuck():
                moving = time.monotonic()
            elif time.monotonic() - moving > self._patience:
                raise Overdue
        return future.result()

    def close(self) -> None:
        self._calls.put(None)


def try_for(seconds: float, function: Callable[[], object]) -> None:
    """For tidying up. A lost cluster holds nothing, and this thread's own connection may have been cut short."""

    def attempt() -> None:
        with suppress(Exception):
            function()

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
