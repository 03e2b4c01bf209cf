"""Spark frames that are yet to be run, and the routing of their records to partitions."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from scalestat.backends.spark.records import SUMMARY, Summary

MASK = 2**32 - 1


@dataclass(frozen=True, eq=False)
class Plan:
    frame: Any
    partitions: int | None  # None where Spark chooses
    is_foreign: bool = False  # it runs a query or a reader of Spark's, which wants the session's own optimiser
    depth: int = 0  # the kept frames that it derives from, one after another
    summaries: Sequence[Summary] = ()  # of the partitions, if it is kept

    @property
    def key_range(self) -> tuple[int, int]:
        keys = [key for summary in self.summaries for key in summary.keys or ()]
        return min(keys, default=0), max(keys, default=0)


def _rotated(value: int, bits: int) -> int:
    value &= MASK
    return (value << bits | value >> 32 - bits) & MASK


def spark_hash(number: int) -> int:
    """Spark's `hash` of an int: Murmur3 with the seed 42. Bucketed tables depend on it, so it does not change."""
    state = (_rotated(42 ^ _rotated(number * 0xCC9E2D51, 15) * 0x1B873593, 13) * 5 + 0xE6546B64) & MASK ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> shift) * factor & MASK
    return state - (state >> 31 << 32)


@functools.cache
def _addresses(partitions: int) -> list[int]:
    """For each partition, a number that Spark sends to it. Its own ranges come from a sample, which varies."""
    found: dict[int, int] = {}
    numbers = itertools.count()
    while len(found) < partitions:
        number = next(numbers)
        found.setdefault(spark_hash(number) % partitions, number)
    return [found[partition] for partition in range(partitions)]


def _looked_up(values: Sequence[int], place: str) -> str:
    return f"element_at(array({', '.join(map(str, values))}), cast({place} as int) + 1)"


def routed(plan: Plan, keys: tuple[int, int], partitions: int, key: str = "key") -> Plan:
    """Equal runs of the keys from the least to the greatest, one in each partition, in order of key and then place."""
    low, high = keys
    target = (
        f"least({partitions - 1}, cast((cast({key} as double) - {low}D) * {partitions} / {high - low + 1}D as int))"
    )
    frame = plan.frame.where(f"kind != {SUMMARY}")
    columns = [f"{key} as rank", "place", "kind", "data", f"{target} as target"]
    frame = frame.selectExpr(*columns, f"{_looked_up(_addresses(partitions), target)} as address")
    frame = frame.repartition(partitions, "address").sortWithinPartitions("rank", "place")
    return replace(plan, frame=frame, partitions=partitions, summaries=())


def spread(plan: Plan, partitions: int) -> Plan:
    """The records of a kept plan, whose keys count from 0 in each partition, evenly and in their order."""
    counts = [0] * (plan.partitions or 1)
    for summary in plan.summaries:
        counts[summary.partition] = summary.records
    before = _looked_up([0, *itertools.accumulate(counts)], "shiftright(place, 32)")
    return routed(plan, (0, max(sum(counts) - 1, 0)), partitions, f"({before} + key)")
