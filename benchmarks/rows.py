"""The rows of the table: a process of ours, its targets, and the fits whose coefficients it must match."""

from dataclasses import dataclass
from typing import Any

from benchmarks.processes import PROCESSES, R_PACKAGES, Rival

Results = dict[str, dict[str, Any]]  # by process: its Measurement, and the rows that it read


@dataclass(frozen=True)
class Verdict:
    measured: str
    target: str
    met: bool | None  # None: there is no target, or a rival's limit leaves it open


def label(name: str) -> str:
    process = PROCESSES[name]
    return process.label if isinstance(process, Rival) else f"`{name}`"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 0.1 else f"{1000 * seconds:.0f} ms"


def _stop(result: dict[str, Any]) -> str:
    if result["outcome"] == "missing":
        return f"not installed (`{R_PACKAGES}`, then put its `Rscript` on the PATH)"
    return f"{result['outcome']} after {result['seconds']:.0f} s"


@dataclass(frozen=True)
class Faster:
    """Than the fastest of `others`. One that was stopped at the time limit gives a lower bound."""

    others: tuple[str, ...]
    times: float | None = None

    def fastest(self, results: Results) -> str | None:
        timed = [name for name in self.others if results[name]["outcome"] in ("finished", "time limit")]
        return min(timed, key=lambda name: results[name]["seconds"], default=None)

    def judge(self, ours: dict[str, Any], results: Results) -> Verdict:
        target = "" if self.times is None else f"≥ {self.times:g}×"
        if (name := self.fastest(results)) is None:
            stops = [f"{label(name)}: {_stop(results[name])}" for name in self.others]
            return Verdict("; ".join(stops), target, None)
        other = results[name]
        ratio, bound = other["seconds"] / ours["seconds"], other["outcome"] != "finished"
        detail = f"{'stopped at ' * bound}{duration(other['seconds'])}, {other['resident']:.1f} GiB"
        met = None if self.times is None or (bound and ratio < self.times) else ratio >= self.times
        return Verdict(f"{'over ' * bound}{ratio:.1f}× as fast as {label(name)} ({detail})", target, met)


@dataclass(frozen=True)
class Relative:
    """A quantity as a multiple of another process's. With `per_row`, `most` grows with the ratio of their rows."""

    others: tuple[str]
    most: float | None = None
    quantity: str = "seconds"
    per_row: bool = False
    word: str = ""

    def judge(self, ours: dict[str, Any], results: Results) -> Verdict:
        other = results[self.others[0]]
        if other["outcome"] != "finished":
            return Verdict(f"{label(self.others[0])}: {other['outcome']}", "", None)
        ratio, what = ours[self.quantity] / other[self.quantity], QUANTITIES[self.quantity]
        measured = f"{ratio:.2f}× the {what} of {label(self.others[0])}"
        measured += f" ({other[self.quantity]:.2f} {'s' if self.quantity == 'seconds' else 'GiB'})"
        if self.most is None:
            return Verdict(measured, "", None)
        most = self.most * (ours["rows"] / other["rows"] if self.per_row else 1)
        return Verdict(measured, f"{self.word} ≤ {most:g}×".strip(), ratio <= most)


@dataclass(frozen=True)
class Extra:
    """Seconds more than another process."""

    others: tuple[str]
    most: float

    def judge(self, ours: dict[str, Any], results: Results) -> Verdict:
        other = results[self.others[0]]
        if other["outcome"] != "finished":
            return Verdict(f"{label(self.others[0])}: {other['outcome']}", "", None)
        extra = ours["seconds"] - other["seconds"]
        return Verdict(f"{extra:.1f} s more than {label(self.others[0])}", f"≤ {self.most:g} s", extra <= self.most)


@dataclass(frozen=True)
class Memory:
    most: float | None
    quantity: str = "resident"
    others: tuple[()] = ()

    def judge(self, ours: dict[str, Any], results: Results) -> Verdict:
        measured = f"{ours[self.quantity]:.2f} GiB of {QUANTITIES[self.quantity]}"
        if self.most is None:
            return Verdict(measured, "", None)
        return Verdict(measured, f"≤ {self.most:g} GiB", ours[self.quantity] <= self.most)


@dataclass(frozen=True)
class Rate:
    least: float  # million rows a second
    others: tuple[()] = ()

    def judge(self, ours: dict[str, Any], results: Results) -> Verdict:
        rate = ours["rows"] / ours["seconds"] / 1e6
        return Verdict(f"{rate:.1f} million rows a second", f"≥ {self.least:g}", rate >= self.least)


QUANTITIES = {
    "seconds": "time",
    "resident": "resident memory",
    "unreclaimable": "unreclaimable memory",
    "own_resident": "driver's Python memory",
}
TRUTH = "truth"


@dataclass(frozen=True)
class Row:
    name: str  # of the process too
    group: str
    work: str
    targets: tuple[Faster | Relative | Extra | Memory | Rate, ...] = ()
    same_fit: tuple[str, ...] = ()  # the same estimates and errors, like the rivals in `targets`
    same_estimates: tuple[str, ...] = ()  # processes with other errors, or TRUTH
    quick: bool = True  # part of the default selection at the quick size

    @property
    def references(self) -> dict[str, bool]:
        """Whose coefficients must agree, and whether their errors must too."""
        rivals = [name for target in self.targets if isinstance(target, Faster) for name in target.others]
        return dict.fromkeys([*rivals, *self.same_fit], True) | dict.fromkeys(self.same_estimates, False)

    @property
    def processes(self) -> list[str]:
        others = [name for target in self.targets for name in target.others]
        return [name for name in dict.fromkeys([self.name, *others, *self.references]) if name != TRUTH]

    def verdicts(self, results: Results) -> list[Verdict]:
        ours = results[self.name]
        if ours["outcome"] != "finished":
            return [Verdict(ours["outcome"], "", False)]
        same_day = {
            name: result for name, result in results.items() if result["date"] == ours["date"]
        }  # machines drift
        return [target.judge(ours, same_day) for target in self.targets if set(target.others) <= set(same_day)]


BUDGET = Memory(2.5, "unreclaimable")


def _beside_fixest(name: str, work: str, times: float, memory: float, group: str = "everyday") -> Row:
    return Row(name, group, work, (Faster((f"fixest-{name}",), times), Memory(memory)))


ROWS = (
    _beside_fixest("workers-two", "Linear, `worker + year`", 2, 1.5),
    _beside_fixest("workers-three", "Linear, `worker + year + firm`", 2, 1.5),
    _beside_fixest("workers-poisson", "Poisson, the same", 1.6, 1),
    _beside_fixest("workers-logit", "Logit, the same", 1.6, 1),
    _beside_fixest("gravity", "Poisson of trade flows, three fixed effects", 1.3, 1),
    _beside_fixest("chain", "Linear, `worker + year + chain`, poorly connected", 5, 1),
    _beside_fixest("chain-poisson", "Poisson, the same", 12, 1),
    Row("experiment", "everyday", "Logit on five categories", (Relative(("duckdb",), 1.5), Memory(1)), ("duckdb",)),
    _beside_fixest("instruments", "Two-stage least squares, `unit + period`", 2, 2, "designs"),
    _beside_fixest("did", "Staggered treatment, `control: never`", 25, 1, "designs"),
    Row(
        "cr3",
        "errors",
        "Linear, 20 terms, jackknife of 50 clusters",
        (Relative(("clustered",), 1.5),),
        (),
        ("clustered",),
    ),
    Row(
        "bootstrap",
        "errors",
        "The same with 9,999 wild bootstrap draws",
        (Relative(("clustered",), 1.5),),
        ("clustered",),
    ),
    Row("outcomes", "notebook", "Eight outcomes, `worker + year + firm`", (Relative(("workers-three",), 3),)),
    Row("notebook", "notebook", "One warm `scalestat.fit` on 5,000 rows", (Faster(("pyfixest-notebook",), 1),)),
    Row(
        "logit",
        "pooled",
        "Pooled logit, 96 coefficients, classical errors",
        (Faster(("glum",), 15), Memory(1.5), Relative(("read",), 3, word="aim")),
    ),
    Row(
        "logit-effects",
        "pooled",
        "The same with robust errors and all effects",
        (Relative(("logit",), 1.6),),
        same_estimates=("logit",),
    ),
    Row("probit", "pooled", "Pooled probit", (Relative(("logit",), 1.5),)),
    Row("poisson", "pooled", "Pooled Poisson", (Relative(("logit",), 1.5),)),
    Row("logit-csv", "pooled", "Pooled logit from CSV", (Faster(("glum-csv", "statsmodels-csv"), 5),)),
    Row(
        "fe-logit",
        "panel",
        "Fixed-effects logit, clustered",
        (Faster(("fixest-fe-logit",), 30), Faster(("pyfixest-logit",), 15), Memory(1)),
    ),
    Row("fe-poisson", "panel", "Poisson on `id + t`, clustered", (Faster(("pyfixest-poisson",), 10),)),
    Row("conditional", "panel", "Exact conditional logit", (Relative(("fe-logit",), 2),), same_estimates=(TRUTH,)),
    Row(
        "short-panel",
        "panel",
        "With `short_panel` effects of 5 columns",
        (Relative(("conditional",), 2),),
        ("conditional",),
    ),
    Row("jackknife", "panel", "Jackknife-corrected logit", (Relative(("fe-logit",), 2.5),)),
    Row("two-way-well", "two-way", "Linear, workers and firms, well connected", (Faster(("pyfixest-well",), 1),)),
    Row(
        "two-way-poor",
        "two-way",
        "The same, poorly connected",
        (Faster(("pyfixest-poor",), 1),),
        same_estimates=(TRUTH,),
    ),
    Row("sets", "sparse", "Linear, 10,000 sparse features", (Faster(("scipy",), 3), Memory(2.5))),
    Row("hmda", "start-up", "The HMDA example", (Faster(("statsmodels-hmda",), 1),)),
    Row("help", "start-up", "`scalestat --help`"),
    Row("first-run", "start-up", "`fe-logit` with no kernel compiled yet", (Extra(("fe-logit",), 10),), quick=False),
    Row("tensorflow-logit", "tensorflow", "Pooled logit on TensorFlow", (Faster(("glum",), 2),)),
    Row(
        "tensorflow-float32",
        "tensorflow",
        "The same in float32",
        (Faster(("glum",)), Relative(("tensorflow-logit",))),
        quick=False,
    ),
    Row(
        "tensorflow-adam",
        "tensorflow",
        "The same by one epoch of Adam, then Newton",
        (Faster(("glum",)), Relative(("tensorflow-logit",))),
        quick=False,
    ),
    Row("spark-logit", "spark", "Pooled logit on Spark", (Faster(("mllib",), 8),), ("logit",), quick=False),
    Row("spark-fe-2m", "spark", "Fixed-effects logit on Spark", (Memory(None, "own_resident"),), ("fe-logit",)),
    Row(
        "spark-fe-20m",
        "spark",
        "The same on ten times the rows",
        (Relative(("spark-fe-2m",), 1.2, per_row=True), Relative(("spark-fe-2m",), 1.2, "own_resident")),
        quick=False,
    ),
    Row("budget-logit-10m", "budget", "Pooled logit with `memory: 2GB`", (BUDGET,), ("logit",), quick=False),
    Row("budget-fe-10m", "budget", "Fixed-effects logit, clustered, `memory: 2GB`", (BUDGET,), quick=False),
    Row(
        "budget-logit-100m",
        "long",
        "Pooled logit with `memory: 2GB`",
        (BUDGET, Relative(("budget-logit-10m",), 1.5, per_row=True)),
    ),
    Row(
        "budget-fe-100m",
        "long",
        "Fixed-effects logit, clustered, `memory: 2GB`",
        (BUDGET, Relative(("budget-fe-10m",), 1.5, per_row=True), Relative(("budget-logit-100m",), 2)),
    ),
    Row(
        "budget-effects-100m",
        "long",
        "The same with all effects",
        (BUDGET, Relative(("budget-logit-100m",))),
        ("budget-fe-100m",),
    ),
    Row(
        "budget-workers-100m",
        "long",
        "Linear, `worker + year + firm`, `memory: 2GB`",
        (BUDGET, Relative(("budget-workers-10m",), 1.5, per_row=True)),
    ),
    Row(
        "sets-billion",
        "long",
        "Linear, 10,000 sparse features, one file linked 116 times",
        (Rate(5), Memory(2.5)),
        same_estimates=("sets",),
    ),
)
