"""What executors do with one partition. A cached record is a packed (position, item) pair.

Positions give the order of the input, which Spark's partitions need not follow.
"""

import gc
import itertools
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from scalestat.backends.native import keep_freed_memory
from scalestat.backends.packing import pack, unpack, unpack_all
from scalestat.backends.spark import records
from scalestat.backends.spark.failures import sealed
from scalestat.backends.spark.records import Keyed, Row
from scalestat.errors import ResourceError

Batches = Iterator[pa.RecordBatch]
Positioned = Iterator[tuple[tuple[int, ...], Any]]
Load = Callable[[int, Batches], Positioned]
Job = Callable[[int, Batches], Keyed]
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


def _checked(batches: Batches, index: int) -> Batches:
    for batch in batches:
        if "target" in batch.schema.names and set(batch.column("target").to_pylist()) - {index}:
            raise ResourceError("This Spark hashes rows to partitions in a way of its own. Set `spark.partitions: 1`.")
        yield batch


def run(token: str, task: bytes, index: int, batches: Batches) -> Batches:
    global _frozen_modules
    try:
        yield from records.encoded(pickle.loads(task)(index, _checked(batches, index)), index)
    except Exception as error:
        raise sealed(error, token) from None
    for _ in batches:  # Spark reuses only a worker that has read all of its input
        pass
    if len(sys.modules) != _frozen_modules:
        # Spark collects garbage after every task, and walking the libraries' objects would take longer than most.
        _frozen_modules = len(sys.modules)
        gc.collect()
        gc.freeze()


def sent(job: Job, index: int, batches: Batches) -> Iterator[Row]:
    return records.rows_of(job(index, batches))


def kept(job: Job, folder: str | None, index: int, batches: Batches) -> Iterator[Row]:
    return records.kept_rows(job(index, batches), folder, index)


def load_cached(_: int, batches: Batches) -> Positioned:
    return map(unpack, records.decoded(batches))


def load_listed(shares: Sequence[Sequence[tuple[int, Any]]], index: int, _: Batches) -> Positioned:
    """From rows that came with the task: the kind and the data of each, by partition."""
    return map(unpack, records.assembled(shares[index]))


def _through(step: Step, pairs: Positioned) -> Positioned:
    return ((position, result) for position, item in pairs for result in step(item))


def apply(load: Load, steps: Sequence[Step], index: int, batches: Batches) -> Positioned:
    pairs = load(index, batches)
    for step in steps:
        pairs = _through(step, pairs)
    return pairs


def numbered(load: Load, index: int, batches: Batches) -> Keyed:
    return enumerate(map(pack, load(index, batches)))


def deal(load: Load, split: Step, index: int, batches: Batches) -> Keyed:
    """Pieces keyed by bucket, and joined, since Spark pays for each record."""
    held: dict[int, list[bytes]] = defaultdict(list)

    def flush() -> Keyed:
        for number in sorted(held):
            yield int(number), b"".join(held.pop(number))

    size, sequence = 0, itertools.count()
    for position, item in load(index, batches):
        for number, piece in split(item):
            held[number].append(pack((int(number), (position, index, next(sequence)), piece)))
            size += len(held[number][-1])
        if size > DEALT_BYTES:
            yield from flush()
            size = 0
    yield from flush()


def _merged(merge: Step, dealt: Iterable[Any]) -> Positioned:
    pieces = (piece for record in dealt for piece in unpack_all(record))
    for number, bucket in itertools.groupby(pieces, lambda piece: piece[0]):
        for item in merge([piece for _, _, piece in sorted(bucket, key=lambda piece: piece[1])]):
            yield (number,), item


def load_merged(merge: Step, _: int, batches: Batches) -> Positioned:
    """From dealt pieces that arrive bucket by bucket."""
    return _merged(merge, records.decoded(batches))


def load_regrouped(load: Load, split: Step, merge: Step, index: int, batches: Batches) -> Positioned:
    """A whole shuffle within one partition."""
    pairs = sorted(deal(load, split, index, batches), key=lambda pair: pair[0])
    return _merged(merge, (record for _, record in pairs))
