"""`scalestat describe`: each column's facts, as JSON or as tables."""

import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scalestat.api.reading import data_job, open_data
from scalestat.commands.profile import Column, Profile, labels_of, profile
from scalestat.commands.tally import OBSERVED, ROWS, TOTAL, Tally
from scalestat.design.columns import MICROSECONDS_A_DAY
from scalestat.errors import SpecError
from scalestat.output.manifest import plain, to_json
from scalestat.output.summary import bullets, table_lines
from scalestat.output.tables import Table
from scalestat.output.text import counted, printable

QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)
SHOWN_LEVELS = 10
BINS = 5
FENCE = 3  # interquartile ranges beyond the quartiles: Tukey's "far out"
LONGEST_LEVEL = 60


def describe(data: str, outcome: str | None, event: str | None, settings: Sequence[str], as_json: bool) -> str:
    if event is not None and outcome is None:
        raise SpecError("--event names a value of the outcome, so it needs --outcome.")
    job = data_job(data, settings)
    outcome = outcome and unicodedata.normalize("NFC", outcome)
    with open_data(job) as (backend, source):
        found = profile(backend, source, outcome, event, by_outcome=True)
    scrub = job.secrets.scrub_all
    facts = scrub({"data": found.name, "rows": found.rows, "read_as": found.details, "notes": found.notes})
    facts |= {"outcome": outcome, "event": found.event}
    facts["columns"] = {column.name: _facts(column, found, outcome) for column in found.columns}
    return to_json(plain(facts)) if as_json else "".join(line + "\n" for line in _lines(facts))


def _facts(column: Column, found: Profile, outcome: str | None) -> dict[str, Any]:
    tally, moments = column.tally, column.moments
    quantiles = {}
    if tally and moments:
        quantiles = dict(zip(QUANTILES, tally.quantiles(np.array(QUANTILES)).tolist(), strict=True))
    facts: dict[str, Any] = {"type": column.kind or "other", "flags": _flags(column, quantiles), "notes": column.notes}
    if column.kind is None:
        return facts
    facts |= {"missing": 1 - column.present / found.rows, "distinct": tally.distinct if tally else 0}
    if tally is None:
        return facts
    facts["exact"] = tally.exact
    if moments and column.kind == "date":
        ends = np.array([moments.low, moments.high]) * MICROSECONDS_A_DAY
        facts["min"], facts["max"] = labels_of(column, np.round(ends, -3))
    elif moments:
        spread = (moments.squares / (n - 1)) ** 0.5 if (n := moments.weight) > 1 and moments.squares < np.inf else None
        facts |= {"zeros": column.zeros / found.rows, "mean": moments.mean, "sd": spread}
        facts |= {"min": moments.low, "max": moments.high, "quantiles": quantiles}
    with_outcome = outcome not in (None, column.name)
    if not moments or len(tally.values) <= SHOWN_LEVELS:
        chosen = np.sort(np.argsort(-tally.sums[ROWS], kind="stable")[:SHOWN_LEVELS])
        facts["levels"] = _groups(labels_of(column, tally.values[chosen]), tally.sums[:, chosen], with_outcome)
    elif with_outcome:
        facts["bins"] = _bins(column, tally)
    return facts


def _groups(labels: list[str], sums: np.ndarray, with_outcome: bool) -> list[dict[str, Any]]:
    return [
        {"label": label, "rows": int(part[ROWS])}
        | ({"outcome_mean": part[TOTAL] / part[OBSERVED] if part[OBSERVED] else None} if with_outcome else {})
        for label, part in zip(labels, sums.T, strict=True)
    ]


def _bins(column: Column, tally: Tally) -> list[dict[str, Any]]:
    """About equally full. Each holds its upper end, and is named by the values in it."""
    edges = tally.quantiles(np.arange(1, BINS) / BINS)
    starts = np.unique([0, *tally.values.searchsorted(edges, "right")])
    starts = starts[starts < len(tally.values)]
    lows, highs = (tally.values[at] for at in (starts, np.append(starts[1:], 0) - 1))
    ends = [labels_of(column, part) if column.kind == "date" else [*map(_short, part)] for part in (lows, highs)]
    labels = [low if low == high else f"{low} to {high}" for low, high in zip(*ends, strict=True)]
    return _groups(labels, np.add.reduceat(tally.sums, starts, 1), True)


def _flags(column: Column, quantiles: dict[float, float]) -> list[str]:
    tally, flags = column.tally, [column.fault] * bool(column.fault)
    if column.kind and not column.present:
        flags.append("empty: every value is missing")
    if column.infinite:
        flags.append(counted(column.infinite, "infinite value"))
    if tally and len(tally.values) == 1 and column.kind != "list":
        flags.append(f"constant: always {labels_of(column, tally.values)[0][:LONGEST_LEVEL]}")
    if (column.moments and column.evidence.sizes("padded")) or column.evidence.has("long"):
        flags.append("leading zeros or very long numbers: probably an id or a code")
    if tally and column.kind in ("number", "integer") and len(tally.values) > SHOWN_LEVELS:
        low, high = quantiles[0.25], quantiles[0.75]
        low, high = (low, high) if low < high else (quantiles[0.01], quantiles[0.99])
        low, high = low - FENCE * (high - low), high + FENCE * (high - low)
        for side, fence, beyond in (("below", low, tally.values < low), ("above", high, tally.values > high)):
            if low < high and (count := tally.sums[ROWS, beyond].sum()):
                flags.append(f"{'' if tally.exact else 'about '}{counted(count, 'outlier')} {side} {_short(fence)}")
    return flags


def _short(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e8 else f"{value + 0.0:.4g}"


def _share(value: float | None) -> str:
    return "" if value is None else "<0.1%" if 0 < value < 0.0005 else f"{value:.1%}"


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    columns = [(printable(name), column) for name, column in facts["columns"].items()]
    yield printable(f"{facts['data']}: {counted(facts['rows'], 'row')}, {counted(len(columns), 'column')}")
    rough = ["~ approximate: too many distinct values to keep."] * any(c.get("exact") is False for _, c in columns)

    def mark(column: dict[str, Any]) -> str:
        return "~" * (column.get("exact") is False)

    rows: list[tuple[str, ...]] = [
        (name, c["type"], _share(c.get("missing")), _share(c.get("zeros")))
        + (f"{mark(c)}{c['distinct']:,}" if "distinct" in c else "", _short(c.get("mean")), _short(c.get("sd")))
        for name, c in columns
    ]
    yield from table_lines(Table("Columns", ("", "type", "missing", "zeros", "distinct", "mean", "sd"), rows, rough))
    rows = [
        (name + f" {mark(c)}".rstrip(), *map(_short, (c["min"], *c["quantiles"].values(), c["max"])))
        for name, c in columns
        if "quantiles" in c
    ]
    if rows:
        header = ("", "min", *(f"{level:.0%}" for level in QUANTILES), "max")
        yield from table_lines(Table("Quantiles", header, rows, rough))
    rows = [(name, c["min"], c["max"]) for name, c in columns if c["type"] == "date" and "min" in c]
    if rows:
        yield from table_lines(Table("Dates", ("", "first", "last"), rows))
    yield from _level_lines(facts, columns)
    yield from bullets("Flags", (f"{name}: {flag}" for name, c in columns for flag in c["flags"]))
    yield from bullets("Notes", [*facts["notes"], *(note for _, c in columns for note in c["notes"])])


def _level_lines(facts: dict[str, Any], columns: list[tuple[str, dict[str, Any]]]) -> Iterator[str]:
    outcome, rows = facts["outcome"], list[tuple[str, ...]]()
    for name, column in columns:
        groups = column.get("levels") or column.get("bins") or []
        if groups:
            some = "levels" in column and column["distinct"] > len(groups)
            rows.append((name + f" (the {len(groups)} commonest)" * some + " ~" * (not column["exact"]), "", "", ""))
        for group in groups:
            label, share = printable(group["label"][:LONGEST_LEVEL]), _share(group["rows"] / facts["rows"])
            rows.append((f"  {label}", f"{group['rows']:,}", share, _short(group.get("outcome_mean"))))
    if rows:
        size, title = (4, "Levels and bins") if outcome else (3, "Levels")
        meaning = f"the share with {outcome} = {facts['event']}" if facts["event"] else f"the mean of {outcome}"
        notes = [printable(f"outcome: {meaning}.")] if outcome else []
        yield from table_lines(Table(title, ("", "rows", "share", "outcome")[:size], [r[:size] for r in rows], notes))
