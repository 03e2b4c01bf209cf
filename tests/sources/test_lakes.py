"""Delta and Iceberg tables, written by their own libraries, against plain copies of the rows that they hold."""

import datetime
import json
import struct
import uuid
import zlib
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commanding import call, fit_to
from deltalake import DeltaTable, WriterProperties, write_deltalake
from fitting import errors, estimates, fit
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent, ManifestWriterV2
from reading import load, read_elsewhere

from scalestat.errors import DataError, SpecError

FORMULA = "y ~ x + region + year"


def rows(seed, count=300):
    random = np.random.default_rng(seed)
    x = random.normal(size=count)
    regions, years = random.choice(["north", "s p/%", "007"], count), random.integers(1, 4, count)
    return pd.DataFrame({"y": (x + random.logistic(size=count) > 0) * 1, "x": x, "region": regions, "year": years})


def assert_same_fit(frame, backend="local", **data):
    found, wanted = fit(None, FORMULA, {"data": data, "backend": backend}), fit(frame, FORMULA)
    terms = list(wanted.coefficients)
    np.testing.assert_allclose(estimates(found, terms), estimates(wanted), rtol=1e-7)
    np.testing.assert_allclose(errors(found, terms), errors(wanted), rtol=1e-7)


@pytest.fixture
def delta(tmp_path):
    """The folder, and the rows of its last version."""
    path = tmp_path / "loans"
    write_deltalake(path, rows(0), partition_by=["region", "year"])
    write_deltalake(path, rows(1), mode="overwrite")
    write_deltalake(path, rows(2), mode="append")
    DeltaTable(path).delete("x > 1")
    return path, pd.concat([rows(1), rows(2)]).query("x <= 1")


def test_delta_versions(delta):
    path, current = delta
    assert_same_fit(current, path=path)
    assert_same_fit(rows(0), path=path, version=0)
    assert load(path).columns == load(path, block_rows=50).columns  # in one order
    with pytest.raises(SpecError, match="versions 0 to 3"):
        load(path, version=4)
    with pytest.raises(SpecError, match="data.csv.skip"):
        load(path, csv={"skip": 1})


def test_parts_of_a_delta_table_are_refused(delta, tmp_path):
    path, _ = delta
    file = next(path.glob("*/*/*.parquet"))
    (tmp_path / "link.parquet").symlink_to(file)
    for part in (file, file.parent, path / "**/*.parquet", tmp_path / "link.parquet", tmp_path, [path, path]):
        with pytest.raises(DataError, match="Delta table.*deleted rows"):
            load(part)


def test_verify_reruns_on_the_recorded_version(delta, tmp_path):
    path, current = delta
    fit_to(tmp_path, path, FORMULA)
    (manifest,) = tmp_path.rglob("manifest.json")
    assert json.loads(manifest.read_text())["data"]["version"] == 3
    write_deltalake(path, rows(3), mode="append")
    current.to_parquet(tmp_path / "copy.parquet")
    call("verify", manifest)
    call("verify", manifest, "--data", path)
    call("verify", manifest, "--data", tmp_path / "copy.parquet")
    call("verify", manifest, "--set", "data.version=4", code=6)
    call("predict", manifest.parent, path, "-o", tmp_path / "new.csv")
    assert len(pd.read_csv(tmp_path / "new.csv")) == len(current) + 300


def commit(path, version, *actions):
    (path / "_delta_log" / f"{version:020}.json").write_text("".join(json.dumps(one) + "\n" for one in actions))


def delete_by_vector(path, version, add, gone):
    """deltalake writes no deletion vector, so this one follows the protocol: a 64-bit Roaring bitmap in a file."""
    bitmap = struct.pack(f"<IQIIIHHI{len(gone)}H", 1681511377, 1, 0, 12346, 1, 0, len(gone) - 1, 16, *gone)
    file = path / f"deletion_vector_{uuid.UUID(int=version)}.bin"
    file.write_bytes(b"\x01" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    vector = {"storageType": "u", "pathOrInlineDv": f"{version:020}", "offset": 1, "sizeInBytes": len(bitmap)}
    removal = {"remove": {"path": add["path"], "dataChange": True}}
    commit(path, version, removal, {"add": {**add, "deletionVector": {**vector, "cardinality": len(gone)}}})


def first_files(path):
    actions = map(json.loads, (path / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    return [action["add"] for action in actions if "add" in action]


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_delta_deletion_vectors_in_mapped_partitions(tmp_path, mapping):
    """Each file has several row groups, and more rows than one of the engine's batches."""
    frame = pd.DataFrame({"n": range(60_000), "the year": [1, 2, 3] * 20_000})
    features = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": mapping}
    groups = WriterProperties(max_row_group_size=7000)
    write_deltalake(tmp_path, frame, partition_by=["the year"], configuration=features, writer_properties=groups)
    deleted = []
    for version, add in enumerate(first_files(tmp_path)[:2], 1):
        delete_by_vector(tmp_path, version, add, gone := range(version, 17_000, 7))
        deleted += pq.ParquetFile(tmp_path / unquote(add["path"])).read().column(0).take(list(gone)).to_pylist()
    found = pd.DataFrame(load(tmp_path, block_rows=4099).columns)
    assert found.sort_values("n").to_dict("list") == frame.drop(deleted).to_dict("list")
    if mapping == "name":
        assert read_elsewhere([tmp_path], "n") == [list(found.n)]


def test_delta_deletion_vectors_and_unknown_features(tmp_path):
    write_deltalake(tmp_path, rows(0), configuration={"delta.enableDeletionVectors": "true"})
    delete_by_vector(tmp_path, 1, *first_files(tmp_path), gone := range(0, 300, 3))
    assert_same_fit(rows(0).drop(gone), path=tmp_path)
    features = dict.fromkeys(("readerFeatures", "writerFeatures"), ["deletionVectors", "tomorrow"])
    commit(tmp_path, 2, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(DataError, match="tomorrow"):
        load(tmp_path)


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_delta_types_against_its_own_engine(tmp_path, mapping):
    moments = [datetime.datetime(2024, 1, 2, 3, 4, 5, 6), None, datetime.datetime(1960, 1, 1)]
    kinds = {"zoned": pa.timestamp("us", "UTC"), "naive": pa.timestamp("us"), "day": pa.date32()}
    columns = {name: pa.array(moments).cast(kind) for name, kind in kinds.items()}
    columns |= {"word": ["a b/%41", None, "é"], "flag": [True, None, False], "small": pa.array([1, None, 3], pa.int8())}
    columns["money"] = pa.array(["1.25", None, "10.50"]).cast(pa.decimal128(9, 2))
    parts = {f"by {name}": column for name, column in columns.items()}
    path, features = tmp_path / "a table", {"delta.columnMapping.mode": mapping}
    write_deltalake(path, pa.table({"n": [1, 2, 3]} | columns | parts), partition_by=[*parts], configuration=features)
    if mapping == "none":
        write_deltalake(path, pa.table({"n": [4], "later": [1.5]}), mode="append", schema_mode="merge")
    engine = pa.table(DeltaTable(path).scan())
    found, wanted = (pa.table(one.columns).sort_by("n") for one in (load(path), load(frame=engine)))
    assert found.equals(wanted) and len(found) == 3 + (mapping == "none")
    assert set(load(path, values=["by small"]).columns["by small"]) == {1, None, 3}


def test_a_shallow_clone_of_a_delta_table(tmp_path):
    origin, clone = tmp_path / "the origin", tmp_path / "clone"
    for path, seed in ((origin, 0), (clone, 1)):
        write_deltalake(path, rows(seed), configuration={"delta.enableDeletionVectors": "true"})
    (add,) = first_files(origin)
    delete_by_vector(clone, 1, add | {"path": (origin / add["path"]).as_uri()}, [0, 7])
    assert_same_fit(pd.concat([rows(0).drop([0, 7]), rows(1)]), path=clone)


def test_delta_column_mapping_lists_and_lost_files(tmp_path):
    table = pa.table({'Net "pay"': [1.5, None], "tags": [["a", "b"], []]})
    write_deltalake(tmp_path, table, configuration={"delta.columnMapping.mode": "name"})
    assert load(tmp_path, sets=["tags"]).columns == table.to_pydict()
    next(tmp_path.rglob("*.parquet")).unlink()
    with pytest.raises(DataError, match="lost"):
        load(tmp_path, sets=["tags"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_iceberg(tmp_path):
    catalog = SqlCatalog("lake", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
    catalog.create_namespace("bank")
    table = catalog.create_table("bank.loans", pa.table(rows(0)).schema)
    with pytest.raises(DataError, match="no rows"):
        load(table.metadata_location)
    table.update_spec().add_identity("year").commit()
    table.append(pa.table(rows(0)))
    first, earlier_file = table.current_snapshot().snapshot_id, table.metadata_location
    table.append(pa.table(rows(1)))
    table.delete("x > 1")
    assert_same_fit(pd.concat([rows(0), rows(1)]).query("x <= 1"), path=table.metadata_location)
    assert_same_fit(rows(0), path=table.metadata_location, version=first)
    assert "later metadata file" in load(earlier_file).notes
    table.update_schema().rename_column("x", "income").commit()
    current = load(table.metadata_location, values=["income"])
    assert current.details["version"] == table.current_snapshot().snapshot_id and not current.notes
    assert (
        load(table.metadata_location, values=["income"], version=current.details["version"]).columns == current.columns
    )
    with pytest.raises(SpecError, match=str(first)):
        load(table.metadata_location, version=1)
    for part in ("", "data", "data/year=1", "**/*.parquet"):
        with pytest.raises(DataError, match="Iceberg table.*current metadata file"):
            load(tmp_path / "bank/loans" / part)


def commit_deletes(table, monkeypatch, path, deletes, beside, **keys):
    """pyiceberg deletes by rewriting, so its writer of manifests is told that this one lists delete files."""
    pq.write_table(deletes, path)
    sizes = {"record_count": len(deletes), "file_size_in_bytes": path.stat().st_size}
    file = DataFile.from_args(
        file_path=path.as_uri(), file_format=FileFormat.PARQUET, partition=beside.partition, **sizes, **keys
    )
    file.spec_id, meta = beside.spec_id, ManifestWriterV2._meta.fget
    with monkeypatch.context() as patch:
        patch.setattr(ManifestWriterV2, "content", lambda _: ManifestContent.DELETES)
        patch.setattr(ManifestWriterV2, "_meta", property(lambda writer: meta(writer) | {"content": "deletes"}))
        with table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
            snapshot.append_data_file(file)


@pytest.fixture
def iceberg(tmp_path, monkeypatch):
    """A table with position deletes, and the rows that are left."""
    catalog = SqlCatalog("lake", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
    catalog.create_namespace("bank")
    table = catalog.create_table(
        "bank.loans", pa.table(rows(0)).schema, properties={"write.parquet.row-group-limit": 30}
    )
    table.update_spec().add_identity("year").commit()
    table.append(pa.table(rows(0)))
    table.append(pa.table(rows(1)))
    files, left = (
        [task.file for task in table.scan().plan_files() if task.file.partition[0] == 2],
        pd.concat([rows(0), rows(1)]),
    )
    for step, named in ((3, files), (5, files[:1])):  # the two overlap
        places = [(file.file_path, place) for file in named for place in range(1, file.record_count, step)]
        deletes = pa.table(pd.DataFrame(sorted(places), columns=["file_path", "pos"]))
        keys = {"content": DataFileContent.POSITION_DELETES}
        commit_deletes(table, monkeypatch, tmp_path / f"{step}.parquet", deletes, files[0], **keys)
        for file in named:
            left = left[~left.x.isin(pd.read_parquet(file.file_path, partitioning=None).x[1::step])]
    assert len(left) < 540
    return table, left


def test_iceberg_delete_files(iceberg, tmp_path, monkeypatch):
    table, left = iceberg
    assert_same_fit(left, path=table.metadata_location)
    assert sorted(*read_elsewhere([table.metadata_location], "x")) == sorted(left.x)
    assert_same_fit(rows(0), path=table.metadata_location, version=table.snapshots()[0].snapshot_id)
    fit_to(tmp_path, table.metadata_location, FORMULA)
    before, file = table.current_snapshot().snapshot_id, next(iter(table.scan().plan_files())).file
    keys = {"content": DataFileContent.EQUALITY_DELETES, "equality_ids": [1]}
    commit_deletes(table, monkeypatch, tmp_path / "equal.parquet", pa.table({"y": [1]}), file, **keys)
    with pytest.raises(DataError, match="has equality deletes"):
        load(table.metadata_location)
    assert_same_fit(left, path=table.metadata_location, version=before)
    call("verify", tmp_path / "results", "--data", table.metadata_location)


@pytest.mark.platforms
@pytest.mark.parametrize("backend", ["tensorflow", "spark"])
def test_tables_on_other_backends(delta, iceberg, backend):
    assert_same_fit(delta[1], backend, path=delta[0])
    assert_same_fit(iceberg[1], backend, path=iceberg[0].metadata_location)
