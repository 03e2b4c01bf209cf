"""Stata, SPSS, SAS and R files, with their labels and missing codes."""

import datetime
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from commanding import fit_to, predicted
from rdata.conversion.to_r import ConverterFromPythonToR
from reading import load, saved

from scalestat.errors import DataError, ResourceError
from scalestat.sources.formats import surveys

FRAME = pd.DataFrame({"town": [1, 2, 3, 1, 2, 3], "kids": [0, 1, 2, 0, 1, 9], "y": [1.5, 2, 4, 2.5, 5, 7]})
LABELS = {"town": {1: "Newton", 2: "Newton", 3: "Dover"}, "kids": {0: "None", 9: "Refused"}}


class Converter(ConverterFromPythonToR):
    def convert_to_r_sym(self, name):
        """Written out each time, since references would be numbered in the order of making and not of the file."""
        return ConverterFromPythonToR().convert_to_r_sym(name)


def write_rds(path, frame, attributes):
    """With these attributes on the columns, each a value or a mapping that becomes a named vector."""
    converter = Converter()
    parsed = converter.convert_to_r_data(frame)
    for name, own in attributes.items():
        column = parsed.object.value[frame.columns.get_loc(name)]
        plain = {key: np.array([*value] if isinstance(value, dict) else value) for key, value in own.items()}
        column.attributes = pair = converter.convert_to_r_attributes(plain)
        column.info.attributes, column.info.object = True, "class" in own
        for value in own.values():
            if isinstance(value, dict):
                pair.value[0].attributes = converter.convert_to_r_attributes({"names": np.array([*value.values()])})
                pair.value[0].info.attributes = True
            pair = pair.value[1]
    rdata.unparser.unparse_file(path, parsed, file_type="rds")


def write(path, frame=FRAME, labels=LABELS):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels, variable_labels={"y": "Income"}, version=118)
    elif path.suffix == ".sav":
        pyreadstat.write_sav(
            frame, path, column_labels={"y": "Income"}, variable_value_labels=labels, row_compress=True
        )
    else:
        own = {name: {"labels": table, "class": ["haven_labelled"]} for name, table in labels.items()}
        write_rds(path, frame, own | {"y": {"label": ["Income"]}})
    return path


@pytest.mark.parametrize("name", ["a.dta", "a.sav", "a.rds"])
def test_labels_merge_no_codes_and_a_few_make_no_category(tmp_path, name):
    path = write(tmp_path / name)
    found = load(path, block_rows=2)
    assert found.columns == FRAME.to_dict("list") | {"town": ["Newton (1)", "Newton (2)", "Dover"] * 2}
    assert "C(kids)" in found.notes and "town" not in found.notes
    assert found.details["variable_labels"] == {"y": "Income"}
    assert load(path, values=["y"], where='kids != "Refused"').columns["y"] == [*FRAME.y[:5]]
    with pytest.raises(DataError, match=name):
        load(saved(tmp_path, path.read_bytes()[: -20 if name != "a.dta" else 900], name))


def test_a_reference_keeps_a_partly_labelled_column_a_category(tmp_path):
    path = write(tmp_path / "a.dta")
    fit = fit_to(tmp_path, path, "y ~ kids", family="gaussian", reference={"kids": "None"})
    assert [*predicted(tmp_path, path)[0].prediction] == pytest.approx([2, 3.5, 4, 2, 3.5, 7])
    found = fit.coefficients.set_index("term").estimate
    assert found.to_dict() == pytest.approx({"(Intercept)": 2, "kids[1]": 1.5, "kids[2]": 2, "kids[Refused]": 5})


def test_a_late_value_without_a_label_makes_a_number(tmp_path):
    frame = pd.DataFrame({"y": 0.5, "town": [3] * 3000 + [4]})
    path = write(tmp_path / "a.dta", frame, {"town": LABELS["town"]})
    assert load(path, block_rows=1000).columns["town"] == [*frame.town]


def test_waves_are_joined_by_their_codes(tmp_path):
    write(tmp_path / "0.dta", labels=None)
    write(tmp_path / "1.dta", labels={"town": {1: "North", 2: "East"}})
    write(tmp_path / "2.dta", labels={"town": {2: "Eastern", 3: "South"}})
    found = load(tmp_path)
    assert found.columns["town"] == ["North", "East", "South"] * 6
    assert "2 is 'East' in one and 'Eastern' in another" in found.notes


def test_a_stata_year_is_a_number(tmp_path):
    days = pd.to_datetime(["1970-01-01", "1981-01-01"])
    frame = pd.DataFrame({"x": 1, "year": days, "day": days})
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"year": "ty", "day": "td"})
    assert load(tmp_path / "a.dta", values=["year", "day"], block_rows=1).columns == {
        "year": [1970, 1981],
        "day": [*days.date],
    }


@pytest.mark.parametrize("rows", [4, 5])
def test_spss_missing_codes_dates_and_labelled_text(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(surveys, "CHUNK_CELLS", 1)
    day = datetime.date(2024, 1, 31)
    frame = pd.DataFrame({"age": [30, -9, 98, 41, 50], "sex": [*"fmxfm"], "day": [day, None, day, day, day]})[:rows]
    missing = {"age": [-9, {"lo": 97, "hi": 99}], "sex": ["x"]}
    labels = {"sex": {"f": "Female", "m": "Male"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges=missing, variable_value_labels=labels)
    wanted = {"age": [30, None, None, 41, 50], "sex": ["Female", "Male", None, "Female", "Male"], "day": [*frame.day]}
    assert load(tmp_path / "a.sav", block_rows=2).columns == {name: cells[:rows] for name, cells in wanted.items()}


def test_a_sas_transport_file(tmp_path, monkeypatch):
    monkeypatch.setattr(surveys, "CHUNK_CELLS", 1)
    pyreadstat.write_xport(FRAME, tmp_path / "a.xpt", column_labels={"y": "Income"})
    found = load(tmp_path / "a.xpt", block_rows=2)
    assert found.columns == FRAME.to_dict("list")
    assert found.details["variable_labels"] == {"y": "Income"}


def test_r_factors_dates_and_missing_values(tmp_path):
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["low", None, "high"], ["low", "high"]),
            "count": pd.array([1, None, 3], "Int32"),
            "word": pd.array(["NA", None, "b"], "string"),
            "day": [1.0, np.nan, -1.0],
            "age": [30.0, 99.0, -9.0],
        }
    )
    write_rds(tmp_path / "a.rds", frame, {"day": {"class": ["Date"]}, "age": {"na_values": [-9], "na_range": [97, 99]}})
    found = load(tmp_path / "a.rds")
    assert found.columns == {
        "size": ["low", None, "high"],
        "count": [1, None, 3],
        "word": ["NA", None, "b"],
        "day": [datetime.date(1970, 1, 2), None, datetime.date(1969, 12, 31)],
        "age": [30, None, None],
    }
    assert 'reference: {"size": "low"}' in found.notes
    rdata.write_rds(tmp_path / "b.rds", np.arange(3.0))
    with pytest.raises(DataError, match="one data frame"):
        load(tmp_path / "b.rds")


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    path = write(tmp_path / "a.sav")
    monkeypatch.delitem(sys.modules, surveys.__name__)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ResourceError, match="pip install pyreadstat"):
        load(path)
