"""Spark's failures as typed errors. An error raised in a task travels inside Spark's own message."""

import base64
import pickle
import re
import traceback
import zlib

from scalestat.errors import DataError, ResourceError, ScalestatError

UNREADABLE = "FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|ParquetDecodingException|EOFException: Unexpected end of input"
REMEDIES = {
    "No FileSystem for scheme|Class \\S+FileSystem not found": (
        "Spark lacks the connector for this kind of URL. Add it under `spark.conf`, as `spark.jars.packages`: "
        "org.apache.hadoop:hadoop-aws for S3, hadoop-azure for Azure, or gcs-connector for Google Cloud"
    ),
    "PYTHON_VERSION_MISMATCH|Cannot run program|No module named '?(pyspark|pyarrow|pandas|numpy)": (
        "The executors need the driver's minor version of Python, with NumPy, SciPy, Numba, PyArrow, pandas, pydantic "
        "and threadpoolctl. Name such a Python as `spark.pyspark.python` in `spark.conf`"
    ),
    "sun.misc.Unsafe or java.nio.DirectByteBuffer": "Spark 3.5's Arrow fails on Java 21. Use Java 17, or Spark 4",
    "message larger than max|gRPC message exceeds maximum size": (
        "A pass's parameters do not fit in a message of Spark Connect. Absorb fewer levels, or use spark-submit"
    ),
    "CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND|Checkpoint block": "An executor was lost with rows that only it held. Run again",
    "FILE_NOT_EXIST|FileNotFoundException": "Every executor must see the input, unchanged, at the same path",
    "No space left on device": "Free some space, or set `spill` (on a cluster, `spark.local.dir`) to a larger disk",
    "OutOfMemory|maxResultSize": "Raise `memory`, or `spark.executor.memory` and `spark.driver.memory` in `spark.conf`",
}


def sealed(error: Exception, token: str) -> Exception:
    """On an executor. The run's random token keeps text in the data from passing for a sealed error."""
    if isinstance(error, MemoryError):
        error = ResourceError("Python ran out of memory on an executor. Give executors more, or fewer cores each.")
    elif not isinstance(error, ScalestatError):
        error.add_note("On an executor:\n" + "".join(traceback.format_exception(error, limit=-4)))
    try:
        pickle.loads(data := pickle.dumps(error))
    except Exception:
        data = pickle.dumps(RuntimeError("".join(traceback.format_exception(error))))
    # Spark Connect cuts a long message short.
    return RuntimeError(f"<{token}>{base64.b64encode(zlib.compress(data)).decode()}</>")


def _text(error: BaseException) -> str:
    try:
        return f"{error}\n{getattr(error, 'getStackTrace', str)() or ''}"
    except Exception:  # the text of a Java exception is fetched from the JVM, which may be gone
        return "the connection to Spark's JVM was lost"


def java_cause(error: BaseException) -> str:
    """The innermost message, without the stack."""
    text = _text(error)
    found = re.findall(r"(?m)^(?:Caused by|): (.+)", text) or text.strip().splitlines()[:1] or [type(error).__name__]
    cause = found[-1].partition("SparkException: ")[2] or found[-1]
    cause = re.sub(r"^Job aborted.*most recent failure: Lost task .*?\): ", "", cause)
    return cause[:400].rstrip(". ")


def is_from_spark(error: BaseException) -> bool:
    return type(error).__module__.startswith(("py4j", "pyspark", "grpc")) or isinstance(
        error, ConnectionError | EOFError
    )


def translated(error: BaseException, token: str) -> BaseException:
    text = _text(error)
    if found := re.search(f"<{token}>([A-Za-z0-9+/=]+)</>", text):
        return pickle.loads(zlib.decompress(base64.b64decode(found[1])))
    if found := re.search(f"<{token}:(.+?)>", text):  # from an executor that could not load the package
        return ResourceError(found[1])
    if isinstance(error, ConnectionError | EOFError) or type(error).__name__ == "Py4JNetworkError":
        return ResourceError("Spark's JVM ended during the run, perhaps killed for lack of memory. Run again.")
    if re.search("RETRIES_EXCEEDED|StatusCode.UNAVAILABLE|INVALID_HANDLE", text):
        return ResourceError("The Spark Connect server was lost, or has closed the session. Check it, and run again.")
    for pattern, remedy in REMEDIES.items():
        if found := re.search(f"(?m)(?:[\\w.]+: )?(?:{pattern}).*", text):
            return ResourceError(f"Spark failed: {found[0][:300].rstrip('. ')}. {remedy}.")
    if re.search(UNREADABLE, text) and not re.search("Timeout|ConnectException|SocketException|AccessDenied", text):
        file = re.search(r"reading file (\S+?)\.?\s", text)
        return DataError(
            f"{file[1] if file else 'An input file'} is truncated, damaged or unlike the other files "
            f"({java_cause(error)}). Copy or export it again."
        )
    return ResourceError(f"Spark failed: {java_cause(error)}. Check the cluster, and run again.")
