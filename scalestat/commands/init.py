"""`scalestat init`: a first spec for a data set, with the reason for each choice in a comment."""

import os
import re
import shutil
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from scalestat.api.reading import data_job, open_data
from scalestat.commands.console import shell_word
from scalestat.commands.profile import Column, Profile, labels_of, profile
from scalestat.commands.tally import OBSERVED, ROWS, TOTAL
from scalestat.design.sample import YES_NO
from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.output.text import counted, printable
from scalestat.spec.expression import Name
from scalestat.spec.formula import parse_formula
from scalestat.spec.load import Job

MOST_LEVELS = 50
MOST_TERMS = 1_000
ROWS_A_TERM = 5  # of a binary outcome, rows with its rarer value
MOST_MISSING = 0.5
EXTREME = 1e-5  # the share of a column's range in which nearly all its values lie
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key|nr)$|^(id[\W_]|(index|rownames?|row|unnamed: \d+)$))|[a-z]I[dD]$")
_AN_ID = "looks like an id"


def init(data: str, outcome: str, event: str | None, output: Path | None, force: bool, settings: Sequence[str]) -> str:
    """Write the spec, and return what is to be said of it."""
    job = data_job(data, settings)
    outcome = unicodedata.normalize("NFC", outcome)
    stem = re.sub(r"[^\w-]+", "-", Path(data.partition("?")[0]).name.partition(".")[0]).strip("-")
    path = output or Path(f"{stem or 'spec'}.yaml")
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise SpecError(f"--output is {path}. Name a file that ends in .yaml.")
    exists = SpecError(f"{path} exists already. Choose another with --output, or replace it with --force.")
    if os.path.lexists(path) and not force:
        raise exists
    with open_data(job) as (backend, source):
        found = profile(backend, source, outcome, event, by_outcome=False)
        place = source.columns.index(outcome)
        keys, why = _family(found.columns[place], event)
        if "event" in keys and event is None:  # now that the event is known, see which columns give it away
            found = profile(backend, source, outcome, keys["event"], by_outcome=False)
    target = found.columns[place]
    terms, left_out = _regressors(found, target, keys["family"] == "binomial")
    formula = f"{_written(target.name)} ~ {' + '.join(terms) or 1}"
    text = "".join(line + "\n" for line in _lines(job, path, found, formula, left_out, keys, why))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _write(path, text, force)
    except OSError as problem:
        advice = f"Cannot write {path}: {problem.strerror}. Choose another --output."
        raise exists if path.is_file() and not force else ResourceError(advice) from None
    chosen = f"{keys['family']}, {counted(len(terms), 'regressor')}, {counted(len(left_out), 'column')} left out"
    name = printable(shell_word(path))
    return f"Wrote {name}: {chosen}. Read its comments, then:\n  scalestat check {name}\n  scalestat run {name}\n"


def _write(path: Path, text: str, force: bool) -> None:
    """If the disk is full, what was there stays and nothing is added."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}") if force else path
    file = draft.open("x", encoding="utf-8")
    try:
        with file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if force and target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _family(column: Column, event: str | None) -> tuple[dict[str, str], str]:
    tally, moments = column.tally, column.moments
    if column.fault:
        raise DataError(column.fault)
    if _written(column.name) is None:
        raise DataError(f"The name of the outcome {column.name!r} cannot be written in a formula. Rename the column.")
    if tally is None or len(tally.values) == 1:
        raise DataError(f"The outcome {column.name!r} does not vary, so there is nothing to explain. Choose another.")
    logit = {"family": "binomial"}
    if event is not None:
        return logit | {"event": event}, "Every other value counts as 0."
    if moments is None:
        labels = labels_of(column, tally.values)
        if any({label.lower() for label in labels} <= set(pair) for pair in YES_NO):
            return logit, "A yes/no outcome: logit."
        if len(labels) == 2:
            return logit | {"event": labels[tally.sums[ROWS].argmin()]}, "Two values: the rarer one counts as 1."
        why = f"Of {tally.distinct:,} values the commonest counts as 1, the rest as 0: there is no multinomial model."
        return logit | {"event": labels[tally.sums[ROWS].argmax()]}, why
    if moments.binary:
        return logit, "A 0/1 outcome: logit."
    if len(tally.values) == 2:
        return logit | {"event": labels_of(column, tally.values)[1]}, "Two values: the larger one counts as 1."
    if moments.low >= 0 and moments.high <= 1:
        return logit, "Shares between 0 and 1: fractional logit, which needs robust errors."
    whole = column.kind == "integer" or (tally.exact and (tally.values % 1 == 0).all())
    if whole and 0 <= moments.low <= 1:
        return {"family": "poisson"}, "Counts: Poisson, whose robust errors allow for overdispersion."
    return {"family": "gaussian"}, "A continuous outcome: least squares. If it is positive and skewed, try gamma."


def _written(name: str) -> str | None:
    """The name as a formula takes it."""
    for text in (name, f"`{name}`") if name.isidentifier() and not name.startswith("not") else (f"`{name}`",):
        try:
            if parse_formula(f"{text} ~ 1").outcome.node == Name(name):
                return text
        except SpecError:
            continue
    return None


def _objection(column: Column, binary: bool) -> str | None:
    tally, moments = column.tally, column.moments
    if column.fault or column.kind is None:
        return column.fault
    if column.infinite:
        return "holds infinite values"
    if tally is None or len(tally.values) == 1:
        return "constant" if tally else "empty"
    if (name := _written(column.name)) is None:
        return "its name cannot be written in a formula"
    if column.kind in ("date", "list"):
        return f"holds lists: add set({name})" if column.kind == "list" else f"a date: add C({name}), or I({name} + 0)"
    unique = tally.distinct > 0.9 * column.present
    coded = column.evidence.has("long") or (moments and (column.evidence.sizes("padded") or column.evidence.has("big")))
    serial = column.kind == "integer" and moments and unique and moments.high - moments.low < 1.1 * column.present
    if (_ID_NAME.search(column.name) and tally.distinct > 2) or coded or serial or (unique and not moments):
        return _AN_ID
    if not moments and tally.distinct > MOST_LEVELS:
        return f"{tally.distinct:,} levels: absorb it as a fixed effect, after |"
    if moments and 0 < np.ptp(tally.quantiles(np.array([0.01, 0.99]))) < EXTREME * (moments.high - moments.low):
        return "holds an extreme value: correct it, or clip it with data.winsorize"
    return "predicts the outcome perfectly" if binary and _separates(column) else None


def _separates(column: Column) -> bool:
    assert column.tally is not None
    sums = column.tally.sums
    ones, zeros = np.flatnonzero(sums[TOTAL] > 0), np.flatnonzero(sums[TOTAL] < sums[OBSERVED])
    if not len(np.intersect1d(ones, zeros)) and not (column.moments and len(ones) and len(zeros)):
        return True
    if not column.moments:
        return False
    overlap = min(ones.max() - zeros.min(), zeros.max() - ones.min())
    return bool(overlap < 0 or (overlap == 0 and not column.moments.binary))  # a fit drops a dummy's rows by itself


def _regressors(found: Profile, outcome: Column, binomial: bool) -> tuple[list[str], dict[str, str]]:
    assert outcome.tally is not None
    events = outcome.tally.sums[TOTAL].sum()
    informative = min(events, outcome.present - events) if binomial else outcome.present
    room, missing = min(max(informative // ROWS_A_TERM, outcome.present > 3), MOST_TERMS), 0.0
    terms, left_out = [], {}
    for column in (column for column in found.columns if column.name != outcome.name):
        reason, lacking = _objection(column, binomial), 1 - column.present / found.rows
        size = column.tally.distinct - 1 if column.tally and not column.moments else 1
        if not reason and missing + lacking > MOST_MISSING:
            reason = f"missing in {lacking:.0%} of the rows, which would be dropped"
        if not reason and size > room:
            reason = "too few rows for more terms" if informative < ROWS_A_TERM * MOST_TERMS else "enough terms"
        if reason:
            left_out[column.name] = reason
        else:
            terms.append(str(_written(column.name)))
            room, missing = room - size, missing + lacking
    return terms, left_out


def _yaml(value: Any) -> str:
    """On one line, and quoted if need be."""
    odd = isinstance(value, str) and not value.isprintable()
    options: dict[str, Any] = {"default_flow_style": True, "default_style": '"' if odd else None, "width": 2**30}
    return yaml.safe_dump([value], allow_unicode=not odd, **options).strip()[1:-1]


def _data_lines(job: Job, spec: Path) -> Iterator[str]:
    data = job.recorded["data"]  # without secrets
    (path,) = data["path"]
    if "://" not in path and Path(path).is_relative_to(Path.cwd()):
        with suppress(ValueError):  # on Windows no relative path leads to another drive
            path = os.path.relpath(os.path.realpath(path), spec.resolve().parent)
    yield f"  path: {_yaml(path)}" + "  # put the credentials back, as ${NAME}" * ("***" in path)
    stated = {key: value for key, value in data["csv"].items() if value is not None}
    for key, value in {"format": data["format"], "sheet": data["sheet"], "csv": stated}.items():
        if value:
            yield f"  {key}: {_yaml(value)}"


def _lines(
    job: Job, path: Path, found: Profile, formula: str, left_out: dict[str, str], keys: dict[str, str], why: str
) -> Iterator[str]:
    def comment(text: str) -> str:
        return "  # " + printable(job.secrets.scrub(text))

    def literal(text: str) -> str:
        return _yaml(text.replace("${", "$${"))

    yield "# A first model. Paths are relative to this file; `scalestat schema` lists every key."
    yield "data:"
    yield from _data_lines(job, path)
    yield '  # where: age >= 18 and region != "north"'
    yield "  missing: drop  # or zero, or error"
    yield "model:"
    yield "  # Also a:b, a*b, log(a), I(a^2), C(a) for a number as a category, and fixed effects: y ~ a | id"
    yield "  formula: " + literal(formula)
    yield from [comment("Left out:")] * bool(left_out)
    yield from (comment(f"  {name}: {reason}") for name, reason in left_out.items())
    yield comment(why)
    yield from (f"  {key}: {literal(value)}" for key, value in keys.items())
    yield from ["  # link: probit"] * (keys["family"] == "binomial")
    yield "  se: robust  # or classical"
    for column in found.columns:
        if left_out.get(column.name) == _AN_ID and column.tally and column.tally.distinct < 0.6 * column.present:
            yield comment(f"cluster: {literal(column.name)}  # its values repeat, so rows may not be independent")
            break
    yield from (f"{key}: {job.recorded[key]}" for key in ("memory", "threads") if job.recorded[key])
    yield "# output: out/results"
    yield "# backend: local  # or tensorflow, or spark"
