"""The package's own code on the executors, and the wrapper around every task."""

import functools
import hashlib
import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[2]
# What tasks import, with the oldest versions that will do.
LIBRARIES = {
    "numpy": (2, 0),
    "scipy": (1, 13),
    "numba": (0, 61),
    "pyarrow": (18,),
    "pydantic": (2, 8),
    "threadpoolctl": (3, 5),
}


@functools.cache
def archive() -> tuple[str, bytes]:
    """A digest of the package's source, and the source as a zip file."""
    digest, stream = hashlib.sha256(), io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as file:
        for path in sorted(PACKAGE.rglob("*.py")):
            name, text = path.relative_to(PACKAGE.parent).as_posix(), path.read_bytes()
            digest.update(name.encode() + text)
            file.writestr(name, text)
    return digest.hexdigest()[:20], stream.getvalue()


def entry(token: str, version: str, code: bytes | str, task: bytes) -> Callable[[Iterator[Any]], Iterator[Any]]:
    """The function that Spark runs. It is pickled whole, and so may use nothing outside itself until it has set up.

    `code` is the archive, or the folder of an installation that the executors share with the driver. The archive rides
    with every task: an artifact could not be taken out of the caller's session again.
    """
    libraries = LIBRARIES

    def check_libraries() -> None:
        import importlib.metadata
        import re
        import sys

        lacking = []
        for name, least in libraries.items():
            try:
                found = importlib.metadata.version(name)
            except importlib.metadata.PackageNotFoundError:
                found = "none"
            if tuple(map(int, re.findall(r"\d+", found)[:2])) < least:
                lacking.append(f"{name} {'.'.join(map(str, least))} or later (found {found})")
        if lacking:
            raise ImportError(f"{sys.executable} needs {', '.join(lacking)}")

    def extract(archive: bytes) -> str:
        """Into a folder that outlives the run, as Numba's cache in it does. Nobody else may be able to write there."""
        import io
        import os
        import shutil
        import sys
        import tempfile
        import zipfile

        if sys.platform == "win32":  # it has no user ids to check a shared folder by
            root = tempfile.mkdtemp(dir=os.getcwd())
        else:
            root = os.path.join(tempfile.gettempdir(), f"scalestat-code-{os.getuid()}")
            os.makedirs(root, 0o700, exist_ok=True)
            if os.lstat(root).st_uid != os.getuid() or os.lstat(root).st_mode & 0o077:
                root = tempfile.mkdtemp(dir=os.getcwd())
        folder = os.path.join(root, version)
        with zipfile.ZipFile(io.BytesIO(archive)) as file:
            if not os.path.isdir(folder):
                file.extractall(staged := tempfile.mkdtemp(dir=root))
                try:
                    os.rename(staged, folder)
                except OSError:  # another worker was first
                    shutil.rmtree(staged)
            for name in file.namelist():
                if not os.path.exists(os.path.join(folder, name)):  # cleaners of /tmp remove old files one by one
                    file.extract(name, folder)
        return folder

    def run(batches: Iterator[Any]) -> Iterator[Any]:
        import importlib.util
        import sys

        from pyspark import TaskContext

        if getattr(sys.modules.get("scalestat"), "_shipped", None) != version:
            try:
                check_libraries()
                folder = code if isinstance(code, str) else extract(code)
                for name in [name for name in sys.modules if name.partition(".")[0] == "scalestat"]:
                    del sys.modules[name]
                spec: Any = importlib.util.spec_from_file_location("scalestat", f"{folder}/scalestat/__init__.py")
                package = sys.modules["scalestat"] = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(package)
                importlib.import_module("scalestat.backends.spark.tasks").prepare_worker()
                vars(package)["_shipped"] = version
            except (ImportError, OSError) as error:
                remedy = "Install what is missing there, or name another Python as `spark.pyspark.python`"
                raise RuntimeError(f"<{token}:An executor cannot run scalestat: {error}. {remedy}.>") from None
        tasks = importlib.import_module("scalestat.backends.spark.tasks")
        return tasks.run(token, task, TaskContext.get().partitionId(), batches)

    return run
