"""A Spark Connect server on loopback, and Pythons for executors."""

import contextlib
import os
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pytest


def python_with(folder, libraries):
    """Without `site`, the .pth file of an editable installation is not read."""
    script = folder / "python"
    script.write_text(f'#!/bin/sh\nPYTHONPATH="{libraries}" exec "{sys.executable}" -S -P "$@"\n')
    script.chmod(0o755)
    return str(script)


def python_without_scalestat(folder):
    libraries = folder / "libraries"
    libraries.mkdir()
    for entry in os.scandir(sysconfig.get_path("purelib")):
        if "scalestat" not in entry.name:
            (libraries / entry.name).symlink_to(entry.path)
    python = python_with(folder, libraries)
    assert b"No module named" in subprocess.run([python, "-c", "import scalestat"], capture_output=True).stderr
    return python


@contextlib.contextmanager
def connect_server(folder, conf):
    """Its URL."""
    import pyspark

    home = Path(pyspark.__file__).parent
    if not list(home.glob("jars/spark-connect_*")):
        pytest.skip("PySpark 3.5 comes without the server")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    conf = conf | {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    conf |= {"spark.ui.enabled": "false", "spark.local.dir": folder, "spark.log.level": "ERROR"}
    command = [home / "bin" / "spark-submit", "--master", "local[2]", *(f"--conf={k}={v}" for k, v in conf.items())]
    command += ["--driver-java-options", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    variables = {"SPARK_HOME": str(home), "SPARK_LOCAL_IP": "127.0.0.1", "PYTHONPATH": ""}
    variables["PYSPARK_PYTHON"] = python_without_scalestat(folder)
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(command, cwd=folder, env=os.environ | variables, stdout=log, stderr=log) as server,
    ):
        try:
            while not _listens(port):
                assert server.poll() is None, (folder / "log").read_text()
                time.sleep(0.2)
            yield f"sc://127.0.0.1:{port}"
        finally:
            server.terminate()


def _listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def connect_session(folder, conf):
    with connect_server(folder, conf) as url:
        from pyspark.sql.connect.session import SparkSession

        session = SparkSession.builder.remote(url).create()
        try:
            yield session
        finally:
            session.stop()
