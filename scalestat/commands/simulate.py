"""Data from known coefficients, for a first run, the benchmarks and the calibration."""

import csv
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import yaml

from scalestat.errors import ResourceError, SpecError, suggestion

KINDS = ("cross-section", "panel", "sparse", "wide-panel", "two-way", "two-way-poor")
CHUNK_ROWS = 1_000_000
ROW_GROUP_ROWS = 250_000
SPEC_HEADER = "# Written by `scalestat simulate`. The true coefficients are in truth.csv.\n"


class Design(Protocol):
    def model(self) -> dict[str, Any]:
        """The `model:` of a spec that estimates `coefficients`."""

    def coefficients(self) -> dict[str, float]:
        """The truth, by the name that a fit gives each term."""

    def chunk(self, rng: np.random.Generator, rows: int, first_row: int) -> pa.Table:
        """Rows whose groups appear in no chunk with another `first_row`."""


def _category(rng: np.random.Generator, rows: int, shares: np.ndarray) -> np.ndarray:
    draw, codes = rng.random(rows, dtype=np.float32), np.zeros(rows, np.int8)
    for edge in np.cumsum(shares / shares.sum(), dtype=np.float32)[:-1]:
        codes += draw >= edge
    return codes


class CrossSection:
    """A logit on two numbers, a 0/1 column and a category."""

    regions = ("east", "north", "south", "west")

    def model(self) -> dict[str, Any]:
        return {"formula": "y ~ age + log(income) + member + region", "link": "logit", "se": "robust"}

    def coefficients(self) -> dict[str, float]:
        regions = {"region[north]": 0.3, "region[south]": -0.4, "region[west]": 0.1}
        return {"(Intercept)": -2.0, "age": -0.02, "log(income)": 0.5, "member": 0.8, **regions}

    def chunk(self, rng: np.random.Generator, rows: int, first_row: int) -> pa.Table:
        intercept, per_age, per_income, per_member, *by_region = self.coefficients().values()
        age = rng.integers(18, 81, rows)
        income = np.exp(rng.normal(3 + age / 100, 0.5)).round(2)
        member = rng.binomial(1, 0.3, rows)
        region = _category(rng, rows, np.array([4.0, 3, 2, 1]))
        eta = intercept + per_age * age + per_income * np.log(income) + per_member * member
        y = rng.logistic(size=rows) < eta + np.array([0, *by_region])[region]
        columns = {"id": first_row + np.arange(rows), "y": y.astype(np.int8), "age": age, "income": income}
        return pa.table({**columns, "member": member, "region": pa.DictionaryArray.from_arrays(region, self.regions)})


@dataclass(frozen=True)
class Panel:
    """P(y=1) = F(a + intercept + slope x), with a ~ N(0,1) and x = N(0,1) + a/2, or whether that is positive."""

    periods: int = 8
    link: str = "logit"  # or probit
    binary: bool = False
    intercept: float = -1.0
    slope: float = 1.0

    def model(self) -> dict[str, Any]:
        return {"formula": "y ~ x | id", "link": self.link, "bias_correction": "analytical", "cluster": "id"}

    def coefficients(self) -> dict[str, float]:
        return {"x": self.slope}

    def chunk(self, rng: np.random.Generator, rows: int, first_row: int) -> pa.Table:
        group, period = np.divmod(np.arange(rows), self.periods)
        effect = rng.standard_normal(group[-1] + 1)[group]
        x = rng.standard_normal(rows) + effect / 2
        x = (x > 0).astype(np.int8) if self.binary else x
        noise = {"logit": rng.logistic, "probit": rng.normal}[self.link](size=rows)
        y = noise < effect + self.intercept + self.slope * x
        return pa.table({"id": first_row + group, "t": period, "y": y.astype(np.int8), "x": x})


class WidePanel:
    """Ten numbers and thirty categories (95 slopes) on groups of 2 to 18 rows, whose effect is correlated with x0.

    `y` is a logit with about 12% ones and `count` is Poisson with half its slopes. Each chunk is in period order,
    so that a group's rows are scattered.
    """

    levels = (2,) * 20 + tuple(range(3, 13))
    intercept = -2.66

    def model(self) -> dict[str, Any]:
        return {"formula": "y ~ . - t - count | id", "type": "conditional", "cluster": "id"}

    def coefficients(self) -> dict[str, float]:
        numbers = {f"x{j}": 0.04 * (j + 1) * (-1) ** j for j in range(10)}
        dummies = [f"c{j}[l{level:02d}]" for j, count in enumerate(self.levels) for level in range(1, count)]
        return numbers | {name: round(0.28 * float(np.sin(2 * k + 1)), 2) for k, name in enumerate(dummies)}

    def chunk(self, rng: np.random.Generator, rows: int, first_row: int) -> pa.Table:
        truth = self.coefficients()
        ends = np.cumsum(rng.integers(2, 19, rows // 2 + 1)).clip(max=rows)
        sizes = np.diff(ends[: np.searchsorted(ends, rows) + 1], prepend=0)
        period, group = np.nonzero(np.arange(18)[:, None] < sizes)
        effect = rng.standard_normal(len(sizes))[group]
        eta = self.intercept + effect
        regressors = {}
        for j in range(10):
            regressors[f"x{j}"] = x = rng.standard_normal(rows) + (effect / 2 if j == 0 else 0)
            eta += truth[f"x{j}"] * x
        for j, count in enumerate(self.levels):
            names = [f"l{level:02d}" for level in range(count)]
            codes = _category(rng, rows, np.arange(1.0, count + 1) ** -2)
            eta += np.array([truth.get(f"c{j}[{name}]", 0.0) for name in names]).take(codes)
            regressors[f"c{j}"] = pa.DictionaryArray.from_arrays(codes, names)
        y = (rng.logistic(size=rows) < eta).astype(np.int8)
        events = rng.poisson(np.exp(1 + eta / 2)).astype(np.int32)
        return pa.table({"id": first_row + group, "t": period.astype(np.int16), "y": y, "count": events, **regressors})


@dataclass(frozen=True)
class TwoWay:
    """A linear model on workers, with ten rows each, and firms. Both effects are correlated with the regressors.

    Well connected, every row is at a random firm. Poorly connected, the firms stand on a ring, and a worker
    spends four rows in five at one firm and the others within 20 places of it.
    """

    firms: int
    poorly_connected: bool = False

    def model(self) -> dict[str, Any]:
        formula = f"y ~ {' + '.join(self.coefficients())} | worker + firm"
        return {"formula": formula, "family": "gaussian", "effects": False}

    def coefficients(self) -> dict[str, float]:
        return {f"x{j}": (j + 1) / 10 * (-1) ** j for j in range(10)}

    def chunk(self, rng: np.random.Generator, rows: int, first_row: int) -> pa.Table:
        worker = rng.permutation(rows) // 10
        workers = worker.max() + 1
        if self.poorly_connected:
            move = rng.integers(-20, 21, rows) * (rng.random(rows) < 0.2)
            firm = (rng.integers(self.firms, size=workers)[worker] + move) % self.firms
        else:
            firm = rng.integers(self.firms, size=rows)
        firm_effects = np.random.default_rng(0).standard_normal(self.firms)  # the same in every chunk
        effect = rng.standard_normal(workers)[worker] + firm_effects[firm]
        regressors = {name: rng.standard_normal(rows) + effect / 4 for name in self.coefficients()}
        y = effect + rng.standard_normal(rows)
        for name, slope in self.coefficients().items():
            y += slope * regressors[name]
        return pa.table({"worker": first_row + worker, "firm": firm, "y": y, **regressors})


@dataclass(frozen=True)
class Sparse:
    """Item i is on with probability 1/(3+i), about 8 of 10,000 in a row; P(y=1) is linear in them, about 0.26%."""

    features: int = 10_000

    def model(self) -> dict[str, Any]:
        return {"formula": "y ~ set(features)", "family": "gaussian", "effects": False}

    def coefficients(self) -> dict[str, float]:
        cycle = (-0.00005, 0.0001, 0.0002, 0.0003)
        return {"(Intercept)": 0.0015} | {f"features[{i}]": cycle[i % 4] for i in range(1, self.features + 1)}

    def chunk(self, rng: np.random.Generator, rows: int, first_row: int) -> pa.Table:
        truth = np.fromiter(self.coefficients().values(), float)
        # If i is on, none up to j is with probability (3+i)/(3+j). So each row jumps from one item to its next.
        row, item, steps = np.arange(rows), np.zeros(rows), []
        while len(row):
            item = np.floor((3 + item) / (1 - rng.random(len(row)))) - 2
            inside = item <= self.features
            row, item = row[inside], item[inside]
            steps.append((row, item.astype(np.int32)))
        counts, chance = np.zeros(rows + 1, np.int32), np.full(rows, truth[0])
        for row, on in steps:
            counts[row + 1] += 1
            chance[row] += truth[on]
        starts = np.cumsum(counts, dtype=np.int32)
        items = np.empty(starts[-1], np.int32)
        for place, (row, on) in enumerate(steps):
            items[starts[row] + place] = on
        y = (rng.random(rows) < chance).astype(np.int8)
        return pa.table({"y": y, "features": pa.ListArray.from_arrays(starts, items)})


def choose_design(kind: str, rows: int) -> Design:
    """Features and firms grow with the rows: 10 million rows have 10,000 and 50,000."""
    if kind not in KINDS:
        raise SpecError(f"There is no kind of data named {kind!r}. {suggestion(kind, KINDS)}")
    if kind == "sparse":
        return Sparse(min(max(rows // 1000, 10), 10_000))
    if kind.startswith("two-way"):
        return TwoWay(max(rows // 200, 2), poorly_connected=kind == "two-way-poor")
    simple: dict[str, Design] = {"cross-section": CrossSection(), "panel": Panel(), "wide-panel": WidePanel()}
    return simple[kind]


def chunks(design: Design, rows: int, seed: int = 1, first_row: int = 0) -> Iterator[pa.Table]:
    for start in range(first_row, first_row + rows, CHUNK_ROWS):
        size = min(CHUNK_ROWS, first_row + rows - start)
        yield design.chunk(np.random.default_rng([seed, start]), size, start)


def _lists_as_text(table: pa.Table) -> pa.Table:
    columns = [
        pc.binary_join(column.cast(pa.list_(pa.string())), " ") if pa.types.is_list(column.type) else column
        for column in table.columns
    ]
    return pa.table(columns, names=table.column_names)


def write_data(design: Design, path: Path, rows: int, seed: int = 1, first_row: int = 0) -> None:
    """Parquet or CSV, by the suffix. The file appears only when it is whole."""
    partial, tables = path.with_name(f".{path.name}.partial"), chunks(design, rows, seed, first_row)
    as_csv, unquoted = path.suffix == ".csv", pyarrow.csv.WriteOptions(quoting_style="none")
    tables = map(_lists_as_text, tables) if as_csv else tables
    try:
        first = next(tables)
        with pa.OSFile(str(partial), "wb") as file:  # a CSVWriter leaves it open, and Windows renames no open file
            if as_csv:
                writer = pyarrow.csv.CSVWriter(file, first.schema, write_options=unquoted)
            else:  # without Arrow's schema, categories are read back as plain text, as from any other writer
                writer = pq.ParquetWriter(file, first.schema, store_schema=False)
            with writer:
                for table in itertools.chain([first], tables):
                    writer.write_table(table, ROW_GROUP_ROWS)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class Simulation:
    data: Path
    spec: Path
    truth: Path


def simulate(kind: str, output: str | Path, rows: int = 100_000, seed: int = 1, format: str = "parquet") -> Simulation:
    """Write `data.parquet` or `data.csv`, `spec.yaml` and `truth.csv` into the folder `output`."""
    design, folder = choose_design(kind, rows), Path(output)
    if format not in ("parquet", "csv"):
        raise SpecError(f"Simulated data cannot be written as {format!r}. Choose parquet or csv.")
    if rows < 1 or seed < 0:
        raise SpecError(f"Cannot simulate {rows:,} rows with seed {seed}. Give at least 1 row and a seed of 0 or more.")
    files = Simulation(folder / f"data.{format}", folder / "spec.yaml", folder / "truth.csv")
    spec = {"data": {"path": files.data.name}, "model": design.model(), "output": "out"}
    try:
        ours = files.spec.is_file() and files.spec.read_bytes().startswith(SPEC_HEADER.encode())
        for path in (files.data, files.spec, files.truth):
            if path.exists() and not ours:
                raise SpecError(f"{path} exists and was not simulated. Choose another output folder.")
        folder.mkdir(parents=True, exist_ok=True)
        files.spec.write_bytes((SPEC_HEADER + yaml.safe_dump(spec, sort_keys=False, width=120)).encode())
        write_data(design, files.data, rows, seed)
        with files.truth.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([("term", "value"), *design.coefficients().items()])
    except OSError as error:
        raise ResourceError(f"Cannot write to {folder}: {error}. Choose another folder or free some space.") from error
    return files
