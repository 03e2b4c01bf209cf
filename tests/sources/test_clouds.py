"""Google's and Azure's stores, against emulators that these tests start on loopback."""

import base64
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commanding import call
from pyarrow.fs import FileSelector
from reading import load, read_elsewhere

import scalestat
from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.remote.stores import access_to

KEY = base64.b64encode(b"dummy-Pa55").decode()
RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"y": RANDOM.integers(0, 2, 200), "x": RANDOM.normal(size=200)})


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in os.environ:
        if name.startswith(("AZURE_", "GOOGLE_", "STORAGE_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@contextmanager
def emulator(command, advice, folder, **settings):
    """Its address."""
    if not shutil.which(program := command.split()[0]):
        pytest.skip(f"{program} is not on the PATH ({advice})")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    arguments = command.format(port=port).split()
    with subprocess.Popen(arguments, cwd=folder, env=os.environ | settings, **quiet) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0 or server.poll() is not None:
                        break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def azurite(tmp_path_factory):
    command = "azurite-blob --blobHost 127.0.0.1 --blobPort {port} --disableTelemetry --skipApiVersionCheck"
    folder = tmp_path_factory.mktemp("azure")
    with emulator(command, "npm install -g azurite", folder, AZURITE_ACCOUNTS=f"bank:{KEY}") as address:
        yield address


@pytest.fixture(scope="module")
def google_emulator(tmp_path_factory):
    command = "gcp-storage-emulator start --host 127.0.0.1 --port {port} --in-memory --default-bucket loans"
    with emulator(command, "pipx install gcp-storage-emulator", tmp_path_factory.mktemp("google")) as address:
        yield address


@pytest.fixture
def azure(azurite, monkeypatch):
    connection = f"DefaultEndpointsProtocol=http;AccountName=bank;AccountKey={KEY};BlobEndpoint={azurite}/bank;"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
    access_to("abfs://loans").connect().create_dir("loans")
    return "abfss://loans@bank.dfs.core.windows.net"


@pytest.fixture
def google(google_emulator, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", google_emulator)
    monkeypatch.setenv("GCE_METADATA_ROOT", google_emulator.removeprefix("http://"))  # if credentials were sought
    return "gs://loans"


@pytest.fixture(params=["azure", "google"])
def root(request):
    return request.getfixturevalue(request.param)


def put(url, content):
    access = access_to(url)
    with access.connect().open_output_stream(access.path, compression=None) as stream:
        stream.write(content)


@pytest.mark.platforms
def test_input(root):
    put(f"{root}/all/year=1/0.parquet", ROWS[:150].to_parquet())
    put(f"{root}/all/year=2/0.parquet", ROWS[150:].to_parquet())
    put(f"{root}/one.csv", ROWS.to_csv(index=False).encode())
    assert load(f"{root}/all/").columns == {**ROWS.to_dict("list"), "year": [1] * 150 + [2] * 50}
    assert load(f"{root}/all/*2/*.parquet").columns["x"] == list(ROWS.x[150:])
    assert load(f"{root}/one.csv").fingerprints[0]["path"] == f"{root}/one.csv"
    assert read_elsewhere([f"{root}/all"], "x") == [list(ROWS.x)]
    for absent in (f"{root}/two.csv", f"{root.replace('loans', 'other')}/one.csv"):
        with pytest.raises(SpecError, match="no such"):
            load(absent)


@pytest.mark.platforms
def test_output(root, tmp_path):
    ROWS.to_parquet(data := tmp_path / "a.parquet")
    access = access_to(url := f"{root}/run")
    for name, output in (("first", url), ("second", url), ("second", tmp_path / "plain")):
        spec = {"data": {"path": data}, "models": {name: {"formula": "y ~ x"}}, "report": False, "backend": "local"}
        plain = scalestat.run(spec, output=output)
    found = access.connect().get_file_info(FileSelector(access.path, recursive=True))
    assert {info.base_name for info in found if info.is_file} == {path.name for path in plain.output.rglob("*.*")}
    assert scalestat.load(url).models["second"].coefficients.equals(plain.models["second"].coefficients)
    assert call("table", url).stdout == call("table", plain.output).stdout
    call("verify", url)
    call("predict", url, data, "-o", tmp_path / "new.csv")
    assert len(pd.read_csv(tmp_path / "new.csv")) == len(ROWS)
    with pytest.raises(ResourceError, match="other.*cannot be used"):
        scalestat.run(spec, output=url.replace("loans", "other"))


@pytest.mark.platforms
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_iceberg_table(root, monkeypatch):
    from pyiceberg.catalog.sql import SqlCatalog
    from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO

    def file(_, url):
        return PyArrowFile(url, access_to(url).path, access_to(url).connect())

    with monkeypatch.context() as patch:  # pyiceberg's own way in has no setting for these emulators
        patch.setattr(PyArrowFileIO, "new_input", file)
        patch.setattr(PyArrowFileIO, "new_output", file)
        own_files = {"py-io-impl": "pyiceberg.io.pyarrow.PyArrowFileIO"}
        catalog = SqlCatalog("lake", uri="sqlite:///:memory:", warehouse=f"{root}/lake", **own_files)
        catalog.create_namespace("ice")
        table = catalog.create_table("ice.berg", pa.table(ROWS).schema)
        table.append(pa.table(ROWS))
        table.delete("x > 1")
    assert load(table.metadata_location).columns == ROWS.query("x <= 1").to_dict("list")
    with pytest.raises(DataError, match="deleted rows"):
        load(f"{root}/lake/ice/berg/data")


@pytest.mark.platforms
def test_delta_table_on_azure(azure, tmp_path):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(tmp_path, ROWS)
    DeltaTable(tmp_path).delete("x > 1")
    for file in tmp_path.rglob("*.*"):
        put(f"{azure}/delta/{file.relative_to(tmp_path).as_posix()}", file.read_bytes())
    for url in (f"{azure}/delta", "abfs://loans/delta"):
        assert load(url).columns == ROWS.query("x <= 1").to_dict("list")
    assert load(f"{azure}/delta", version=0).columns == ROWS.to_dict("list")
    with pytest.raises(DataError, match="deleted rows"):
        load(f"{azure}/delta/*.parquet")


@pytest.mark.platforms
def test_a_wrong_key_on_azure(azure, monkeypatch):
    wrong, name = base64.b64encode(b"wrong").decode(), "AZURE_STORAGE_CONNECTION_STRING"
    monkeypatch.setenv(name, os.environ[name].replace(KEY, wrong))
    with pytest.raises(ResourceError, match=r"cannot be read.*AZURE_STORAGE") as caught:
        load(f"{azure}/one.csv")
    assert wrong not in str(caught.value)


def test_which_account_gets_which_key(monkeypatch):
    """Nothing is sent."""

    def found(url):
        options = access_to(url).delta_options()
        return [options[f"azure_storage_{name}"] for name in ("endpoint", "account_key", "sas_key")]

    for url in ("abfs://loans/a.csv", "abfss://loans@bank.example.org/a.csv"):
        with pytest.raises(SpecError, match="names no storage account"):
            access_to(url)
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "bank")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", KEY)
    assert found("abfs://loans/a.csv") == ["https://bank.blob.core.windows.net", KEY, None]
    shop = "abfss://loans@shop.dfs.core.windows.net/a.csv"
    assert found(shop) == ["https://shop.blob.core.windows.net", None, None]
    signed = "BlobEndpoint=https://shop.blob.core.windows.net/;SharedAccessSignature=sv=1&sig=a"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", signed)
    assert found(shop) == ["https://shop.blob.core.windows.net", None, "sv=1&sig=a"]
