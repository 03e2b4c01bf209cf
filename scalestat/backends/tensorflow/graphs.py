"""Tasks as XLA graphs, one for each padded shape, and what their results become on the host."""

import math
import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from scalestat.backends.tensorflow.arrays import TENSORS, HostWork, Share, fold
from scalestat.backends.tensorflow.blocks import Packed, Shape
from scalestat.backends.tensorflow.listed import ListedRows
from scalestat.backends.tensorflow.rows import SMALL_ROWS, BitmapRows, TensorRows
from scalestat.backends.tensorflow.runtime import Device
from scalestat.engine import Array, Block, Task
from scalestat.engine.host import HostRows
from scalestat.engine.sums import Deferred, Running

CPU_CELLS, GPU_CELLS = 1 << 17, 1 << 24  # of one temporary, in a task that can be run on parts of a block


def rows_of(shape: Shape, buffers: tuple[Array, ...], exact: bool, on_cpu: bool) -> TensorRows:
    fields = shape.views(buffers, tf.reshape, tf.bitcast)
    dense, filled = fields.pop(":dense"), fields.pop(":size")
    indicators = {name[1:]: fields.pop(name) for name in list(fields) if name.startswith(":")}
    common = (dense, fields, filled, shape.width, dict(shape.counts), tf.float64 if exact else dense.dtype, on_cpu)
    if "bits" in indicators:
        return BitmapRows(*common, indicators["bits"], shape.rows <= SMALL_ROWS)
    return ListedRows(*common, **indicators)


def fields_of(record: Any) -> list[Any]:
    return [part for part in tf.nest.flatten(record) if part is not None]


def with_fields(record: Any, fields: Iterable[Any]) -> Any:
    given = iter(fields)
    return tf.nest.map_structure(lambda part: part if part is None else next(given), record)


def _in_parts(task: Task, rows: TensorRows, inputs: Any) -> Any:
    spread = getattr(task, "spread", 0)
    most = max((CPU_CELLS if rows.on_cpu else GPU_CELLS) // max(spread, 1), 256)
    if not spread or rows.size <= 8 * most:
        return task(TENSORS, rows, inputs)
    length = math.gcd(rows.size, 1 << most.bit_length() - 1)
    traced = tf.function(lambda start: task(TENSORS, rows.part(start, length), inputs), autograph=False)
    part = traced.get_concrete_function(tf.TensorSpec((), tf.int32))
    zeros = [tf.zeros(value.shape, value.dtype) for value in fields_of(part.structured_outputs)]

    def step(run: Array, total: list[Array]) -> list[Array]:
        return [*map(tf.add, total, fields_of(part(run * length)))]

    return with_fields(part.structured_outputs, fold((rows.filled + length - 1) // length, step, zeros))


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Traced here and now, for arguments shaped as these."""
    specs = tf.nest.map_structure(lambda value: tf.TensorSpec(value.shape, value.dtype), arguments)
    return tf.function(function, jit_compile=True, autograph=False).get_concrete_function(*specs)


class Graphs:
    def __init__(self, announce: Callable[[str], None]) -> None:
        self.announce = announce
        self._graphs: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._graphs)

    def _graph(self, key: Hashable, trace: Callable[[], Any]) -> Any:
        if key not in self._graphs:
            with self._lock:
                if key not in self._graphs:
                    self._graphs[key] = trace()
        return self._graphs[key]

    def run(self, task: Task, block: Block, packed: Packed, inputs: Any, device: Device) -> Any:
        shape, on_cpu, given = packed.shape, device.is_cpu, fields_of(inputs)

        def trace() -> tuple[Any, Any]:
            traced = []

            def function(buffers: tuple[Array, ...], fields: list[Array]) -> list[Any]:
                rows = rows_of(shape, buffers, getattr(task, "exact", True), on_cpu)
                traced.append(_in_parts(task, rows, with_fields(inputs, fields)))
                return [p.tensors if isinstance(p, Share | HostWork) else TENSORS.real(p) for p in fields_of(traced[0])]

            return compiled(function, packed.buffers, given), traced[0]

        def finish(part: Any, value: Any) -> Any:
            if isinstance(part, HostWork):
                self.announce(part.note)
                return part.finish(HostRows(block, compiled=False), *(one.numpy() for one in value))
            return _Pending(self, replace(part, tensors=value), device) if isinstance(part, Share) else value.numpy()

        graph, record = self._graph((task, shape, on_cpu, *(tuple(one.shape) for one in given)), trace)
        with tf.device(device.name):
            found = graph(packed.buffers, given)
        return with_fields(record, map(finish, fields_of(record), found))

    def add_share(self, total: Any, share: Share, device: Device) -> None:
        def trace() -> Any:
            def function(total: Any, *tensors: Array) -> None:
                total.assign(share.add(total.read_value(), *tensors))

            # XLA writes a variable in place, which it would not do with a tensor.
            return tf.function(function, jit_compile=True, autograph=False).get_concrete_function(total, *share.tensors)

        with tf.device(device.name):
            key = (share.add, share.width, device, *(tuple(one.shape) for one in share.tensors))
            self._graph(key, trace)(total, *share.tensors)


class WideTotal(Running):
    """One square accumulator on each device. Shares are added in block order, by all devices at once."""

    def __init__(self) -> None:
        self._totals: dict[Device, Any] = {}
        self._busy: dict[Device, Future[None]] = {}
        self._executor = ThreadPoolExecutor(64, thread_name_prefix="scalestat-total")

    def add(self, graphs: Graphs, share: Share, device: Device) -> None:
        if device in self._totals:
            self._busy[device].result()
        else:
            with tf.device(device.name):
                self._totals[device] = tf.Variable(tf.zeros((share.width, share.width), tf.float64), trainable=False)
        self._busy[device] = self._executor.submit(graphs.add_share, self._totals[device], share, device)

    def settled(self) -> np.ndarray:
        self._executor.shutdown()
        total = None
        for device, busy in self._busy.items():
            busy.result()
            with tf.device(device.name):
                part = self._totals.pop(device).value()
            total = part.numpy() if total is None else np.add(total, part, out=total)
        assert total is not None
        return total


@dataclass(frozen=True)
class _Pending(Deferred):
    graphs: Graphs
    share: Share
    device: Device
    keeps_running = True

    def add_to(self, total: Any) -> Any:
        total = total or WideTotal()
        total.add(self.graphs, self.share, self.device)
        return total
