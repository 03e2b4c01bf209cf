"""Which backend a spec gets. Only the chosen one is imported."""

import ctypes
import importlib.util
import os
import sys
from pathlib import Path

from scalestat.backends.address_space import LEAST, address_limit, heed_limit
from scalestat.backends.base import Backend, is_spark_frame
from scalestat.errors import ResourceError, SpecError
from scalestat.spec.schema import Spec

PACKAGES = {"tensorflow": "tensorflow", "spark": "pyspark"}


def has_gpu() -> bool:
    """Ask the CUDA driver, which honours CUDA_VISIBLE_DEVICES. Importing TensorFlow to ask would take seconds."""
    if sys.platform != "linux" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int(0)
    return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0


def is_installed(backend: str) -> bool:
    package = PACKAGES.get(backend)
    return package is None or sys.modules.get(package) is not None or importlib.util.find_spec(package) is not None


def tensorflow_has_gpu() -> bool:
    """A driver is not enough: TensorFlow may lack its CUDA libraries, or the caller may have hidden the GPU."""
    if not is_installed("tensorflow") or (address_limit() or sys.maxsize) < LEAST["tensorflow"]:
        return False
    from scalestat.backends.tensorflow.runtime import sees_gpu

    return sees_gpu()


def backend_name(spec: Spec, frame: object | None = None) -> str:
    """Resolve `auto`, without starting anything."""
    if is_spark_frame(frame) and spec.backend not in ("auto", "spark"):
        raise SpecError(
            f"A Spark frame cannot be fitted on the {spec.backend} backend. Use `spark`, or pass its toArrow()."
        )
    if spec.backend != "auto":
        return spec.backend
    mini_batch = any(model.solver.mini_batch for model in spec.models.values())
    if is_spark_frame(frame) or spec.data.table or (spec.spark and spec.spark.master):
        if mini_batch:
            raise SpecError("Mini-batch solvers run on TensorFlow only, and this spec needs Spark. Use `newton`.")
        return "spark"
    return "tensorflow" if mini_batch or (has_gpu() and tensorflow_has_gpu()) else "local"


def open_backend(spec: Spec, base: Path, frame: object | None = None) -> Backend:
    name = backend_name(spec, frame)
    if not is_installed(name):
        where = " (it has no build for Intel Macs)" if name == "tensorflow" and sys.platform == "darwin" else ""
        raise ResourceError(
            f"This spec needs the {name} backend, which is not installed. Run `pip install {PACKAGES[name]}`{where}, "
            "or use `backend: local`, with the default solver."
        )
    heed_limit(name)
    backend: Backend
    if name == "spark":
        from scalestat.backends.spark.backend import SparkBackend

        backend = SparkBackend(spec, base)
    elif name == "tensorflow":
        from scalestat.backends.tensorflow.backend import TensorFlowBackend

        backend = TensorFlowBackend(spec, base)
    else:
        from scalestat.backends.local.backend import LocalBackend
        from scalestat.backends.scratch import spill_folder

        backend = LocalBackend(spec.threads, spec.memory, spill_folder(spec, base))
        if spec.backend == "auto" and has_gpu():
            backend.notes.append(
                "There is a GPU that TensorFlow cannot use, so the run was on the local backend. To use it, run "
                '`pip install "tensorflow[and-cuda]"` and leave it visible.'
            )
    for other, settings in (("tensorflow", spec.tensorflow), ("spark", spec.spark)):
        if other != name and settings and settings.model_dump(exclude_defaults=True):
            backend.notes.append(f"The `{other}` settings were not used, because the run was on the {name} backend.")
    return backend
