"""A running Spark context, ours or the caller's, and Python functions over its partitions of bytes."""

import logging
import os
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

from pyspark import RDD, SparkContext, StorageLevel, cloudpickle
from pyspark.serializers import NoOpSerializer
from pyspark.sql import SparkSession

from scalestat.backends.scratch import Scratch
from scalestat.backends.spark import failures, shipping
from scalestat.backends.spark.launch import own_context
from scalestat.errors import ResourceError, SpecError
from scalestat.progress import log
from scalestat.spec.schema import Spark

Job = Callable[[int, Iterator[bytes]], Iterator[bytes]]

PATIENCE_KEY, PATIENCE = "spark.scalestat.waitSeconds", 180
INLINE_BYTES = 32 << 10  # a smaller job rides in the broadcast that Spark makes of each stage
SLICE_BYTES = 16 << 20
CHATTY_LOGGERS = ("py4j", "DataFrameQueryContextLogger", "SQLQueryContextLogger")


def running_context() -> Any:
    context = SparkContext._active_spark_context
    return context if context is not None and context._jsc is not None else None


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


@contextmanager
def _interruptible(client: Any) -> Iterator[None]:
    """After SIGTERM, Py4J's next call would wait for the answer to the one that was cut short."""
    send = client.send_command

    def send_or_hang_up(*arguments: Any, **options: Any) -> Any:
        try:
            return send(*arguments, **options)
        except BaseException as error:
            if not isinstance(error, Exception):
                with suppress(AttributeError):  # unpinned threads drop the connection anyway
                    client.get_thread_connection().close()
            raise

    client.send_command = send_or_hang_up
    try:
        yield
    finally:
        client.send_command = send


class Cluster:
    def __init__(self, settings: Spark, threads: int, memory: int, size: int, scratch: Scratch) -> None:
        """`size` is the input's, in bytes."""
        self.conf = dict(settings.conf)
        self._token = "scalestat-" + secrets.token_hex(12)
        self._persisted: dict[int, Any] = {}
        self._broadcasts: list[Any] = []
        self._abandoned = False
        self.passes = self.bytes_sent = self.bytes_received = self.most_cached = 0
        patience = self.conf.pop(PATIENCE_KEY, str(PATIENCE))
        if not patience.isdecimal() or not 0 < int(patience) < 10**7:
            raise SpecError(f"`{PATIENCE_KEY}` is {patience!r}; give a whole number of seconds, such as 600.")
        self._patience = int(patience)
        master = settings.master or self.conf.pop("spark.master", None)
        with ExitStack() as stack:
            stack.enter_context(_quiet_python())
            self.context = running_context()
            self.is_ours = self.context is None
            if self.is_ours:
                log.info("Starting Spark")
                interrupt = signal.getsignal(signal.SIGINT)
                self.context = stack.enter_context(
                    own_context(master, self.conf, threads, memory, size, scratch.folder(), max(self._patience, 120))
                )
                if interrupt is not None and signal.getsignal(signal.SIGINT) != interrupt:
                    signal.signal(signal.SIGINT, interrupt)  # PySpark's own calls into a JVM that may be busy
            else:
                self._refuse_other_settings(master)
                stack.callback(self._tidy)
            stack.enter_context(_interruptible(self.context._gateway._gateway_client))
            stack.callback(setattr, self.context, "pythonExec", self.context.pythonExec)
            self.master: str = self.context.master
            self.has_executors = not (self.master == "local" or self.master.startswith("local["))
            with self.guarded():
                self.jvm = self.context._jvm
                self._level = self.context._getJavaStorageLevel(StorageLevel.MEMORY_AND_DISK_DESER)
                self._version, archive = shipping.archive()
                self._code = self.broadcast(archive) if self.has_executors else str(shipping.PACKAGE.parent)
            if self.has_executors:
                stack.enter_context(self._watching())
            self._check_executors()
            self._resources = stack.pop_all()

    def _refuse_other_settings(self, master: str | None) -> None:
        remedy = "Remove it from the spec, or stop that session first."
        if master not in (None, self.context.master):
            raise SpecError(f"`spark.master` is {master}, but a session on {self.context.master} is running. {remedy}")
        for key, value in self.conf.items():
            changeable = key == "spark.pyspark.python" or key.startswith("fs.") or self._is_modifiable(key)
            if not changeable and self.context.getConf().get(key) != value:
                raise SpecError(f"`spark.conf` has {key}, which cannot change in the running session. {remedy}")

    def _is_modifiable(self, key: str) -> bool:
        return bool(SparkSession.builder.getOrCreate().conf.isModifiable(key))

    @cached_property
    def sql(self) -> Any:
        """A copy of the session, with its views and settings, so that ours do not leak into it."""
        session = SparkSession.getActiveSession() or SparkSession.builder.getOrCreate()
        copy = SparkSession(self.context, session._jsparkSession.cloneSession())
        SparkSession(self.context, session._jsparkSession)  # `RDD.toDF` follows the session that was made last
        for key, value in self.conf.items():
            if not self.is_ours and (key.startswith("fs.") or copy.conf.isModifiable(key)):
                copy.conf.set(key, value)
        return copy

    def _check_executors(self) -> None:
        """Find a Python that has the libraries, before any work. Executors that come later check themselves."""
        named = self.conf.get("spark.pyspark.python") or self.context.getConf().get("spark.pyspark.python")
        named = named or os.environ.get("PYSPARK_PYTHON")
        candidates = [named] if named else list(dict.fromkeys([self.context.pythonExec, sys.executable]))
        if candidates == [sys.executable] and not self.has_executors:
            self.context.pythonExec = sys.executable
            return
        problems = []
        for self.context.pythonExec in candidates:
            try:
                with self.guarded():
                    slots, _ = self.from_bytes([], self.cores)
                    self.collect(self.mapped(slots, lambda _, records: records))
                return
            except ResourceError as problem:
                problems.append(problem)
                if self._abandoned:
                    break
        raise problems[0]

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Spark waits for executors without end; cancel our jobs once there has been none for too long."""
        done = threading.Event()

        def watch() -> None:
            seen = time.monotonic()
            with suppress(Exception):  # if the JVM is gone, the main thread will hear of it
                tracker = self.context._jsc.sc().statusTracker()
                while not done.wait(1):
                    if len(tracker.getExecutorInfos()) > 1 or not len(tracker.getActiveJobIds()):
                        seen = time.monotonic()
                    elif time.monotonic() - seen > self._patience:
                        self._abandoned = True
                        self.context.cancelJobsWithTag(self._token)

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join(5)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Around every use of Spark: its failures leave as typed errors."""
        try:
            self.context.addJobTag(self._token)
            yield
        except Exception as error:
            if (stop := error.__context__) and not isinstance(stop, Exception):  # a signal was the real cause
                raise stop from None
            if not failures.is_from_spark(error):
                raise
            if self._abandoned:
                raise ResourceError(
                    f"The cluster at {self.master} gave no executor for {self._patience} s. Check that it has workers "
                    f"with the cores and memory asked for, or raise `{PATIENCE_KEY}` in `spark.conf`."
                ) from None
            raise failures.translated(error, self._token) from None

    @property
    def cores(self) -> int:
        return int(self.context.defaultParallelism)

    def broadcast(self, data: bytes) -> Any:
        self._broadcasts.append(self.context.broadcast(data))
        return self._broadcasts[-1]

    @contextmanager
    def one_pass(self) -> Iterator[None]:
        """Work that no cache will depend on, so its broadcasts can go."""
        before = len(self._broadcasts)
        self.passes += 1
        with self.guarded():
            yield
            while len(self._broadcasts) > before:
                self._broadcasts.pop().destroy()

    def _python(self, records: Any) -> Any:
        """Records are held as Java RDDs of bytes, so that PySpark adds no stage or serialiser of its own."""
        return RDD(records, self.context, NoOpSerializer())

    def from_bytes(self, records: Iterable[bytes], partitions: int) -> tuple[Any, int]:
        """The records, by way of a file, and their size. Large ones get more partitions: each must fit in a message."""
        context, size = self.context, 0

        def counted() -> Iterator[bytes]:
            nonlocal size
            for record in records:
                size += len(record)
                yield record

        def read(path: str) -> Any:
            return self.jvm.PythonRDD.readRDDFromFile(context._jsc, path, max(partitions, size // SLICE_BYTES))

        def serve() -> Any:  # where Spark's files are encrypted
            return self.jvm.PythonParallelizeServer(context._jsc.sc(), partitions)

        return context._serialize_to_jvm(counted(), NoOpSerializer(), read, serve), size

    def mapped(self, records: Any, job: Job) -> Any:
        data = cloudpickle.dumps(job)
        self.bytes_sent += len(data)
        task = shipping.entry(
            self._token, self._version, self._code, self.broadcast(data) if len(data) > INLINE_BYTES else data
        )
        result = self._python(records).mapPartitionsWithIndex(task)
        result._bypass_serializer = True
        return result._jrdd

    def pairs(self, keyed: Any) -> Any:
        return self.jvm.PairwiseRDD(keyed.rdd()).asJavaPairRDD()

    def routed(self, keyed: Any, partitioner: Any) -> Any:
        """Records sorted by key within the partitions that their keys choose."""
        return self.jvm.PythonRDD.valueOfPair(self.pairs(keyed).repartitionAndSortWithinPartitions(partitioner))

    def by_hash(self, partitions: int) -> Any:
        return self.jvm.org.apache.spark.HashPartitioner(partitions)

    def by_range(self, keyed: Any, partitions: int) -> Any:
        """Runs of keys with about equal numbers of records. A sample of up to a million is all of them: no chance."""
        order = getattr(getattr(self.jvm.scala.math, "Ordering$Long$"), "MODULE$")
        tag = self.jvm.scala.reflect.ClassTag.Long()
        return self.jvm.org.apache.spark.RangePartitioner(partitions, self.pairs(keyed).rdd(), True, 10**6, order, tag)

    def collect(self, records: Any) -> list[bytes]:
        found: list[bytes] = self._python(records).collect()
        self.bytes_received += sum(map(len, found))
        return found

    def by_partition(self, records: Any) -> Iterator[bytes]:
        iterator = self._python(records).toLocalIterator()
        while True:
            with self.guarded():
                record = next(iterator, None)
            if record is None:
                return
            self.bytes_received += len(record)
            yield record

    def persist(self, records: Any) -> Any:
        """As Java byte arrays, which Spark neither copies nor compresses while they are in memory."""
        self._persisted[id(records)] = records
        records.persist(self._level)
        return records

    def fill(self, records: Any) -> None:
        """Work out persisted records, and note how much all of ours then take, in memory and on disk."""
        self.passes += 1
        records.count()
        ours = {kept.id() for kept in self._persisted.values()}
        held = (info for info in self.context._jsc.sc().getRDDStorageInfo() if info.id() in ours)
        self.most_cached = max(self.most_cached, sum(info.memSize() + info.diskSize() for info in held))

    def unpersist(self, records: Any) -> None:
        if self._persisted.pop(id(records), None) is not None:
            with suppress(Exception):  # a lost cluster holds nothing
                records.unpersist(False)

    def _tidy(self) -> None:
        """Leave the caller's session as it was."""
        with suppress(Exception):
            self.context.cancelJobsWithTag(self._token)
            self.context.removeJobTag(self._token)
            for records in list(self._persisted.values()):
                self.unpersist(records)
            while self._broadcasts:
                self._broadcasts.pop().destroy()

    def close(self) -> None:
        self._resources.close()
        self._persisted.clear()
