"""A store whose items are the records of a Spark frame."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from scalestat.backends.packing import unpack
from scalestat.backends.spark import sums, tasks
from scalestat.backends.spark.plans import Plan, routed, spread
from scalestat.engine.host import HostStore
from scalestat.engine.store import Merge, Split, T, U, V

if TYPE_CHECKING:
    from scalestat.backends.spark.backend import SparkBackend

REDUCER_BYTES = 256 << 20  # of the reserve, which covers several copies of a matrix
MOST_SUMS = 32  # that the driver receives in a pass, however many partitions there are
DIRECT_BYTES = 16 << 20  # of all partitions' sums, up to which the driver adds them itself
NOT_KEPT = (
    "This Spark refuses to cache, so every pass read and prepared the rows again. On compute that allows `persist` the "
    "fit is many times as fast."
)


@dataclass(frozen=True)
class SparkStore(HostStore[T]):
    backend: "SparkBackend"
    plan: Plan
    wanted: int  # the partitions that the data's size calls for; an input that cannot be split has fewer
    load: tasks.Load = tasks.load_cached
    steps: tuple[tasks.Step, ...] = ()
    is_input: bool = False

    @property
    def _items(self) -> tasks.Load:
        return partial(tasks.apply, self.load, self.steps)

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> "SparkStore[U]":
        return replace(self, steps=(*self.steps, function))  # type: ignore[return-value]

    def _kept(self, plan: Plan, load: tasks.Load) -> "SparkStore[Any]":
        kept = self.backend.cluster.keep(plan, partial(tasks.numbered, load))
        if not self.backend.cluster.can_keep:
            self.backend.note(NOT_KEPT)
        return SparkStore(self.backend, kept, self.wanted)

    def _is_uneven(self) -> bool:
        counts = [summary.records for summary in self.plan.summaries]
        filled = sum(count > 0 for count in counts)
        return len(counts) > 2 * self.wanted + 1 or filled <= self.wanted / 2 and sum(counts) > filled

    def cache(self, consume: bool = False) -> "SparkStore[T]":
        cluster = self.backend.cluster
        with cluster.guarded():
            cached = self._kept(self.plan, self._items)
            if self.is_input and cached._is_uneven():
                uneven = cached.plan
                try:
                    cached = self._kept(spread(uneven, self.wanted), tasks.load_cached)
                finally:
                    cluster.release(uneven)
        if consume:
            cluster.release(self.plan)
        return cached

    def total(self) -> Any:
        backend, cluster, partitions = self.backend, self.backend.cluster, self.plan.partitions
        stripe_reducers = backend.reserved // REDUCER_BYTES  # the reserve is the only hint of a large total
        with cluster.guarded():
            is_small = partitions == 1 or not backend.has_large_sums
            if partitions and partitions <= MOST_SUMS and is_small and stripe_reducers < 2:
                most_bytes = DIRECT_BYTES / partitions if partitions > 1 else math.inf
                found = cluster.collect(cluster.mapped(self.plan, partial(sums.add_up, self._items, most_bytes)))
                if sums.TOO_LARGE not in found:
                    return sums.assemble(found)
                backend.has_large_sums = True
            partitions = partitions or self.wanted
            reducers = max(min(math.isqrt(partitions), MOST_SUMS), stripe_reducers)
            sent = cluster.mapped(self.plan, partial(sums.send_sum, self._items, partitions, reducers))
            added = cluster.mapped(routed(sent, (0, reducers - 1), reducers), sums.add_sums)
            return sums.assemble(cluster.stream(added) if stripe_reducers > 1 else cluster.collect(added))

    def shuffle(self, split: Split[T, U], merge: Merge[U, V], consume: bool = False) -> "SparkStore[V]":
        cluster, deal = self.backend.cluster, partial(tasks.deal, self._items, split)
        merging = partial(tasks.load_merged, merge)
        with cluster.guarded():
            if self.plan.partitions == self.wanted == 1 and self.backend.is_small:
                merged = self._kept(self.plan, partial(tasks.load_regrouped, self._items, split, merge))
            else:
                dealt = cluster.keep(self.plan, deal)  # until all keys are known, and can be cut into runs
                if consume:
                    cluster.release(self.plan)
                try:
                    merged = self._kept(routed(dealt, dealt.key_range, self.wanted), merging)
                finally:
                    cluster.release(dealt)
        if consume:
            cluster.release(self.plan)
        return merged

    def stream(self) -> Iterator[T]:
        cluster, plan = self.backend.cluster, self.plan
        if self.steps or not plan.summaries:
            with cluster.guarded():
                plan = cluster.mapped(plan, partial(tasks.numbered, self._items))
        return (unpack(record)[1] for record in cluster.stream(plan))

    def release(self) -> None:
        if not self.steps:
            self.backend.cluster.release(self.plan)
