"""What executors do with one partition. A cached record is a packed (position, item) pair.

Positions give the order of the input, which Spark's partitions need not follow. For Spark to route records, a task
writes an 8-byte key before each.
"""

import gc
import itertools
import os
import pickle
import struct
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from scalestat.backends.native import keep_freed_memory
from scalestat.backends.packing import pack, unpack, unpack_all
from scalestat.backends.spark.failures import sealed

Positioned = Iterator[tuple[tuple[int, ...], Any]]
Load = Callable[[int, Iterator[bytes]], Positioned]
Step = Callable[[Any], Iterable[Any]]

DEALT_BYTES = 64 << 20

_frozen_modules = 0


def prepare_worker() -> None:
    """Spark starts a worker for each core, so each keeps to one thread."""
    os.environ.update(OPENBLAS_NUM_THREADS="1")
    threadpool_limits(1)
    keep_freed_memory(1)
    pa.set_memory_pool(pa.system_memory_pool())
    pa.set_cpu_count(1)


def run(token: str, job: Any, index: int, records: Iterator[bytes]) -> Iterator[bytes]:
    global _frozen_modules
    try:
        yield from pickle.loads(job if isinstance(job, bytes) else job.value)(index, records)
    except Exception as error:
        raise sealed(error, token) from None
    for _ in records:  # Spark reuses only a worker that has read all of its input
        pass
    if len(sys.modules) != _frozen_modules:
        # Spark collects garbage after every task, and walking the libraries' objects would take longer than most.
        _frozen_modules = len(sys.modules)
        gc.collect()
        gc.freeze()


def load_cached(_: int, records: Iterator[bytes]) -> Positioned:
    return map(unpack, records)


@dataclass(frozen=True)
class LoadEach:
    """For partitions that differ in form."""

    loads: list[Load]

    def __call__(self, index: int, records: Iterator[bytes]) -> Positioned:
        return self.loads[index](index, records)


def _through(step: Step, pairs: Positioned) -> Positioned:
    return ((position, result) for position, item in pairs for result in step(item))


def apply(load: Load, steps: Sequence[Step], index: int, records: Iterator[bytes]) -> Positioned:
    pairs = load(index, records)
    for step in steps:
        pairs = _through(step, pairs)
    return pairs


def keep(load: Load, index: int, records: Iterator[bytes]) -> Iterator[bytes]:
    return map(pack, load(index, records))


def key(number: int) -> bytes:
    return struct.pack("!q", number)


def numbered(load: Load, index: int, records: Iterator[bytes]) -> Iterator[bytes]:
    for number, record in enumerate(keep(load, index, records)):
        yield key(index << 32 | number)
        yield record


def deal(load: Load, split: Step, index: int, records: Iterator[bytes]) -> Iterator[bytes]:
    """Pieces keyed by bucket, and joined, since Spark pays for each record."""
    held: dict[int, list[bytes]] = defaultdict(list)

    def flush() -> Iterator[bytes]:
        for number in sorted(held):
            yield key(number)
            yield b"".join(held.pop(number))

    size, sequence = 0, itertools.count()
    for position, item in load(index, records):
        for number, piece in split(item):
            held[number].append(pack((int(number), (position, index, next(sequence)), piece)))
            size += len(held[number][-1])
        if size > DEALT_BYTES:
            yield from flush()
            size = 0
    yield from flush()


def load_merged(merge: Step, _: int, records: Iterator[bytes]) -> Positioned:
    """From dealt pieces that arrive bucket by bucket."""
    pieces = (piece for record in records for piece in unpack_all(record))
    for number, bucket in itertools.groupby(pieces, lambda piece: piece[0]):
        for item in merge([piece for _, _, piece in sorted(bucket, key=lambda piece: piece[1])]):
            yield (number,), item


def load_regrouped(load: Load, split: Step, merge: Step, index: int, records: Iterator[bytes]) -> Positioned:
    """A whole shuffle within one partition."""
    dealt = deal(load, split, index, records)
    pairs = sorted(zip(dealt, dealt, strict=True), key=lambda pair: pair[0])
    return load_merged(merge, index, (record for _, record in pairs))
