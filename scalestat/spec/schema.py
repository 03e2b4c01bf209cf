"""The keys of a spec. Their descriptions are the reference manual."""

import re
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, field_validator, model_validator

from scalestat.decisions import WARNINGS
from scalestat.spec.families import FAMILIES
from scalestat.spec.rules import settle_model, settle_spec
from scalestat.spec.sections.base import Positive, Section, Word, Words, as_list, as_text
from scalestat.spec.sections.data import Data
from scalestat.spec.sections.did import Did
from scalestat.spec.sections.effects import Effects
from scalestat.spec.sections.errors import Bootstrap, ErrorName
from scalestat.spec.sections.tables import PaperTable, check_tables

WarningCode: TypeAlias = Literal["all", *WARNINGS]  # type: ignore[valid-type]
FamilyName: TypeAlias = Literal[*FAMILIES]  # type: ignore[valid-type]
LinkName = Literal[
    "logit", "probit", "cloglog", "loglog", "cauchit", "identity", "log", "sqrt", "inverse", "inverse_squared"
]
Method = Literal["newton", "bfgs", "bhhh", "nelder_mead", "adam", "sgd", "rmsprop", "adagrad"]


class OwnLink(Section):
    power: float | None = Field(None, description="The link eta = mu^power; 0 is the log.")
    inverse: str | None = Field(None, description="The mean as an expression in `eta`.")


class Weights(Section):
    column: Word = Field(description="The column of weights.")
    kind: Literal["frequency", "analytic", "sampling"] = Field(
        description="`frequency` repeats rows, `analytic` divides their variance, `sampling` implies robust errors."
    )


class Screen(Section):
    min_count: int | None = Field(None, ge=1, description="Drop items seen fewer times.")
    min_cell: int | None = Field(None, ge=1, description="Drop items with a smaller cell against a binary outcome.")
    max_correlation: float | None = Field(
        None, gt=0, le=1, description="Drop the rarer of two items correlated beyond this in size."
    )


class Solver(Section):
    method: Method = Field("newton", description="The last four are mini-batch solvers, on TensorFlow only.")
    max_iterations: int | None = Field(None, ge=1, description="Default: 100; BFGS and BHHH 1,000; Nelder-Mead 50,000.")
    tolerance: float | None = Field(
        None, gt=0, le=1e-2, description="The squared distance left, in standard errors. Default: 1e-14."
    )
    epochs: int | None = Field(None, ge=1, description="Mini-batch passes over the data. Default: 5.")
    batch_size: int | None = Field(None, ge=1, description="Rows in a mini-batch. Default: 1,024.")
    learning_rate: Positive | None = Field(None, description="Of a mini-batch solver. Default: 0.01.")
    seed: int = Field(0, ge=0, lt=2**31, description="For shuffling and for the jackknife's random halves.")
    polish: bool | None = Field(None, description="Finish a mini-batch fit with Newton steps. Default: true.")
    start: dict[Word, float] | list[float] | None = Field(
        None, description="Start values by term name, or one for each estimated term in order."
    )

    @property
    def mini_batch(self) -> bool:
        return self.method in ("adam", "sgd", "rmsprop", "adagrad")


class ModelSpec(Section):
    formula: str = Field(description="Such as `y ~ a + log(b) + C(year) | id`.")
    type: Literal["pooled", "fe", "conditional"] | None = Field(
        None, description="Default: `fe` if the formula has a `|` part, else `pooled`."
    )
    family: FamilyName | None = Field(None, description="Default: `binomial`.")
    link: LinkName | OwnLink | None = Field(
        None, description="Default: `logit` for binomial, `identity` for gaussian, else `log`."
    )
    loss: str | None = Field(
        None, description="Your own negative log-likelihood in `y` and `mu`, in place of `family`."
    )
    where: Word | None = Field(None, description="The rows of this model, among those that `data.where` keeps.")
    split: Word | None = Field(None, description="A column: one model is fitted for each of its levels.")
    event: Word | None = Field(None, description="The outcome value that counts as 1.")
    reference: dict[Word, Word] = Field({}, description="`{column: level}`. Default: the first level.")
    trials: Word | None = Field(None, description="The column of trials; the outcome then counts successes.")
    offset: Word | None = Field(None, description="A column or expression added to the linear predictor.")
    exposure: Word | None = Field(None, description="A column whose log is added to the linear predictor.")
    weights: Weights | None = Field(None, description="Row weights.")
    theta: Positive | None = Field(None, description="The negative binomial size. Default: estimated.")
    variance_power: float | None = Field(None, gt=1, lt=2, description="Tweedie: the variance is mu to this power.")
    dispersion: Literal["pearson"] | Positive | None = Field(
        None, description="Default: `pearson` for gaussian, gamma, inverse Gaussian and Tweedie, else 1."
    )
    se: ErrorName | None = Field(
        None, description="The kind of standard error. Default: `classical`, unless `cluster` or the weights imply one."
    )
    cluster: Words = Field([], description="A column or a list of them; `a:b` is their combination.")
    information: Literal["expected", "observed"] | None = Field(
        None, description="Default: `expected`, but `observed` with your own link or loss."
    )
    small_sample: Literal["full", "groups", "none"] | None = Field(
        None, description="The sandwich's factor. Default: `full` for gaussian and robust `fe`, else `groups`."
    )
    lags: int | None = Field(
        None, ge=0, description="Of Driscoll-Kraay errors. Default: the fourth root of the periods."
    )
    bootstrap: Bootstrap | None = Field(None, description="Wild cluster bootstrap tests, with their intervals.")
    did: Did | None = Field(None, description="Staggered treatment. It needs `data.panel`.")
    confidence: float = Field(0.95, gt=0, lt=1, description="The level of the intervals.")
    bias_correction: Literal["none", "jackknife", "analytical"] = Field("none", description="For `fe` models.")
    time: Word | None = Field(None, description="The column that orders a group's rows, for the jackknife.")
    ties: Literal["exact", "efron", "breslow"] | None = Field(None, description="Conditional logit. Default: `exact`.")
    effects: Effects | Literal[False] = Field(
        default_factory=lambda: Effects.model_validate({}), description="Partial effects; `false` leaves them out."
    )
    screen: Screen | None = Field(None, description="Which items of `set()` terms to drop before the fit.")
    solver: Solver = Field(default_factory=lambda: Solver.model_validate({}), description="How to optimise.")
    tests: dict[Word, Words] = Field(
        {}, description="Wald tests. Each is a term, a restriction such as `a = 2*b`, or a list tested jointly."
    )
    combinations: dict[Word, Word] = Field(
        {}, description="Expressions in coefficients by name, such as `{ratio: a / b}`, with delta-method errors."
    )
    ratios: bool = Field(False, description="Also report odds ratios (logit link) or rate ratios (log link).")
    threshold: float | None = Field(None, gt=0, lt=1, description="The cut of the confusion matrix. Default: 0.5.")
    fitted_range: bool = Field(False, description="Linear model of a 0/1 outcome: count fitted values outside 0 to 1.")
    save_covariance: bool | None = Field(
        None, description="Keep the covariance in the saved model. Default: up to 1,000 terms."
    )

    @field_validator("effects", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        word = as_text(value).lower() if isinstance(value, bool | str) else None
        return {} if word in ("true", "on", "yes") else False if word in ("false", "off", "no") else value

    @field_validator("tests", mode="before")
    @classmethod
    def _name_tests(cls, value: Any) -> Any:
        if isinstance(value, str | list):
            return {", ".join(map(str, as_list(test) or [])): test for test in as_list(value)}
        return value

    @field_validator("combinations", mode="before")
    @classmethod
    def _name_combinations(cls, value: Any) -> Any:
        return {str(text): text for text in as_list(value)} if isinstance(value, str | list) else value

    @model_validator(mode="after")
    def _settle(self) -> Self:
        settle_model(self)
        return self

    def saves_covariance(self, terms: int) -> bool:
        return terms <= 1_000 if self.save_covariance is None else self.save_covariance

    @property
    def is_linear(self) -> bool:
        return self.family == "gaussian" and self.link == "identity"


class TensorFlow(Section):
    devices: Words | None = Field(None, description="Such as `[GPU:0, GPU:1]`. Default: every GPU, else the CPU.")


class Spark(Section):
    master: str | None = Field(None, description="Default: the running session's, else local mode on loopback.")
    conf: dict[str, Word] = Field({}, description="Spark settings.")
    partitions: int | None = Field(None, ge=1, description="Default: from the data's size and the executors' cores.")


class Spec(Section):
    data: Data = Field(description="What to read.")
    model: ModelSpec | None = Field(None, exclude=True, description="One model, named `model`.")
    models: dict[Word, ModelSpec] = Field({}, description="Models by name, fitted on one reading of the data.")
    backend: Literal["auto", "local", "tensorflow", "spark"] = Field(
        "auto", description="`auto`: Spark if there is a `spark.master`, TensorFlow if it can use a GPU, else local."
    )
    precision: Literal["float64", "float32"] = Field("float64", description="Of storage and products.")
    memory: Word | None = Field(
        None, description="The budget, such as `4GB`. Default: 60% of what the process may use."
    )
    threads: int | None = Field(None, ge=1, le=1024, description="Default: the cores that the process may use.")
    spill: Word | None = Field(None, description="The folder for blocks past the budget. Default: the temporary one.")
    block_rows: int = Field(131_072, ge=1, le=2**22, description="Rows in a block. It changes no result.")
    tensorflow: TensorFlow | None = Field(None, description="Settings of the TensorFlow backend.")
    spark: Spark | None = Field(None, description="Settings of the Spark backend.")
    output: Word | None = Field(
        None, description="The output folder, here or at `s3://`, `gs://` or `abfss://`. Default: `out/<spec's name>`."
    )
    fail_on: Annotated[list[WarningCode], BeforeValidator(as_list)] = Field(
        [], description="Warnings that end the run with exit 4, or `all`."
    )
    labels: dict[Word, Word] = Field({}, description="What people read in place of a column's, term's or model's name.")
    tables: dict[Word, PaperTable] = Field({}, description="Tables for papers, written to `tables/<name>.<format>`.")
    report: bool = Field(True, description="`false` leaves out `report.html`, and the work that only it needs.")

    @field_validator("precision", mode="before")
    @classmethod
    def _refuse_half(cls, value: Any) -> Any:
        if value in ("float16", "bfloat16"):
            raise ValueError(f"{value} keeps 3 digits at most, too few for sums or standard errors; use float32")
        return value

    @field_validator("memory")
    @classmethod
    def _check_size(cls, value: str | None) -> str | None:
        if value is not None:
            parse_size(value)
        return value

    @model_validator(mode="after")
    def _settle(self) -> Self:
        settle_spec(self)
        check_tables(self.tables, self.models)
        return self


def parse_size(text: str) -> int:
    """Bytes in `4GB` (powers of 1000) or `4GiB` (powers of 1024)."""
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) *([kmgt])(i?)b?", text.strip().lower())
    if not found or float(found[1]) == 0:
        raise ValueError(f"{text!r} is not a size; write one such as 4GB or 512MiB")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1))
