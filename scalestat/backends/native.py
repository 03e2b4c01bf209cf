"""Process-wide settings of the allocator and of other libraries' threads, held while a backend is open."""

import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from scalestat.backends.imports import defer_unused_imports

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
LOADS_BLAS = ("numpy", "scipy.linalg", "scipy.special")


@functools.cache
def _glibc(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _call_glibc(name: str, *arguments: int) -> None:
    if function := _glibc(name):
        function(*arguments)


def return_free_memory() -> None:
    _call_glibc("malloc_trim", 0)


@contextmanager
def environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def keep_freed_memory(threads: int) -> None:
    """Touching fresh pages costs more than the arithmetic done on them, so freed ones stay in a shared heap."""
    _call_glibc("mallopt", M_MMAP_THRESHOLD, 32 << 20)  # the most that glibc takes
    _call_glibc("mallopt", M_TRIM_THRESHOLD, 1 << 30)
    _call_glibc("mallopt", M_ARENA_MAX, max(1, threads // 4))


@contextmanager
def tuned_process(threads: int) -> Iterator[None]:
    """Arrow allocates from NumPy's heap, so that freed frames feed blocks; the readers keep to `threads`."""
    keep_freed_memory(threads)
    defer_unused_imports()
    with environment(ARROW_DEFAULT_MEMORY_POOL="system"):
        import pyarrow as pa

        pool, cores = pa.default_memory_pool(), pa.cpu_count()
        pa.set_memory_pool(pa.system_memory_pool())
        pa.set_cpu_count(threads)
        try:
            yield
        finally:
            pa.set_memory_pool(pool)
            pa.set_cpu_count(cores)
            _call_glibc("mallopt", M_TRIM_THRESHOLD, 64 << 20)


@functools.lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> list[Any]:
    """The search costs a good part of a small fit, and finds nothing new until more `modules` have been imported."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class BlasThreads:
    """One BLAS thread during a pass, whose own threads fill the cores; all of them for the solver in between."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._passes = 0
        self._loaded: list[bool] = []
        self._libraries: dict[str, tuple[Any, int]] = {}  # by path: the controller, and its count before

    @contextmanager
    def managed(self) -> Iterator[None]:
        with environment(OPENBLAS_NUM_THREADS=str(self._threads)):
            self._apply()
            try:
                yield
            finally:
                self._threads = 0
                for library, before in self._libraries.values():
                    library.set_num_threads(before)

    @contextmanager
    def single(self) -> Iterator[None]:
        """Only the outermost pass looks for libraries: doing so while a thread loads one can deadlock."""
        self._passes += 1
        if self._passes == 1:
            self._apply()
        try:
            yield
        finally:
            self._passes -= 1
            if not self._passes:
                self._apply()

    def _apply(self) -> None:
        if not self._threads:  # a stream that outlived its backend
            return
        count = 1 if self._passes else self._threads
        os.environ["OPENBLAS_NUM_THREADS"] = str(count)  # SciPy brings its own BLAS, which may load at any time
        loaded = [name in sys.modules for name in LOADS_BLAS]
        if loaded != self._loaded:
            before = next((count for _, count in self._libraries.values()), 0)  # a late one starts at our count
            self._loaded = loaded
            for library in _blas_libraries(len(sys.modules)):
                self._libraries.setdefault(library.filepath, (library, before or library.num_threads))
        for library, _ in self._libraries.values():
            library.set_num_threads(count)
