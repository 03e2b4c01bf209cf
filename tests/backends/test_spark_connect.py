"""Sessions that scalestat itself opens on a Spark Connect server. test_spark.py runs in a caller's."""

import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from spark_servers import connect_server

import scalestat
from scalestat.backends.choose import open_backend
from scalestat.errors import ResourceError, SpecError
from scalestat.spec.schema import Spec

pytestmark = [pytest.mark.platforms, pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java")]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with connect_server(tmp_path_factory.mktemp("server"), {}) as address:
        yield address


def fitted(folder, **keys):
    random = np.random.default_rng(0)
    x, group = random.normal(size=20_000), random.integers(0, 50, 20_000)
    rows = pd.DataFrame({"x": x, "g": group, "y": x + group + random.normal(size=20_000)})
    rows.to_parquet(folder / "a.parquet", row_group_size=5000)
    model = {"formula": "y ~ x | g", "family": "gaussian", "effects": False}
    spec = {"data": {"path": str(folder / "a.parquet")}, "model": model, "block_rows": 5000, "report": False}
    scalestat.run(spec | {"output": str(folder / "out")} | keys)
    table = pd.read_csv(folder / "out" / "coefficients.csv")
    return table[["estimate", "std_error"]].to_numpy(), (folder / "out" / "manifest.json").read_text()


def backend_on(folder, **spark):
    return open_backend(
        Spec.model_validate({"data": {}, "model": {"formula": "y ~ x"}, "backend": "spark", "spark": spark}), folder
    )


def test_a_fit_equals_the_local_one_and_leaves_no_session(url, tmp_path):
    from pyspark.sql.connect.session import SparkSession

    found, manifest = fitted(tmp_path, spark={"master": f"{url}/;user_agent=tests", "partitions": 2})
    np.testing.assert_allclose(found, fitted(tmp_path, backend="local")[0], 1e-9)
    details = json.loads(manifest)["backend_details"]
    assert (details["master"], details["cores"]) == (url, 2)
    assert SparkSession.getActiveSession() is None
    assert "SPARK_CONNECT_MODE_ENABLED" not in os.environ


def test_a_platform_that_refuses_caches_and_settings(url, tmp_path, monkeypatch):
    from pyspark.errors import AnalysisException
    from pyspark.sql.connect.conf import RuntimeConf
    from pyspark.sql.connect.dataframe import DataFrame

    def refuse(*_, **__):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] This is not supported on serverless compute.")

    for owner, name in ((DataFrame, "persist"), (DataFrame, "unpersist"), (RuntimeConf, "set")):
        monkeypatch.setattr(owner, name, refuse)
    monkeypatch.setenv("SPARK_REMOTE", url)
    found, manifest = fitted(tmp_path, backend="spark", spark={"partitions": 2})
    np.testing.assert_allclose(found, fitted(tmp_path, backend="local")[0], 1e-9)
    assert "refuses to cache" in manifest


def test_settings_of_the_server_are_refused(url, tmp_path):
    conf = {"spark.remote": url, "spark.executor.memory": "3g"}
    with pytest.raises(SpecError, match="set it on the server"), backend_on(tmp_path, conf=conf) as backend:
        backend.store([1])


def test_a_server_that_is_not_there(tmp_path):
    with (
        pytest.raises(ResourceError, match="sc://127.0.0.1:1 cannot be reached") as caught,
        backend_on(tmp_path, master="sc://127.0.0.1:1/;token=hush") as backend,
    ):
        backend.store([1])
    assert "hush" not in str(caught.value)


def test_sigterm_cancels_the_job(url, tmp_path):
    import psutil

    script = """
import os, pathlib, sys, time
from scalestat.backends.choose import open_backend
from scalestat.spec.schema import Spec
spec = Spec.model_validate({"data": {}, "model": {"formula": "y ~ x"}, "spark": {"master": sys.argv[1]}})
with open_backend(spec, pathlib.Path.cwd()) as backend:
    backend.store([sys.argv[2]]).reduce(lambda path: os.symlink(str(os.getpid()), path) or time.sleep(600))
"""
    (tmp_path / "job.py").write_text(script)
    with subprocess.Popen([sys.executable, tmp_path / "job.py", url, tmp_path / "worker"]) as process:
        while not (tmp_path / "worker").is_symlink():
            assert process.poll() is None
            time.sleep(0.2)
        worker = psutil.Process(int(os.readlink(tmp_path / "worker")))
        process.terminate()
        assert process.wait(60) == 143
    worker.wait(60)
