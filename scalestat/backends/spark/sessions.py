"""Which session a run gets, and the few things in which a classic one and one of Spark Connect differ."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from scalestat.backends.native import environment
from scalestat.backends.spark import launch
from scalestat.backends.spark.waiting import try_for
from scalestat.errors import ResourceError, SpecError
from scalestat.progress import log

INHERITED = ("spark.scheduler.pool", "spark.jobGroup.id", "spark.job.description")
STOP_IT = "Remove it from the spec, or stop that session first."


@dataclass(frozen=True)
class Link:
    session: Any
    master: str  # without a token
    is_ours: bool

    @property
    def is_connect(self) -> bool:
        return _is_connect(self.session)

    @property
    def local_cores(self) -> int | None:
        """In local mode, whose tasks run on this machine."""
        found = re.fullmatch(r"local(?:\[(\d+|\*)(?:,.*)?\])?", self.master)
        return found and (os.cpu_count() or 1 if found[1] == "*" else int(found[1] or 1))

    def marking(self, tag: str) -> Callable[[], None]:
        """A function that gives another thread's jobs this thread's pool and tags, and one more."""
        session = self.session
        if self.is_connect:
            add, tags, properties = session.addTag, session.getTags(), {}
        else:
            context = session.sparkContext
            add, tags = context.addJobTag, context.getJobTags()
            properties = {key: value for key in INHERITED if (value := context.getLocalProperty(key))}

        def mark() -> None:
            for key, value in properties.items():
                context.setLocalProperty(key, value)
            for each in (*tags, tag):
                add(each)

        return mark

    def cancel(self, tag: str) -> None:
        if self.is_connect:
            self.session.interruptTag(tag)
        else:
            self.session.sparkContext.cancelJobsWithTag(tag)

    def is_starved(self) -> bool:
        """Whether stages wait while no task runs. Spark Connect does not tell."""
        if self.is_connect or self.local_cores:
            return False
        tracker = self.session.sparkContext.statusTracker()
        stages = [tracker.getStageInfo(stage) for stage in tracker.getActiveStageIds()]
        return bool(stages) and not any(stage and stage.numActiveTasks for stage in stages)


def _is_connect(session: Any) -> bool:
    return any(kind.__module__.startswith("pyspark.sql.connect.") for kind in type(session).__mro__)


def _running() -> Any:
    if connect := sys.modules.get("pyspark.sql.connect.session"):
        with suppress(PySparkException):
            if not (session := connect.SparkSession.active()).is_stopped:
                return session
    return (SparkSession.getActiveSession() or SparkSession.builder.getOrCreate()) if launch.has_context() else None


def _address(url: str) -> str:
    return "sc://" + url.removeprefix("sc://").partition("/")[0].partition(";")[0]


def _joined(session: Any, master: str | None) -> Link:
    if _is_connect(session):
        own = f"sc://{session.client.host}"
        agrees = master is None or own in (_address(master), _address(master).rpartition(":")[0])
    else:
        own = session.sparkContext.master
        agrees = master in (None, own)
    if not agrees:
        raise SpecError(
            f"`spark.master` is {(master or '').partition(';')[0]}, but a session on {own} is running. {STOP_IT}"
        )
    return Link(session, own, False)


@contextmanager
def _connected(url: str) -> Iterator[Link]:
    address = _address(url)
    if not any(os.environ.get(name) for name in ("grpc_proxy", "https_proxy", "http_proxy")):
        launch.require_reachable(address if re.search(r":[^\]]*$", address[5:]) else f"{address}:15002")
    try:
        from pyspark.sql.connect.session import SparkSession as RemoteSession

        session = RemoteSession.builder.remote(url).create()
    except ImportError as error:
        raise ResourceError(
            f"Spark Connect's client lacks a package ({str(error).rstrip('.')}). Run "
            "`pip install grpcio grpcio-status googleapis-common-protos zstandard`."
        ) from None
    except (PySparkException, ValueError):  # its message would quote the token
        raise SpecError(f"The URL of {address} is not valid. Write it as sc://host:port/;token=...") from None
    try:
        yield Link(session, address, True)
    finally:
        try_for(10, session.stop)


@contextmanager
def linked(
    master: str | None, frame: Any, start: Callable[[str | None], AbstractContextManager[Any]]
) -> Iterator[Link]:
    """The frame's session, the server that `master` names, a running session, SPARK_REMOTE's, or one from `start`."""
    with ExitStack() as stack:
        is_remote = (master or "").startswith("sc://")
        session = frame.sparkSession if frame is not None else None if is_remote else _running()
        if session is None:
            master = master or os.environ.get("SPARK_REMOTE")
            is_remote = (master or "").startswith("sc://")
        if _is_connect(session) or session is None and is_remote:
            stack.enter_context(environment(SPARK_CONNECT_MODE_ENABLED="1"))  # `pyspark.sql.functions` go by it
        if session is not None:
            yield _joined(session, master)
        elif master and is_remote:
            yield stack.enter_context(_connected(master))
        else:
            log.info("Starting Spark")
            for name in ("SPARK_REMOTE", "SPARK_CONNECT_MODE_ENABLED"):  # classic Spark does not start beside them
                if name in os.environ:
                    stack.callback(os.environ.__setitem__, name, os.environ.pop(name))
            session = stack.enter_context(start(master))
            yield Link(session, session.sparkContext.master, True)
