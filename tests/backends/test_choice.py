import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from scalestat.backends import choose
from scalestat.backends.limits import usable_cores, usable_memory
from scalestat.errors import ResourceError, SpecError
from scalestat.spec.schema import Spec

SparkFrame = type("DataFrame", (), {"__module__": "pyspark.sql.dataframe"})
ADAM = {"formula": "y ~ x", "solver": {"method": "adam"}}


def spec_with(**keys):
    return Spec.model_validate({"data": {"path": "a.csv"}, "model": {"formula": "y ~ x"}, **keys})


@pytest.mark.parametrize(
    ("keys", "gpu", "expected"),
    [
        ({}, False, "local"),
        ({}, True, "tensorflow"),
        ({"backend": "local"}, True, "local"),
        ({"model": ADAM}, False, "tensorflow"),
        ({"spark": {"master": "local[2]"}}, True, "spark"),
        ({"spark": {"partitions": 2}}, False, "local"),
        ({"data": {"table": "loans"}}, False, "spark"),
    ],
)
def test_auto(keys, gpu, expected, monkeypatch):
    monkeypatch.setattr(choose, "has_gpu", lambda: gpu)
    monkeypatch.setattr(choose, "tensorflow_has_gpu", lambda: gpu)
    assert choose.backend_name(spec_with(**keys)) == expected


def test_a_gpu_that_tensorflow_cannot_use(monkeypatch, tmp_path):
    monkeypatch.setattr(choose, "has_gpu", lambda: True)
    for visible, expected in (([], "local"), (["GPU:1"], "tensorflow")):
        config = SimpleNamespace(get_visible_devices={"GPU": visible}.get)
        monkeypatch.setitem(sys.modules, "tensorflow", SimpleNamespace(config=config))
        assert choose.backend_name(spec_with()) == expected
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    with choose.open_backend(spec_with(), tmp_path) as backend:
        assert backend.name == "local" and "tensorflow[and-cuda]" in backend.notes[0]


@pytest.mark.parametrize(("backend", "package"), choose.PACKAGES.items())
def test_a_missing_backend_says_what_to_install(backend, package, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ResourceError, match=f"pip install {package}"):
        choose.open_backend(spec_with(backend=backend), tmp_path)


def test_spark_connect_chooses_spark():
    frame = type("DataFrame", (), {"__module__": "pyspark.sql.connect.dataframe"})()
    assert choose.backend_name(spec_with(data={}), frame) == "spark"
    assert choose.backend_name(spec_with(spark={"master": "sc://127.0.0.1:15002"})) == "spark"


def test_a_spark_frame_needs_spark():
    assert choose.backend_name(spec_with(), SparkFrame()) == "spark"
    with pytest.raises(SpecError, match="Spark frame"):
        choose.backend_name(spec_with(backend="local"), SparkFrame())
    with pytest.raises(SpecError, match="Mini-batch"):
        choose.backend_name(spec_with(model=ADAM), SparkFrame())


def test_looking_for_a_gpu_imports_no_engine():
    script = "import sys; from scalestat.backends.choose import has_gpu; has_gpu(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"tensorflow", "pyspark"} & set(modules)


def test_settings_are_honoured_or_noted(tmp_path):
    spec = spec_with(backend="local", spark={"partitions": 2}, threads=3, memory="2GiB", spill="scratch")
    with choose.open_backend(spec, tmp_path) as backend:
        assert (backend.threads, backend.memory) == (3, 2**31)
        assert (tmp_path / "scratch").is_dir()
        assert len(backend.notes) == 1
        assert "`spark` settings" in backend.notes[0]


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/pod/job",
            {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000", "pod/memory.max": "5000000"},
        ),
        (
            "4:memory:/seen/from/host\n2:cpu,cpuacct:/job",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "150000",
                "cpu/job/cpu.cfs_period_us": "50000",
                "memory/memory.limit_in_bytes": "5000000",
            },
        ),
    ],
)
def test_container_limits(groups, files, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert usable_cores(tmp_path) == 8
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (usable_cores(tmp_path), usable_memory(tmp_path)) == (3, 5_000_000)


def limited(kilobytes, *arguments):
    command = f'ulimit -v {kilobytes} && exec "$@"'
    call = ["bash", "-c", command, "-", sys.executable, "-m", "scalestat", *map(str, arguments)]
    return subprocess.run(call, capture_output=True, text=True, timeout=120)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_address_space_is_heeded_or_refused(tmp_path):
    (tmp_path / "a.csv").write_text("y,x\n1,0\n2,0\n5,1\n6,1\n")
    spec = tmp_path / "a.yaml"
    spec.write_text("{data: {path: a.csv}, model: {formula: y ~ x, family: gaussian}, memory: 8GB, report: false}")
    refused = limited(300_000, "run", spec)
    assert refused.returncode == 5 and "ulimit -v" in refused.stderr
    done = limited(1_000_000, "run", spec)
    assert done.returncode == 0, done.stderr
    details = json.loads((tmp_path / "out/a/manifest.json").read_text())["backend_details"]
    assert details["threads"] == 1 and details["memory"] < 200e6
