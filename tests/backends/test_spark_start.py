"""How the command starts and stops Spark."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pytest

COMMAND = [sys.executable, "-c", "from scalestat.commands.cli import main; main()", "run"]
needs_java = pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java")


def write_spec(folder, **spark):
    (folder / "a.csv").write_text("y,x\n" + "1,0\n3,1\n2,2\n6,3\n" * 10_000)
    model = {"formula": "y ~ x", "family": "gaussian"}
    spec = {"data": {"path": "a.csv"}, "model": model, "backend": "spark", "spark": spark}
    (folder / "a.yaml").write_text(json.dumps(spec | {"output": "out", "spill": "spill", "report": False}))
    return str(folder / "a.yaml")


def run(command, **variables):
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | variables)


def slope(folder):
    return float((folder / "out" / "coefficients.csv").read_text().splitlines()[2].split(",")[2])


def test_without_java(tmp_path):
    done = run([*COMMAND, write_spec(tmp_path)], JAVA_HOME="", PATH=str(tmp_path))
    assert done.returncode == 5
    assert "Java 17" in done.stderr


@needs_java
def test_an_unreachable_master(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        master = f"spark://127.0.0.1:{closed.getsockname()[1]}"
        done = run([*COMMAND, write_spec(tmp_path, master=master)])
    assert done.returncode == 5
    assert master in done.stderr


@needs_java
def test_a_cluster_that_gives_no_executor(tmp_path):
    conf = {"spark.executor.cores": 2, "spark.scalestat.waitSeconds": 3}
    done = run([*COMMAND, write_spec(tmp_path, master="local-cluster[1,1,1024]", conf=conf)])
    assert done.returncode == 5
    assert "no executor" in done.stderr


@needs_java
def test_sigterm_leaves_no_process_or_file_and_nothing_listens_beyond_loopback(tmp_path):
    script = """
import sys, pathlib, time
from scalestat.backends.choose import open_backend
from scalestat.spec.schema import Spec
spec = Spec.model_validate_json(pathlib.Path(sys.argv[1]).read_text())
with open_backend(spec, pathlib.Path(sys.argv[1]).parent) as backend:
    backend.store([sys.argv[2]]).reduce(lambda pipe: open(pipe).read() or time.sleep(600))
"""
    os.mkfifo(tmp_path / "running")
    spec = write_spec(tmp_path, conf={"spark.hadoop.fs.s3a.secret.key": "hush-hush"})
    with psutil.Popen([sys.executable, "-c", script, spec, tmp_path / "running"], stderr=subprocess.PIPE) as process:
        try:
            while not _has_reader(tmp_path / "running"):
                with pytest.raises(psutil.TimeoutExpired):
                    process.wait(0.2)
            children = process.children(recursive=True)
            listening, commands = [], []
            for child in children:
                with contextlib.suppress(psutil.NoSuchProcess):  # a short-lived one may have ended since
                    links = child.net_connections() if psutil.version_info >= (6,) else child.connections()
                    listening += [link for link in links if link.status == "LISTEN"]
                    commands += child.cmdline()
        finally:
            process.terminate()
        assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == 143
    assert {link.laddr.ip.removeprefix("::ffff:") for link in listening} == {"127.0.0.1"}
    assert any("java" in word for word in commands)
    assert not any("hush-hush" in word for word in commands)
    assert all(child.status() == "zombie" for child in psutil.wait_procs(children, 10)[1])
    assert not list((tmp_path / "spill").iterdir())


def _has_reader(pipe):
    try:
        os.close(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


@needs_java
def test_local_mode_keeps_its_log_and_secrets_to_itself(tmp_path):
    done = run([*COMMAND, write_spec(tmp_path, conf={"spark.hadoop.fs.s3a.secret.key": "hush-hush"}), "--quiet"])
    assert (done.returncode, done.stderr) == (0, "")
    assert slope(tmp_path) == pytest.approx(1.4)
    assert "hush-hush" not in (tmp_path / "out" / "manifest.json").read_text()
    assert not list((tmp_path / "spill").iterdir())


@needs_java
@pytest.mark.platforms
def test_dynamic_allocation_gets_tasks_for_more_executors(tmp_path):
    from scalestat.backends.choose import open_backend
    from scalestat.sources.memory import FrameSource
    from scalestat.spec.schema import Spec

    conf = {"enabled": "true", "initialExecutors": 1, "maxExecutors": 2, "shuffleTracking.enabled": "true"}
    conf = {f"spark.dynamicAllocation.{key}": value for key, value in conf.items()}
    spark = {"master": "local-cluster[2,1,1024]", "conf": conf | {"spark.executor.cores": 1}}
    spec = Spec.model_validate({"data": {}, "model": {"formula": "y ~ x"}, "backend": "spark", "spark": spark})

    def executor(_, folder=tmp_path):
        """Each task waits until two executors have come."""
        (folder / f"{os.getppid()}.seen").touch()
        for _ in range(600):
            time.sleep(0.1 * (len(list(folder.glob("*.seen"))) < 2))
        return {os.getppid(): 1}

    with open_backend(spec, tmp_path) as backend:
        source = FrameSource(pa.table({"x": np.zeros(400_000, np.int8)}), 200_000)
        assert len(backend.read(source, ["x"]).reduce(executor)) == 2


@needs_java
@pytest.mark.platforms
def test_under_spark_submit(tmp_path):
    import pyspark

    (tmp_path / "job.py").write_text("import sys, scalestat\nscalestat.run(sys.argv[1])\n")
    submit = Path(pyspark.__file__).parent / "bin" / "spark-submit"
    command = [submit, "--master", "local[3]", tmp_path / "job.py", write_spec(tmp_path)]
    done = run(command, PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1", SPARK_HOME=str(submit.parents[1]))
    assert done.returncode == 0, done.stdout + done.stderr
    assert slope(tmp_path) == pytest.approx(1.4)
    assert "local[3]" in (tmp_path / "out" / "manifest.json").read_text()
    assert "DAGScheduler" not in done.stdout + done.stderr
