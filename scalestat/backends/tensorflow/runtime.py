"""Starting TensorFlow quietly, and finding its devices."""

import gc
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from scalestat.backends.native import environment
from scalestat.errors import ResourceError, SpecError, listing

MAX_CPU_DEVICES = 64
CUDA_ADVICE = 'run `pip install "tensorflow[and-cuda]"` (Linux only)'
RESIDENT_SHARE = 0.6  # of a GPU's memory; the rest is for the temporaries of a pass


@dataclass(frozen=True)
class Device:
    name: str  # such as GPU:0
    room: int | None = None  # bytes for blocks that stay; a CPU draws on the host's budget instead

    @property
    def is_cpu(self) -> bool:
        return self.name.startswith("CPU")


def device_names(written: Sequence[str] | None) -> list[str]:
    names = []
    for text in written or ():
        if not (found := re.fullmatch(r"/?(?:DEVICE:)?([CG]PU):(\d{1,4})", text.strip().upper())):
            raise SpecError(f"`tensorflow.devices` has {text!r}, which names no device. Write `GPU:0` or `CPU:0`.")
        if found[1] == "CPU" and int(found[2]) >= MAX_CPU_DEVICES:
            raise SpecError(f"`tensorflow.devices` has {text!r}, but the last CPU device is CPU:{MAX_CPU_DEVICES - 1}.")
        names.append(f"{found[1]}:{int(found[2])}")
    if len(set(names)) < len(names):
        raise SpecError("`tensorflow.devices` names a device twice. Name each once.")
    return names


@contextmanager
def _quiet() -> Iterator[None]:
    """The native libraries write to the descriptor before they read any setting. A user's own log level wins."""
    if "TF_CPP_MIN_LOG_LEVEL" in os.environ:
        yield
        return
    with ExitStack() as stack:
        stack.enter_context(environment(TF_CPP_MIN_LOG_LEVEL="3"))
        with suppress(OSError):
            stack.callback(os.close, saved := os.dup(2))
            stack.callback(os.dup2, saved, 2)
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), 2)
        yield
        logging.getLogger("tensorflow").setLevel(logging.ERROR)


def _import() -> Any:
    with ExitStack() as stack:
        if gc.isenabled():  # the import makes millions of objects and frees next to none
            gc.disable()
            stack.callback(gc.enable)
        if not {"keras", "tensorflow"} & sys.modules.keys():
            # TensorFlow would load Keras only if it can. That takes seconds, and only mini-batch solvers need it.
            sys.modules["keras"] = None  # type: ignore[assignment]
            stack.callback(sys.modules.pop, "keras")
        try:
            import tensorflow
        except ImportError as problem:
            raise ResourceError(
                f"TensorFlow could not be loaded ({problem}). Install it again, or use `backend: local`."
            ) from problem
    return tensorflow


def sees_gpu() -> bool:
    """Among the devices that the calling program left visible. Asking does not start them."""
    with _quiet():
        with suppress(ResourceError):
            return bool(_import().config.get_visible_devices("GPU"))
        return False


def _configure(tf: Any, cpus: int, threads: int) -> bool:
    """False if this process has used TensorFlow already, with other settings: they can be made only once."""
    try:
        tf.config.threading.set_intra_op_parallelism_threads(threads)
        if cpus > 1:
            logical = [tf.config.LogicalDeviceConfiguration() for _ in range(cpus)]
            tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], logical)
        for gpu in tf.config.get_visible_devices("GPU"):
            with suppress(ValueError):  # the user has split it into logical devices
                tf.config.experimental.set_memory_growth(gpu, True)
    except RuntimeError:
        pass
    return tf.config.threading.get_intra_op_parallelism_threads() == threads


def _gpu_rooms() -> dict[str, int]:
    from tensorflow.python.client.device_lib import list_local_devices
    from tensorflow.python.eager.context import context

    devices = list_local_devices(context().config)  # left to itself, it would claim the hidden GPUs too
    return {device.name.removeprefix("/device:"): int(RESIDENT_SHARE * device.memory_limit) for device in devices}


def start(wanted: list[str], threads: int) -> tuple[list[Device], list[str]]:
    """The devices to use, and notes for the user."""
    notes = []
    with _quiet():
        tf = _import()
        cpus = max((int(name[4:]) + 1 for name in wanted if name.startswith("CPU")), default=1)
        if not _configure(tf, cpus, threads):
            notes.append("TensorFlow was already running in this process, so it kept its own number of threads.")
        tf.config.experimental.enable_tensor_float_32_execution(False)
        present = [device.name.removeprefix("/device:") for device in tf.config.list_logical_devices()]
        # A Mac's GPU, which a plugin may add, runs neither XLA nor float64.
        present = [name for name in present if name.startswith("CPU") or sys.platform != "darwin"]
        gpus = [name for name in present if name.startswith("GPU")]
        rooms = _gpu_rooms() if gpus else {}
    for name in wanted:
        if name not in present:
            advice = f"Check the driver and CUDA_VISIBLE_DEVICES, and {CUDA_ADVICE}."
            if name.startswith("CPU"):
                advice = "It was already running in this process, and makes CPU devices only as it starts."
            raise SpecError(f"`tensorflow.devices` has {name}, but TensorFlow sees only {listing(present)}. {advice}")
    if not wanted and not gpus:
        notes.append(
            "TensorFlow found no GPU and ran on the CPU, where `backend: local` is faster. "
            f"If there is a GPU, {CUDA_ADVICE}."
        )
    names = wanted or gpus or ["CPU:0"]
    return [Device(name, rooms.get(name) if name in gpus else None) for name in names], notes


def import_keras() -> Any:
    with _quiet(), environment(KERAS_BACKEND="tensorflow"):
        import keras
    if keras.backend.backend() != "tensorflow":
        raise SpecError(
            f"Mini-batch solvers need Keras on TensorFlow, but this process has it on {keras.backend.backend()}. "
            "Run scalestat in a process of its own, or use `solver.method: newton`."
        )
    return keras


@contextmanager
def device_errors() -> Iterator[None]:
    import tensorflow as tf

    try:
        yield
    except tf.errors.OpError as problem:
        text = problem.message.lower()
        if not isinstance(problem, tf.errors.ResourceExhaustedError) and not any(
            sign in text for sign in ("out of memory", "out_of_memory", "dst tensor is not initialized")
        ):
            raise
        raise ResourceError(
            "A TensorFlow device ran out of memory. Lower `block_rows`, set `precision: float32`, stop other programs "
            "that use the device, or use `backend: local`."
        ) from problem
