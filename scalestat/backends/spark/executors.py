"""What the executors are like: their Python, their cores, and whether they see what the driver sees."""

import os
import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from scalestat.backends.packing import pack, unpack
from scalestat.backends.spark.plans import Plan
from scalestat.backends.spark.records import Keyed
from scalestat.backends.spark.tasks import Batches
from scalestat.errors import ResourceError, SpecError

if TYPE_CHECKING:
    from scalestat.backends.spark.cluster import Cluster

PYTHON_KEY = "spark.sql.execution.pyspark.python"
ELASTIC_CORES = 256  # what a cluster is taken to grow to, if it names no limit


def _answer(question: bytes, _: int, batches: Batches) -> Keyed:
    try:
        return [(0, pack(pickle.loads(question)()))]
    except Exception:  # whatever keeps an executor from the input, the driver can still read it
        return [(0, pack(None))]


def answers(cluster: "Cluster", question: Callable[[], Any], is_limited: bool = False) -> list[Any]:
    """From as many tasks as there are cores, which is how Spark cuts a range. None where the question failed."""
    from pyspark import cloudpickle

    plan = cluster.mapped(Plan(cluster.session.range(4096), None), partial(_answer, cloudpickle.dumps(question)))
    return [unpack(record) for record in cluster.collect(plan, is_limited)]


def prepare(cluster: "Cluster") -> int:
    """Find a Python that has the libraries, before any work, and count the cores. Later executors check themselves."""
    settings, link = cluster.settings, cluster.link
    named = cluster.conf.get("spark.pyspark.python")
    if named and not settings.set(PYTHON_KEY, named):
        raise SpecError("This Spark does not let `spark.pyspark.python` be set. Remove it from `spark.conf`.")
    named = named or settings.get(PYTHON_KEY)
    if not (named or link.is_connect):
        named = settings.get("spark.pyspark.python") or os.environ.get("PYSPARK_PYTHON")
        if named or link.local_cores:
            settings.set(PYTHON_KEY, named := named or sys.executable)
    if link.local_cores and named == sys.executable:
        return link.local_cores
    try:
        with cluster.guarded():
            return len(answers(cluster, bool, is_limited=True))
    except ResourceError as problem:
        if named or cluster.is_abandoned or not settings.set(PYTHON_KEY, sys.executable):
            raise
        try:
            with cluster.guarded():
                return len(answers(cluster, bool, is_limited=True))
        except ResourceError:
            raise problem from None


def most_cores(cluster: "Cluster", cores: int) -> int:
    """Under dynamic allocation executors come only for tasks that wait, so the work is cut for those that may come."""
    setting = cluster.settings.get
    if not cluster.has_executors:
        return cores
    if setting("spark.master") and (setting("spark.dynamicAllocation.enabled") or "").lower() != "true":
        return cores
    most = int(setting("spark.dynamicAllocation.maxExecutors") or 2**31) * int(setting("spark.executor.cores") or 1)
    return max(cores, most if most < 2**31 - 1 else ELASTIC_CORES)
