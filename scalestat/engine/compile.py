"""Numba kernels that compile on first use, are cached on disk and run without the GIL."""

import functools
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scalestat.engine import lanes, prefetch
from scalestat.progress import log

KNOWN_NUMBA = (0, 68)  # whose cache `_quick_to_load` was tested against; others load the usual way
_lock = threading.Lock()
loading = threading.Event()  # while it is set, a kernel would have to wait for Numba
# Loading Numba takes as long as interpreting about this many array elements.
_interpreter_allowance = [400_000]


@functools.cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                log.info("Compiling kernels for this machine: a few seconds, on first use only")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())
    lanes.teach_numba()
    prefetch.teach_numba()
    _interpreter_allowance[0] = 0
    return numba


def _private_folder() -> str:
    """A cache for read-only installations with no home. Cached code is executed, so nobody else may write to it."""
    if sys.platform == "win32":  # it has no user ids to check the folder by
        raise PermissionError("no private folder")
    folder = Path(tempfile.gettempdir()) / f"scalestat-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


def _quick_to_load(dispatcher: Any) -> Any:
    """Before it reads its cache, Numba imports all that it could compile: half a second, and to no use."""
    if _numba().version_info.short != KNOWN_NUMBA:
        return dispatcher
    from numba.core.runtime import rtsys

    cache = dispatcher._cache

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load
    dispatcher._compilation_chain_init_hook = lambda: None  # it reads every package's metadata, to find extensions
    return dispatcher


def _compile(function: Callable[..., Any], reorder: bool) -> Any:
    numba = _numba()
    liberties = {"contract", "reassoc", "nsz"} if reorder else {"contract"}
    jit = functools.partial(numba.njit, nogil=True, error_model="numpy", fastmath=liberties)
    try:
        return _quick_to_load(jit(cache=True)(function))
    except RuntimeError:  # nowhere to cache
        try:
            numba.config.CACHE_DIR = _private_folder()
            return _quick_to_load(jit(cache=True)(function))
        except (RuntimeError, OSError):
            return jit()(function)


def kernel(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile `function` when it is first called. Kernels cannot call one another."""
    compiled: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not compiled:
            with _lock:
                if not compiled:
                    compiled.append(_compile(function, reorder))
        return compiled[0](*arguments)

    return call


def ordered_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that adds and subtracts in the order written, for formulas arranged to avoid cancellation."""
    return kernel(function, reorder=False)


def integer_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose result is exact, so that small runs may interpret it and never load Numba."""
    compiled = kernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _interpreter_allowance[0] > 0:
            _interpreter_allowance[0] -= sum(getattr(argument, "size", 0) for argument in arguments)
        return (function if _interpreter_allowance[0] > 0 and not loading.is_set() else compiled)(*arguments)

    return call


@kernel
def _nothing(value: int) -> int:
    return value


def numba_is_ready() -> bool:
    """Whether a kernel could run now without paying for Numba, or waiting for it."""
    return bool(_numba.cache_info().currsize) and not loading.is_set()


def load_numba() -> None:
    """Pay now what the first kernel would."""
    loading.set()
    try:
        _nothing(0)
    finally:
        loading.clear()
