"""The processes that are timed. Each runs once, however many rows of the table use it."""

import os
from dataclasses import dataclass, field
from typing import Any

import yaml

from benchmarks.designs import ARMS
from benchmarks.inputs import MILLION, ROOT, Input
from scalestat.commands.simulate import Sparse, TwoWay

PANEL_2 = Input("wide-panel", 2 * MILLION)
PANEL_10 = Input("wide-panel", 10 * MILLION)
PANEL_20 = Input("wide-panel", 10 * MILLION, files=2)
PANEL_100 = Input("wide-panel", 10 * MILLION, files=10)
PANEL_CSV = Input("wide-panel", 2 * MILLION, suffix="csv")
WELL_CONNECTED = Input("two-way", 10 * MILLION)
POORLY_CONNECTED = Input("two-way-poor", 10 * MILLION)
SPARSE = Input("sparse", 10 * MILLION)
SPARSE_LINKED = Input("sparse", 10 * MILLION, links=116)
WORKERS = {size: Input("workers", size * MILLION) for size in (1, 2, 10, 100)}
NOTEBOOK = Input("workers", 5000)
EXPERIMENT = Input("experiment", 100 * MILLION)
STATES = Input("states", 10 * MILLION)

MASTER = f"local[{len(os.sched_getaffinity(0))}]"
TERMS = " + ".join([f"x{j}" for j in range(10)] + [f"c{j}" for j in range(30)])
LOGIT = {"formula": f"y ~ {TERMS}", "effects": False}
FE_LOGIT = {"formula": f"y ~ {TERMS} | id", "cluster": "id", "effects": False}
FE_POISSON = {"formula": f"count ~ {TERMS} | id + t", "family": "poisson", "cluster": "id", "effects": False}
HMDA = yaml.safe_load((ROOT / "specs" / "hmda.yaml").read_text())["model"]
TENSORFLOW = {"backend": "tensorflow"}
SPARK = {"backend": "spark", "spark": {"master": MASTER}}
BUDGET = {"memory": "2GB", "spill": "."}
BY_STATE = {"formula": "y ~ . - state", "family": "gaussian", "cluster": "state", "effects": False}
CONDITIONAL = FE_LOGIT | {"type": "conditional"}
SHORT_PANEL = {"kinds": ["short_panel"], "variables": ["x0", "x1", "x2", "c0", "c1"]}
EIGHT = "c(y, count, binary, I(y^2), abs(y), sqrt(count), log(1 + count), I(y * binary))"
R_PACKAGES = "micromamba create -n fixest -c conda-forge r-fixest r-nanoparquet"
# Each is timed beside fixest: the input, the family, the formula and the clusters.
EVERYDAY = {
    "workers-two": (WORKERS[10], "gaussian", "y ~ x | worker + year", "worker"),
    "workers-three": (WORKERS[10], "gaussian", "y ~ x | worker + year + firm", "worker"),
    "workers-poisson": (WORKERS[2], "poisson", "count ~ x | worker + year + firm", "worker"),
    "workers-logit": (WORKERS[2], "binomial", "binary ~ x | worker + year + firm", "worker"),
    "gravity": (
        Input("gravity", MILLION),
        "poisson",
        "flow ~ agreement + tariff | origin:year + destination:year + origin:destination",
        "origin:destination",
    ),
    "chain": (WORKERS[2], "gaussian", "y ~ x | worker + year + chain", "worker"),
    "chain-poisson": (WORKERS[1], "poisson", "count ~ x | worker + year + chain", "worker"),
    "instruments": (Input("rollout", 10 * MILLION), "gaussian", "y ~ x | unit + period | price ~ z", "unit"),
}


@dataclass(frozen=True)
class Ours:
    input: Input | None
    model: dict[str, Any] | None  # None: only `scalestat --help`
    settings: dict[str, Any] = field(default_factory=dict)
    cold: bool = False  # start with an empty kernel cache


@dataclass(frozen=True)
class Rival:
    """benchmarks/rivals/SCRIPT.py (or .R) INPUT COEFFICIENTS.csv ARGUMENTS..."""

    label: str
    script: str
    input: Input | None
    arguments: tuple[str, ...] = ()


def _clustered(family: str, formula: str, cluster: str) -> dict[str, Any]:
    return {"formula": formula, "family": family, "cluster": cluster, "effects": False}


def _fixest(source: Input, *words: str) -> Rival:
    return Rival("fixest", "fixest_fit.R", source, tuple(word.replace(":", "^") for word in words))


PROCESSES: dict[str, Ours | Rival] = {
    **{name: Ours(source, _clustered(*model)) for name, (source, *model) in EVERYDAY.items()},
    **{f"fixest-{name}": _fixest(*work) for name, work in EVERYDAY.items()},
    "fixest-fe-logit": _fixest(PANEL_2, "binomial", FE_LOGIT["formula"], "id"),
    "fixest-did": _fixest(
        Input("rollout", MILLION), "gaussian", "y ~ x + sunab(first, period) | unit + period", "unit"
    ),
    "did": Ours(
        Input("rollout", MILLION),
        {"formula": "y ~ x", "family": "gaussian", "did": {"cohort": "first", "control": "never"}},
        {"data": {"panel": {"id": "unit", "time": "period"}}},
    ),
    "experiment": Ours(EXPERIMENT, {"formula": f"converted ~ {' + '.join(ARMS)}", "effects": False}),
    "duckdb": Rival("DuckDB and NumPy", "duckdb_cells", EXPERIMENT, ("converted", *ARMS)),
    "clustered": Ours(STATES, BY_STATE),
    "cr3": Ours(STATES, BY_STATE | {"se": "cr3"}),
    "bootstrap": Ours(STATES, BY_STATE | {"bootstrap": {"terms": ["treated"], "replications": 9999}}),
    "short-panel": Ours(PANEL_2, CONDITIONAL | {"effects": SHORT_PANEL}),
    "outcomes": Ours(WORKERS[10], _clustered("gaussian", f"{EIGHT} ~ x | worker + year + firm", "worker")),
    "notebook": Rival("scalestat", "warm_fits", NOTEBOOK, ("scalestat", "y ~ x | worker + year", "worker")),
    "pyfixest-notebook": Rival("pyfixest", "warm_fits", NOTEBOOK, ("pyfixest", "y ~ x | worker + year", "worker")),
    "budget-workers-10m": Ours(WORKERS[10], _clustered(*EVERYDAY["workers-three"][1:]), BUDGET),
    "budget-workers-100m": Ours(WORKERS[100], _clustered(*EVERYDAY["workers-three"][1:]), BUDGET),
    "logit": Ours(PANEL_10, LOGIT),
    "logit-effects": Ours(PANEL_10, LOGIT | {"se": "robust", "effects": True}),
    "probit": Ours(PANEL_10, LOGIT | {"link": "probit"}),
    "poisson": Ours(PANEL_10, LOGIT | {"formula": f"count ~ {TERMS}", "family": "poisson"}),
    "logit-csv": Ours(PANEL_CSV, LOGIT),
    "hmda": Ours(None, HMDA),
    "help": Ours(None, None),
    "first-run": Ours(PANEL_2, FE_LOGIT, cold=True),
    "fe-logit": Ours(PANEL_2, FE_LOGIT),
    "fe-poisson": Ours(PANEL_2, FE_POISSON),
    "conditional": Ours(PANEL_2, CONDITIONAL),
    "jackknife": Ours(PANEL_2, FE_LOGIT | {"bias_correction": "jackknife", "time": "t"}),
    "two-way-well": Ours(WELL_CONNECTED, TwoWay(0).model()),
    "two-way-poor": Ours(POORLY_CONNECTED, TwoWay(0).model()),
    "sets": Ours(SPARSE, Sparse().model()),
    "sets-billion": Ours(SPARSE_LINKED, Sparse().model()),
    "tensorflow-logit": Ours(PANEL_10, LOGIT, TENSORFLOW),
    "tensorflow-float32": Ours(PANEL_10, LOGIT, TENSORFLOW | {"precision": "float32"}),
    "tensorflow-adam": Ours(PANEL_10, LOGIT | {"solver": {"method": "adam", "epochs": 1}}, TENSORFLOW),
    "spark-logit": Ours(PANEL_10, LOGIT, SPARK),
    "spark-fe-2m": Ours(PANEL_2, FE_LOGIT, SPARK),
    "spark-fe-20m": Ours(PANEL_20, FE_LOGIT, SPARK),
    "budget-logit-10m": Ours(PANEL_10, LOGIT, BUDGET),
    "budget-logit-100m": Ours(PANEL_100, LOGIT, BUDGET),
    "budget-fe-10m": Ours(PANEL_10, FE_LOGIT, BUDGET),
    "budget-fe-100m": Ours(PANEL_100, FE_LOGIT, BUDGET),
    "budget-effects-100m": Ours(PANEL_100, FE_LOGIT | {"effects": True}, BUDGET),
    "read": Rival("a bare Polars read", "polars_read", PANEL_10),
    "glum": Rival("glum", "glum_logit", PANEL_10),
    "glum-csv": Rival("glum", "glum_logit", PANEL_CSV),
    "statsmodels-csv": Rival("statsmodels", "statsmodels_logit", PANEL_CSV),
    "statsmodels-hmda": Rival("statsmodels", "statsmodels_hmda", None, (HMDA["formula"],)),
    "pyfixest-logit": Rival("pyfixest", "pyfixest_fit", PANEL_2, ("logit", FE_LOGIT["formula"], "map")),
    "pyfixest-poisson": Rival("pyfixest", "pyfixest_fit", PANEL_2, ("poisson", FE_POISSON["formula"], "map")),
    "pyfixest-well": Rival("pyfixest", "pyfixest_fit", WELL_CONNECTED, ("linear", TwoWay(0).model()["formula"], "map")),
    "pyfixest-poor": Rival(
        "pyfixest", "pyfixest_fit", POORLY_CONNECTED, ("linear", TwoWay(0).model()["formula"], "lsmr")
    ),
    "scipy": Rival("scipy.sparse", "scipy_sparse", SPARSE),
    "mllib": Rival("Spark MLlib", "mllib_logit", PANEL_10, (MASTER,)),
}
