"""`scalestat verify`: are these results what their spec and its data give today? It writes nothing."""

import csv
import io
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scalestat.commands.saved_model import altered_files, read_manifest, readable
from scalestat.errors import ScalestatError, SpecError
from scalestat.pipeline import fit_all, guarded, open_job
from scalestat.progress import log
from scalestat.report.csv_files import csv_files
from scalestat.report.folder import MANIFEST
from scalestat.report.record import RunRecord
from scalestat.report.text import counted, printable
from scalestat.spec.load import load_spec

SHOWN = 10
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
_KEYS = ("model", "kind", "term", "variable", "level", "test")
_NUMBERS = ("estimate", "std_error", "conf_low", "conf_high", "statistic", "df", "count", "vif")
# Not p-values, which follow from the rest and magnify rounding, and not what depends on the solver's path.
_STATISTICS = (
    *("log_likelihood", "null_log_likelihood", "deviance", "null_deviance", "pearson_chi2"),
    *("aic", "bic", "dispersion", "theta", "r2", "loss", "observations", "parameters"),
)


class Difference(ScalestatError):
    """The results are not what the manifest says, or not what a new fit gives."""

    exit_code = 6


@dataclass(frozen=True)
class Pair:
    name: str
    stored: float | None
    fitted: float | None
    floor: float = 0.0  # the least size that a gap is measured against

    @property
    def gap(self) -> float:
        if self.stored == self.fitted:
            return 0.0
        if self.stored is None or self.fitted is None:
            return math.inf
        gap = abs(self.stored - self.fitted) / max(abs(self.stored), abs(self.fitted), self.floor)
        return math.inf if math.isnan(gap) else gap


def verify(
    results: Path, data: str | None, backend: str | None, tolerance: float | None, settings: Sequence[str]
) -> tuple[str, Difference | None]:
    """The report, and the error to end with once it is shown."""
    if tolerance is not None and not 0 <= tolerance < 1:
        raise SpecError(f"--tolerance is {tolerance:g}. Give a relative difference below 1, such as 1e-6.")
    folder = results.parent if results.name == MANIFEST else results
    manifest = read_manifest(folder)
    with readable(folder / MANIFEST):
        altered, base = altered_files(folder, manifest["outputs"]), Path(manifest["base"])
        spec, inputs = {**manifest["spec"], "report": False}, [dict(entry) for entry in manifest["inputs"]]
        in_memory = not any(spec["data"][key] for key in ("path", "query", "table"))
        precision = TOLERANCES[manifest["precision"]]
    if altered:  # what was altered is no standard to hold a new fit against
        lines = [f"Files    {name} is {fault}" for name, fault in altered.items()]
        return _text(lines), Difference(f"{counted(len(altered), 'file')} in {folder} differ from the manifest.")
    if in_memory and data is None and not settings:
        raise SpecError("These results were fitted on a frame in memory. Save it as a file, and name that with --data.")
    job = load_spec(spec, data=data, backend=backend, settings=settings, base=base)
    with guarded(job), open_job(job) as opened:
        changes = list(_input_changes(inputs, job.secrets.scrub_all(opened.source.fingerprints())))
        if changes:  # said now, in case the fit fails because of it
            log.warning(
                f"The inputs have changed: {changes[0]}" + f", and {len(changes) - 1:,} more" * bool(changes[1:])
            )
        record = fit_all(opened)
    tolerance = max(precision, TOLERANCES[job.spec.precision]) if tolerance is None else tolerance
    with readable(folder / MANIFEST):
        pairs = list(_pairs(folder, manifest, record))
    apart = sorted((pair for pair in pairs if pair.gap > tolerance), key=lambda pair: -pair.gap)
    lines = [f"Files    all {len(manifest['outputs']):,} match the manifest"]
    lines += [f"Inputs   {_unchanged(inputs)}"] if not changes else ["Inputs   changed", *_indented(changes)]
    where = f"Results  fitted again on the {record.backend} backend:"
    if not apart:
        largest = max(pair.gap for pair in pairs)
        lines += [
            f"{where} {len(pairs):,} numbers agree",
            f"  the largest gap is {largest:.1e}; allowed: {tolerance:g}",
        ]
        return _text(lines), None
    lines += [f"{where} {len(apart):,} of {len(pairs):,} numbers differ", *_indented([*map(_shown, apart)])]
    return _text(lines), Difference(f"A new fit differs by more than {tolerance:g}. {_shown(apart[0])}.")


def _text(lines: list[str]) -> str:
    return "".join(printable(line) + "\n" for line in lines)


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines[:SHOWN]] + [f"  and {len(lines) - SHOWN:,} more"] * (len(lines) > SHOWN)


def _shown(pair: Pair) -> str:
    stored, fitted = ("absent" if value is None else f"{value:.12g}" for value in (pair.stored, pair.fitted))
    return f"{pair.name} was {stored} and is now {fitted}"


def _unchanged(inputs: list[dict[str, Any]]) -> str:
    if not inputs:
        return "have no fingerprints, so only the results can tell"
    return "unchanged" + ("" if all("sha256" in entry for entry in inputs) else ", judging by sizes and samples")


def _input_changes(before: list[dict[str, Any]], now: list[dict[str, Any]]) -> Iterator[str]:
    """By content: a file that was only moved or touched has not changed."""

    def content(entry: dict[str, Any]) -> str:
        return repr(sorted((key, value) for key, value in entry.items() if key not in ("path", "mtime_ns")))

    old, new = (Counter(map(content, entries)) for entries in (before, now))
    gone = [str(entry.get("path")) for entry in before if new[content(entry)] < old[content(entry)]]
    come = [str(entry.get("path")) for entry in now if old[content(entry)] < new[content(entry)]]
    gone_names, come_names = ({Path(path).name for path in paths} for paths in (gone, come))
    yield from (f"{path} {'has other content' if Path(path).name in gone_names else 'is new'}" for path in come)
    yield from (f"{path} is no longer read" for path in gone if Path(path).name not in come_names)


def _pairs(folder: Path, manifest: dict[str, Any], record: RunRecord) -> Iterator[Pair]:
    fitted = csv_files(record.models)
    stored = {name: (folder / name).read_bytes().decode() for name in manifest["outputs"] if name.endswith(".csv")}
    for file in dict.fromkeys([*fitted, *stored]):
        old, new = _rows(stored.get(file, "")), _rows(fitted.get(file, ""))
        for key in dict.fromkeys([*old, *new]):
            yield from _row_pairs(f"{file}, {' '.join(filter(None, key))}:", old.get(key, {}), new.get(key, {}))
    models = {model.name: model for model in record.models}
    for name in dict.fromkeys([*manifest["models"], *models]):
        before = manifest["models"].get(name, {})
        now = {**models[name].statistics, "rows_used": models[name].rows_used} if name in models else {}
        for key in ("rows_used", *_STATISTICS):
            value = now[key] if math.isfinite(now.get(key, math.nan)) else None
            if before.get(key) is not None or value is not None:
                yield Pair(f"{name}: {key}", before.get(key) and float(before[key]), value, 1e-6)


def _rows(text: str) -> dict[tuple[str, ...], dict[str, float]]:
    return {
        tuple(row.get(key, "") for key in _KEYS): {name: float(row[name]) for name in _NUMBERS if row.get(name)}
        for row in csv.DictReader(io.StringIO(text, newline=""))
    }


def _row_pairs(label: str, old: dict[str, float], new: dict[str, float]) -> Iterator[Pair]:
    """An estimate near 0 is measured against its error, and an error near 0 against its estimate."""
    error = max(old.get("std_error", 0.0), 1e-6 * abs(old.get("estimate", 0.0)))
    for name in dict.fromkeys([*old, *new]):
        if name != "statistic" or "estimate" not in old | new:
            yield Pair(f"{label} {name}", old.get(name), new.get(name), error if "estimate" in old else 1.0)
