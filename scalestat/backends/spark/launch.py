"""Starting a JVM and a classic session of our own, and leaving nothing of them behind.

PySpark has no public way to stop its JVM or to keep its log off the terminal, so this file alone uses private names.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from scalestat.backends.native import environment
from scalestat.errors import ResourceError, SpecError

NEEDS_JAVA = (
    "Spark needs Java 17 or 21: install it (on Debian, `apt install openjdk-17-jre-headless`) and set JAVA_HOME"
)
# Only these must be known before the JVM starts. The others stay off its command line, which anyone can read.
LAUNCH_KEYS = re.compile(r"spark\.(master|driver\.|jars|files$|archives$|submit\.|kerberos\.(keytab|principal)$)")
ARROW_OPTIONS = "-Darrow.enable_unsafe_memory_access=true -Darrow.enable_null_check_for_get=false"
SMALL_INPUT = 32 << 20


def is_on_this_machine(master: str) -> bool:
    return master.startswith("local")


def has_context() -> bool:
    """Whether classic Spark runs in this process, with a session or without."""
    context = getattr(getattr(sys.modules.get("pyspark"), "SparkContext", None), "_active_spark_context", None)
    return context is not None and context._jsc is not None


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        found = f"JAVA_HOME ({home}) holds no bin/java" if home else "No `java` is on the PATH"
        raise ResourceError(f"{found}. {NEEDS_JAVA}, or use `backend: local`.")


def require_reachable(master: str) -> None:
    """Spark would try a standalone master for a minute and a Connect server for ten, and fail with no word of it."""
    cause = "it names no host and port"
    for address in master.partition("://")[2].split(","):
        host, _, port = address.rpartition(":")
        if not host or not port.isdigit() or int(port) > 65535:
            raise SpecError(f"`spark.master` is {master!r}; write it as spark://host:7077 or sc://host:15002.")
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
            return
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
    raise ResourceError(
        f"The Spark master {master} cannot be reached ({cause}). Check that it runs, and `spark.master`."
    )


def _defaults(master: str, memory: int, size: int | None, folder: Path) -> dict[str, str]:
    local = is_on_this_machine(master)
    heap = max(memory // 2 if master.startswith("local[") else min(memory // 4, 8 << 30), 768 << 20)
    settings = {
        "spark.app.name": "scalestat",
        "spark.driver.memory": f"{heap >> 20}m",
        "spark.driver.maxResultSize": "0",
        "spark.ui.showConsoleProgress": "false",
        "spark.buffer.size": str(1 << 20),
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.artifact.isolation.enabled": "false",  # its class loader asks the driver for every class
        "spark.sql.ui.explainMode": "simple",
    }
    if local:
        # A small young generation is reused; fresh pages cost more than collections do.
        options = (
            f"{ARROW_OPTIONS} -XX:+UseParallelGC -XX:MaxNewSize=256m -XX:+UseTransparentHugePages -XX:-UsePerfData"
        )
        is_light = size is not None and (size < SMALL_INPUT or not master.startswith("local-cluster"))  # few rows pass
        options += " -XX:TieredStopAtLevel=1" * is_light  # the optimising compiler would never pay off
        options = "-XX:+IgnoreUnrecognizedVMOptions " + options
        settings |= {
            "spark.driver.defaultJavaOptions": options,
            "spark.executor.defaultJavaOptions": options,
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.local.dir": str(folder),
        }
    else:
        settings["spark.executor.defaultJavaOptions"] = ARROW_OPTIONS
    return settings


def _site_settings() -> dict[str, str]:
    """The installation's spark-defaults.conf, which our own defaults must not override."""
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", os.devnull), "conf")
    try:
        text = Path(folder, "spark-defaults.conf").read_text(errors="replace")
    except OSError:
        return {}
    return dict(re.findall(r"(?m)^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*?)\s*$", text))


def _local_environment(folder: Path) -> dict[str, str]:
    values = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_SCALA_VERSION": "2.13"}
    if "SPARK_HOME" not in os.environ:
        # A home of links keeps work folders out of the installation, and workers off Spark's uncompiled zip.
        import pyspark

        home = folder / "home"
        with suppress(OSError):
            home.mkdir()
            for name in ("bin", "jars"):
                (home / name).symlink_to((Path(pyspark.__file__).parent / name).resolve(strict=True))
            values["SPARK_HOME"] = str(home)
    return values


def _logged_cause(log: Path) -> str:
    text = log.read_text(errors="replace") if log.exists() else ""
    if "UnsupportedClassVersionError" in text:
        return f"this Java is too old. {NEEDS_JAVA}"
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith(("\t", "WARNING"))]
    errors = [line for line in lines if re.search("Error|Exception|ERROR", line)]
    return (errors or lines or ["the JVM ended at once"])[0][:400].rstrip(".")


@contextmanager
def _jvm(settings: dict[str, str], folder: Path) -> Iterator[Any]:
    """The JVM also ends by itself if this process is killed, since its standard input closes."""
    from pyspark import SparkConf, SparkContext
    from pyspark.errors import PySparkRuntimeError
    from pyspark.java_gateway import launch_gateway

    conf = SparkConf(loadDefaults=False).setAll([pair for pair in settings.items() if LAUNCH_KEYS.match(pair[0])])
    log = folder / "spark.log"
    try:
        with log.open("wb") as file:
            gateway = launch_gateway(conf, {"stdout": file, "stderr": file})
    except (PySparkRuntimeError, OSError):
        raise ResourceError(f"Spark did not start: {_logged_cause(log)}. Check Java and `spark.conf`.") from None
    SparkContext._gateway, SparkContext._jvm = gateway, gateway.jvm
    try:
        yield gateway.proc
    finally:
        SparkContext._gateway = SparkContext._jvm = SparkContext._active_spark_context = None
        gateway.proc.stdin.close()
        try:
            gateway.proc.wait(20)
        except subprocess.TimeoutExpired:
            gateway.proc.kill()
            gateway.proc.wait()
        gateway.close()


def _stop(context: Any) -> None:
    from pyspark.sql import SparkSession

    with suppress(Exception):  # the JVM may be gone already
        context.stop()
    SparkSession._instantiatedSession = SparkSession._activeSession = None


@contextmanager
def own_session(
    master: str | None, conf: dict[str, str], threads: int, memory: int, size: int | None, folder: Path, patience: float
) -> Iterator[Any]:
    """Under spark-submit the JVM exists already, and what it was told comes before our defaults.

    `size` is the input's in bytes, or None if the JVM will read it.
    """
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    from scalestat.backends.spark.failures import java_cause

    with ExitStack() as stack:
        process = None
        if "PYSPARK_GATEWAY_PORT" in os.environ or SparkContext._gateway is not None:
            SparkContext._ensure_initialized()
            site = dict(SparkConf().getAll())
            conf = {"spark.log.level": site.get("spark.log.level", "OFF"), **conf}
            master = master or site.get("spark.master")
        else:
            _require_java()
            site = _site_settings()
        master = master or site.get("spark.master") or f"local[{threads}]"
        if master.startswith("spark://"):
            require_reachable(master)
        defaults = {key: value for key, value in _defaults(master, memory, size, folder).items() if key not in site}
        settings = {**defaults, **conf, "spark.master": master}
        if is_on_this_machine(master):
            stack.enter_context(environment(**_local_environment(folder)))
        if SparkContext._gateway is None:
            process = stack.enter_context(_jvm(settings, folder))
        interrupt = signal.getsignal(signal.SIGINT)
        timer = threading.Timer(patience, process.terminate if process else bool)
        timer.daemon = True
        timer.start()
        try:
            context = SparkContext(conf=SparkConf().setAll(list(settings.items())))
        except Exception as error:
            cause = f"no answer in {patience:g} s" if timer.finished.is_set() else java_cause(error)
            kind = (
                SpecError if re.search("Could not parse Master|IllegalArgument|INVALID_CONF", cause) else ResourceError
            )
            raise kind(f"Spark did not start on {master}: {cause}. Check `spark.master` and `spark.conf`.") from None
        finally:
            timer.cancel()
        stack.callback(_stop, context)
        if interrupt is not None and signal.getsignal(signal.SIGINT) != interrupt:
            signal.signal(signal.SIGINT, interrupt)  # PySpark's own calls into a JVM that may be busy
        yield SparkSession(context)
