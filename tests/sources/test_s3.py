"""S3, against an emulator that these tests start on loopback."""

import io
import json
import os
import shutil
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commanding import call
from fitting import estimates, fit
from pyarrow.fs import FileSelector
from reading import load, read_elsewhere

import scalestat
from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.opening import open_source
from scalestat.sources.remote.stores import access_to
from scalestat.spec.sections.data import Data

PASSWORD = "dummy-Pa55"
# One store behind two ports. The second serves as another endpoint, or as a proxy: it answers for whichever is asked.
SERVE_S3 = """
import json, sys, threading
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
store = DomainDispatcherApplication(create_backend_app)
def logged(request, reply):
    with open(sys.argv[1], "a") as log:
        print(json.dumps({key: value for key, value in request.items() if isinstance(value, str)}), file=log)
    return store(request, reply)
for server in (make_server("127.0.0.1", 0, logged, threaded=True) for _ in range(2)):
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.server_port, flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """In a process of its own: deltalake holds the interpreter's lock while it waits for a reply."""
    log = tmp_path_factory.mktemp("s3") / "requests"

    def requests():
        """Those since the last call."""
        lines = log.read_text().splitlines()
        log.write_text("")
        return list(map(json.loads, lines))

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SERVE_S3, log], **pipes) as process:
        first, second = (f"http://127.0.0.1:{int(process.stdout.readline())}" for _ in range(2))
        yield SimpleNamespace(first=first, second=second, requests=requests)
        process.kill()


@pytest.fixture
def bucket(monkeypatch, server):
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": PASSWORD, "ENDPOINT_URL": server.first}
    settings |= {"EC2_METADATA_DISABLED": "true", "METADATA_ENDPOINT": server.first}  # the second is deltalake's
    settings |= {"DEFAULT_REGION": "us-east-1", "CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    import boto3

    client = boto3.client("s3", endpoint_url=server.first)
    client.create_bucket(Bucket="loans")
    return lambda key, body: client.put_object(Bucket="loans", Key=key, Body=body)


def as_parquet(**columns):
    pq.write_table(pa.table(columns), body := io.BytesIO())
    return body.getvalue()


def put_delta(bucket, folder, key):
    from deltalake import write_deltalake

    for x in (1.5, 2.5):
        write_deltalake(folder, pa.table({"x": [x], "year": [1]}), mode="overwrite", partition_by=["year"])
    for file in (file for file in folder.rglob("*") if file.is_file()):
        bucket(f"{key}/{file.relative_to(folder).as_posix()}", file.read_bytes())


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_small_object_is_fetched_once(bucket, server, format):
    parts = np.random.default_rng(0).normal(size=(20, 10))
    for place, x in enumerate(parts):
        text = "\n".join(["x", *map(str, x)]).encode()
        bucket(f"many/{format}/{place:02}.{format}", text if format == "csv" else as_parquet(x=x))
    server.requests()
    found = fit(None, "x ~ 1", {"data": {"path": f"s3://loans/many/{format}"}}, family="gaussian")
    assert estimates(found) == pytest.approx([parts.mean()])
    methods = [(one["REQUEST_METHOD"], one["PATH_INFO"].endswith(f".{format}")) for one in server.requests()]
    assert methods.count(("GET", True)) == 20
    assert methods.count(("HEAD", True)) <= 20  # Arrow asks for the size whenever it opens an object
    assert sum(not is_object for _, is_object in methods) <= 13


def test_objects_beyond_what_is_held(bucket, monkeypatch, tmp_path):
    for place in range(3):
        bucket(f"large/{place}.parquet", as_parquet(x=[place + 0.5] * 10**place))
    wanted = [0.5] + [1.5] * 10 + [2.5] * 100
    monkeypatch.setattr("scalestat.sources.remote.objects.HELD_BYTES", 0)
    assert load("s3://loans/large").columns["x"] == wanted
    monkeypatch.setattr("scalestat.sources.remote.objects.TINY_BYTES", 0)
    assert load("s3://loans/large").columns["x"] == wanted
    source = open_source(Data(path="s3://loans/large"), tmp_path, 10)
    source.check_unchanged()
    bucket("large/1.parquet", as_parquet(x=[1.5, 3.0]))
    with pytest.raises(DataError, match="1.parquet changed"):
        source.check_unchanged()


CONFIG = """
[default]
region = sa-east-1
[profile work]
region = eu-west-2
endpoint_url = {second}
[profile services]
endpoint_url = {first}
services = own
[services own]
s3 =
  endpoint_url = {second}
"""


@pytest.mark.parametrize(
    ("settings", "port", "region"),
    [
        ({"AWS_REGION": "eu-west-1"}, "first", "eu-west-1"),
        ({"AWS_DEFAULT_REGION": "eu-west-3", "AWS_PROFILE": "work"}, "first", "eu-west-3"),
        ({"AWS_DEFAULT_REGION": ""}, "first", "sa-east-1"),
        ({"AWS_DEFAULT_REGION": "", "AWS_ENDPOINT_URL": "", "AWS_PROFILE": "work"}, "second", "eu-west-2"),
        ({"AWS_ENDPOINT_URL": "", "AWS_PROFILE": "services"}, "second", "us-east-1"),
        ({"AWS_ENDPOINT_URL_S3": "{second}"}, "second", "us-east-1"),
        ({"HTTP_PROXY": "{second}"}, "second", "us-east-1"),
        ({"http_proxy": "{second}", "NO_PROXY": "localhost,127.0.0.1"}, "first", "us-east-1"),
        ({"HTTPS_PROXY": "{second}"}, "first", "us-east-1"),
    ],
)
def test_region_endpoint_and_proxy(bucket, server, monkeypatch, tmp_path, settings, port, region):
    bucket("settings/one.csv", b"x\n2.5\n")
    put_delta(bucket, tmp_path / "delta", key := f"settings/{tmp_path.name}")
    (tmp_path / "config").write_text(CONFIG.format(**vars(server)))
    for name, value in {"AWS_CONFIG_FILE": str(tmp_path / "config"), **settings}.items():
        monkeypatch.setenv(name, value.format(**vars(server))) if value else monkeypatch.delenv(name)
    assert access_to("s3://loans").endpoint in (server.first, server.second)  # before anything is sent
    server.requests()
    for url in ("s3://loans/settings/one.csv", f"s3://loans/{key}"):
        assert load(url).columns["x"] == [2.5]
    for request in server.requests():
        assert getattr(server, port).endswith(f":{request['SERVER_PORT']}")
        assert f"/{region}/s3/" in request["HTTP_AUTHORIZATION"]


def test_https_goes_through_its_proxy(bucket, server, monkeypatch):
    bucket("settings/one.csv", b"x\n2.5\n")
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.first.replace("http:", "https:"))
    monkeypatch.setenv("HTTPS_PROXY", server.second)
    server.requests()
    with pytest.raises(ResourceError, match="cannot be read"):  # this proxy makes no tunnels
        load("s3://loans/settings/*.csv")
    asked = {(one["REQUEST_METHOD"], one["SERVER_PORT"]) for one in server.requests()}
    assert asked == {("CONNECT", server.second.rpartition(":")[2])}


def test_keys_from_a_profile(bucket, server, monkeypatch, tmp_path):
    put_delta(bucket, tmp_path / "delta", "profile")
    (tmp_path / "keys").write_text(f"[work]\naws_access_key_id = WORKKEY\naws_secret_access_key = {PASSWORD}\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_PROFILE", "work")
    server.requests()
    assert load("s3://loans/profile").columns["x"] == [2.5]
    assert all("Credential=WORKKEY/" in request["HTTP_AUTHORIZATION"] for request in server.requests())
    monkeypatch.setenv("AWS_PROFILE", "wrok")
    with pytest.raises(SpecError, match="'wrok'.*no such profile"):
        load("s3://loans/profile")


def test_object_store(bucket, tmp_path):
    for year in (2023, 2024):
        bucket(f"all/year={year}/0.parquet", as_parquet(x=[year / 2]))
    bucket("all/_SUCCESS", b"")
    bucket("one.csv", b"a;b\n1;0,5\n")
    assert load("s3://loans/all/").columns == {"x": [1011.5, 1012.0], "year": [2023, 2024]}
    assert load("s3://loans/all/*4/*.parquet").columns["x"] == [1012.0]
    url = f"s3://dummy:{PASSWORD}@loans/one.csv?endpoint_override={os.environ['AWS_ENDPOINT_URL']}"
    found = load(url)
    assert found.columns == {"a": [1], "b": [0.5]} and PASSWORD not in str(vars(found))
    for absent in (url.replace("one", "two"), url.replace("loans", "other")):
        with pytest.raises(SpecError, match="no such") as caught:
            load(absent)
        assert PASSWORD not in str(caught.value)
    source = open_source(Data(path="s3://loans/one.csv"), tmp_path, 10)
    bucket("one.csv", b"a;b\n1;0,55\n")
    with pytest.raises(DataError, match="changed"):
        source.check_unchanged()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tables_in_an_object_store(bucket, tmp_path):
    from pyiceberg.catalog.sql import SqlCatalog

    old, new = pa.table({"x": [1.5], "year": [1]}), pa.table({"x": [2.5], "year": [1]})
    put_delta(bucket, tmp_path, "lake/delta")
    keys = {"s3.access-key-id": "dummy", "s3.secret-access-key": PASSWORD, "s3.region": "us-east-1"}
    keys["s3.endpoint"] = os.environ["AWS_ENDPOINT_URL"]
    catalog = SqlCatalog("lake", uri="sqlite:///:memory:", warehouse="s3://loans/lake", **keys)
    catalog.create_namespace("ice")
    table = catalog.create_table("ice.berg", old.schema)
    table.append(old)
    table.overwrite(new)
    for url in ("s3://loans/lake/delta/", table.metadata_location):
        assert load(url).columns == new.to_pydict()
    bucket("plain/a.parquet", as_parquet(x=[2.5]))
    assert read_elsewhere(["s3://loans/lake/delta", table.metadata_location, "s3://loans/plain"], "x") == [[2.5]] * 3
    one_file = f"delta/year=1/{next(tmp_path.glob('*/*.parquet')).name}"
    for part in (one_file, "delta/year=1", "d*/*/*.parquet", "", "ice/berg/data", "ice/**/*.parquet"):
        with pytest.raises(DataError, match="deleted rows"):
            load(f"s3://loans/lake/{part}")


def test_results_in_an_object_store(bucket, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    pq.write_table(pa.table({"y": random.integers(0, 2, 200), "x": random.normal(size=200)}), data := tmp_path / "a.pq")
    store, url = access_to("s3://loans").connect(), "s3://loans/run"

    def run(output, name="first"):
        spec = {"data": {"path": data}, "models": {name: {"formula": "y ~ x"}}, "report": False, "backend": "local"}
        return scalestat.run(spec, output=output)

    def names():
        return {info.base_name for info in store.get_file_info(FileSelector("loans/run", recursive=True))}

    bucket("run/notes.txt", b"mine")
    run(url)
    with monkeypatch.context() as patch, pytest.raises(ResourceError, match=url):
        patch.setattr(shutil, "copyfileobj", partial(fail_to_upload, shutil.copyfileobj))
        run(url, "second")
    assert "manifest.json" not in names()
    remote, plain = (run(output, "third").models["third"] for output in (url, tmp_path / "plain"))
    assert remote.coefficients.equals(plain.coefficients)
    assert names() == {"notes.txt", *(path.name for path in (tmp_path / "plain").rglob("*"))}
    for place, results in enumerate((url, tmp_path / "plain")):
        call("predict", results, data, "-o", tmp_path / f"{place}.csv")
    assert (tmp_path / "0.csv").read_text() == (tmp_path / "1.csv").read_text()
    call("verify", url)
    assert call("table", url).stdout == call("table", tmp_path / "plain").stdout
    assert "| run " in call("table", f"{url}/manifest.json", tmp_path / "plain").stdout
    loaded = scalestat.load(url)
    assert loaded.output == url and loaded.models["third"].coefficients.equals(plain.coefficients)
    with pytest.raises(SpecError, match="s3://loans/nothing"):
        scalestat.load("s3://loans/nothing")
    bucket("run/coefficients.csv", b"edited")
    call("verify", url, code=6)
    bucket("taken/coefficients.csv", b"mine")
    with pytest.raises(SpecError, match="s3://loans/taken holds"):
        run("s3://loans/taken")
    with pytest.raises(ResourceError, match="s3://absent/run"):
        run("s3://absent/run")


def fail_to_upload(copy, source, target, size):
    if isinstance(target, pa.NativeFile):
        raise OSError("AWS Error NETWORK_CONNECTION")
    copy(source, target, size)
