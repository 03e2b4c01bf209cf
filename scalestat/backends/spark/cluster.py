"""A running session, ours or the caller's, and Python functions over the partitions of its frames."""

import itertools
import logging
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from pyspark import StorageLevel, cloudpickle
from pyspark.errors import PySparkException
from pyspark.sql import types

from scalestat.backends.packing import unpack
from scalestat.backends.scratch import Scratch
from scalestat.backends.spark import failures, launch, records, shipping, tasks
from scalestat.backends.spark.plans import Plan
from scalestat.backends.spark.sessions import STOP_IT, linked
from scalestat.backends.spark.settings import PLAIN_PLANS, TUNING, Settings
from scalestat.backends.spark.waiting import Caller, Overdue, try_for
from scalestat.errors import ResourceError, SpecError
from scalestat.spec.schema import Spark

T = TypeVar("T")
PATIENCE_KEY, PATIENCE = "spark.scalestat.waitSeconds", 180
DEEPEST = 24  # every task carries the plans of all the frames that its own derives from
CHATTY_LOGGERS = ("py4j", "DataFrameQueryContextLogger", "SQLQueryContextLogger")
_TYPES = (types.LongType(), types.LongType(), types.ByteType(), types.BinaryType())
SCHEMA = types.StructType(list(map(types.StructField, records.SCHEMA.names, _TYPES)))


def _is_not_py4j(record: logging.LogRecord) -> bool:
    return "py4j" not in record.pathname


@contextmanager
def _quiet_python() -> Iterator[None]:
    """Py4J and PySpark log the errors that they raise, Py4J in part to the root logger."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, CHATTY_LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        logging.root.addFilter(_is_not_py4j)
        stack.callback(logging.root.removeFilter, _is_not_py4j)
        yield


class Cluster:
    def __init__(self, spec: Spark, frame: Any, threads: int, memory: int, size: int | None, scratch: Scratch) -> None:
        """`frame` is the caller's, or None. `size` is the input's in bytes, or None if Spark will read it."""
        self.conf, self.scratch = dict(spec.conf), scratch
        self._token = "scalestat_" + secrets.token_hex(12)
        self._numbers = itertools.count()
        self._views: list[str] = []
        self._kept: dict[Plan, tuple[str | None, Any]] = {}  # the folder of each, and its checkpoint
        self.can_keep, self.is_abandoned = True, False
        self.passes = self.bytes_sent = self.bytes_received = self.most_cached = 0
        patience = self.conf.pop(PATIENCE_KEY, str(PATIENCE))
        if not patience.isdecimal() or not 0 < int(patience) < 10**7:
            raise SpecError(f"`{PATIENCE_KEY}` is {patience!r}; give a whole number of seconds, such as 600.")
        self._patience = int(patience)
        named = [spec.master, self.conf.pop("spark.remote", None), self.conf.pop("spark.master", None)]

        def start(master: str | None) -> Any:
            patience = max(self._patience, 120)
            return launch.own_session(master, self.conf, threads, memory, size, scratch.folder(), patience)

        with ExitStack() as stack:
            stack.enter_context(_quiet_python())
            self.link = stack.enter_context(linked(next(filter(None, named), None), frame, start))
            self.session, self._caller = self.link.session, Caller(self._patience)
            self.has_executors = not self.link.local_cores
            stack.callback(self._caller.close)
            self.settings = Settings(self.session)
            if self.link.is_connect or not self.link.is_ours:
                stack.callback(try_for, 30, self._tidy)
            with self.guarded():
                self.call(self.link.marking(self._token))
                self.version: str = self.call(lambda: self.session.version, is_limited=True)
                self._configure()
            self._digest, archive = shipping.archive()
            self._code = archive if self.has_executors else str(shipping.PACKAGE.parent)
            self._resources = stack.pop_all()

    def _configure(self) -> None:
        for key, value in self.conf.items() if self.link.is_connect or not self.link.is_ours else ():
            changeable = key.startswith("fs.") or self.settings.is_modifiable(key)
            if key == "spark.pyspark.python" or self.settings.get(key) == value:
                continue
            if not (changeable and self.settings.set(key, value)):
                remedy = "Remove it from the spec, and set it on the server." if self.link.is_connect else STOP_IT
                raise SpecError(f"`spark.conf` has {key}, which cannot change in the running session. {remedy}")
        for key, value in TUNING.items():
            if key not in self.conf:
                self.settings.set(key, value)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Around every use of Spark: its failures leave as typed errors."""
        try:
            yield
        except Overdue:
            self.is_abandoned = True
            raise ResourceError(
                f"The cluster at {self.link.master} gave no executor for {self._patience} s. Check that it has workers "
                f"with the cores and memory asked for, or raise `{PATIENCE_KEY}` in `spark.conf`."
            ) from None
        except Exception as error:
            if (stop := error.__context__) and not isinstance(stop, Exception):  # a signal was the real cause
                raise stop from None
            if not failures.is_from_spark(error):
                raise
            raise failures.translated(error, self._token) from None

    def call(self, action: Callable[[], T], is_limited: bool = False) -> T:
        """For whatever runs a job. Spark Connect hides its executors, so there only a short call can be limited."""
        return self._caller(action, lambda: is_limited and self.link.is_connect or self.link.is_starved())

    def _plan_for(self, plan: Plan) -> None:
        for key, value in PLAIN_PLANS.items():
            if key in self.conf:
                continue
            if plan.is_foreign:
                self.settings.reset(key)
            else:
                self.settings.set(key, value)

    def optimised(self, action: Callable[[], T]) -> T:
        """An action on a frame of Spark's own rows."""
        with self.guarded():
            self._plan_for(Plan(None, None, is_foreign=True))
            return self.call(action)

    def slots(self, partitions: int) -> Plan:
        """Tasks without input."""
        return Plan(self.session.range(0, partitions, 1, partitions), partitions)

    def new_folder(self) -> str | None:
        """For large records, if the tasks run on this machine."""
        return None if self.has_executors else self.scratch.new_file()

    def applied(self, plan: Plan, task: Callable[[int, tasks.Batches], Iterator[records.Row]]) -> Plan:
        data = cloudpickle.dumps(task)
        self.bytes_sent += len(data) + len(self._code)
        # The number keeps Spark from taking two equal plans for one, which would then share a cache.
        function = shipping.entry(self._token, self._digest, self._code, data + b"%d" % next(self._numbers))
        return replace(plan, frame=plan.frame.mapInArrow(function, SCHEMA), summaries=())

    def mapped(self, plan: Plan, job: tasks.Job) -> Plan:
        return self.applied(plan, partial(tasks.sent, job))

    def named(self, frame: Any) -> Any:
        """As a temporary view. A client of Spark Connect would otherwise send the whole plan again with each use."""
        name = f"{self._token}_{next(self._numbers)}"
        self._views.append(name)
        self.call(partial(frame.createTempView, name))
        return self.session.table(name)

    def _received(self, row: Any) -> tuple[int, Any]:
        self.bytes_received += len(row["data"])
        return row["kind"], row["data"]

    def collect(self, plan: Plan, is_limited: bool = False) -> list[Any]:
        self.passes += 1
        self._plan_for(plan)
        rows = self.call(plan.frame.collect, is_limited)
        return list(records.assembled(map(self._received, sorted(rows, key=lambda row: row["place"]))))

    def stream(self, plan: Plan) -> Iterator[Any]:
        """The records in order. The driver holds a partition of them at most."""

        def cells() -> Iterator[tuple[int, Any]]:
            with self.guarded():
                self._plan_for(plan)
                rows = self.call(plan.frame.select("kind", "data").toLocalIterator)
                while found := self.call(lambda: list(itertools.islice(rows, 64))):
                    yield from map(self._received, found)

        self.passes += 1
        return records.assembled(cells())

    def keep(self, plan: Plan, job: tasks.Job) -> Plan:
        """Work out a job's records, and keep them on the executors."""
        folder = self.new_folder() if self.can_keep else None
        frame, checkpoint = self.applied(plan, partial(tasks.kept, job, folder)).frame, None
        self.passes += 1
        self._plan_for(plan)
        if plan.depth >= DEEPEST and self.can_keep:
            with suppress(NotImplementedError):  # Spark Connect 3.5
                frame = checkpoint = self.call(frame.localCheckpoint)
        frame = self.named(frame)
        if self.can_keep and checkpoint is None:
            try:
                frame.persist(StorageLevel.MEMORY_AND_DISK_DESER)
            except PySparkException:  # as on serverless compute
                self.can_keep = False
        kept = Plan(frame, None, plan.is_foreign and not self.can_keep, plan.depth + 1 if checkpoint is None else 0)
        self._kept[kept] = folder, checkpoint
        try:
            rows = self.call(frame.where(f"kind = {records.SUMMARY}").select("kind", "data").collect)
        except Exception:
            self.release(kept)
            raise
        summaries = [unpack(self._received(row)[1]) for row in rows]
        partitions = plan.partitions or max((summary.partition for summary in summaries), default=0) + 1
        filled = replace(kept, partitions=partitions, summaries=summaries)
        self._kept[filled] = self._kept.pop(kept)
        held = sum(summary.size for other in self._kept for summary in other.summaries)
        self.most_cached = max(self.most_cached, held * self.can_keep)
        return filled

    def release(self, plan: Plan) -> None:
        if plan in self._kept:
            folder, checkpoint = self._kept.pop(plan)
            if self.can_keep and checkpoint is None:
                try_for(30, plan.frame.unpersist)
            if folder:
                shutil.rmtree(folder, ignore_errors=True)

    def _tidy(self) -> None:
        """Leave the session as it was. Dropping a view frees its cache."""
        self.link.cancel(self._token)
        self.settings.restore()
        while self._views:
            self.session.catalog.dropTempView(self._views.pop())

    def close(self) -> None:
        self._resources.close()
        self._kept.clear()
