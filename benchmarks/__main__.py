"""Time scalestat and other packages, one whole process after the other."""

import argparse
import compileall
import functools
import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import psutil
import yaml

from benchmarks import agreement, publish
from benchmarks.inputs import DIVISORS, ROOT, WORK, prepare, warm
from benchmarks.measure import GIB, Measurement, measure
from benchmarks.processes import PROCESSES, Ours, Rival
from benchmarks.rows import ROWS, TRUTH, Row
from scalestat.commands.simulate import choose_design

REPEATS, REPEAT_WITHIN_SECONDS = 3, 15
OUR_TIME_LIMIT = 3600


def parse_options() -> argparse.Namespace:
    groups = {row.group: " ".join(other.name for other in ROWS if other.group == row.group) for row in ROWS}
    listing = "groups and their rows:\n" + "\n".join(f"  {group:12}{names}" for group, names in groups.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("rows", nargs="*", help="rows, groups or `all`; default: all but the group `long`")
    add("--size", choices=DIVISORS, default="full", help="quick has 1/100 of the rows and judges no time")
    add("--reuse", choices=("none", "rivals", "all"), default="none", help="saved results that are not timed again")
    add("--only", choices=("inputs", "ours", "rivals", "docs"), help="do one part of the work")
    add("--time-limit", type=float, default=600, help="seconds for another package; default 600")
    add("--memory-limit", type=float, default=0.9 * psutil.virtual_memory().total / GIB, help="GiB; default 90%%")
    options = parser.parse_args()
    if unknown := set(options.rows) - {"all", *groups, *(row.name for row in ROWS)}:
        parser.error(f"no row or group is named {', '.join(unknown)}\n{listing}")
    return options


def select(words: list[str], size: str) -> list[Row]:
    if not words:
        return [row for row in ROWS if row.group != "long" and (row.quick or size == "full")]
    return list({row.name: row for word in words for row in ROWS if word in ("all", row.name, row.group)}.values())


def command_for(process: Ours | Rival, data: Path, folder: Path) -> list[str]:
    if isinstance(process, Rival):
        script = ROOT / "benchmarks" / "rivals" / process.script
        start = ["Rscript", str(script)] if script.suffix == ".R" else [sys.executable, f"{script}.py"]
        return [*start, str(data), "coefficients.csv", *process.arguments]
    program = str(Path(sys.executable).with_name("scalestat"))
    if process.model is None:
        return [program, "--help"]
    spec = {"model": process.model, "backend": "local", "report": False, "output": "out"} | process.settings
    spec["data"] = {"path": str(data), **process.settings.get("data", {})}
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    return [program, "run", "spec.yaml"]


@functools.cache
def has_fixest() -> bool:
    command = ["Rscript", "-e", "library(fixest); library(nanoparquet)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def time_process(name: str, options: argparse.Namespace) -> dict[str, Any]:
    """The best of a few runs if they are short. A run of ours that had to compile a kernel does not count."""
    process, folder = PROCESSES[name], WORK / options.size / name
    ours, judged = isinstance(process, Ours), options.size == "full"
    cold = isinstance(process, Ours) and process.cold
    if isinstance(process, Rival) and process.script.endswith(".R") and not has_fixest():
        return asdict(Measurement("missing")) | publish.stamp()
    warm(data := prepare(process.input, options.size))
    cache = folder / "kernels" if cold else WORK / "kernels"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "SPARK_LOCAL_IP": "127.0.0.1"}
    limit = OUR_TIME_LIMIT if ours else options.time_limit
    runs: list[Measurement] = []
    parts: list[float] = []
    for attempt in range(REPEATS + 1):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        before = {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
        run = measure(command_for(process, data, folder), folder / "log.txt", environment, limit, options.memory_limit)
        last = run.outcome != "finished" or not judged or cold
        if (
            ours
            and not (last or attempt)
            and before != {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
        ):
            continue
        runs.append(run)
        if (own := folder / "seconds.txt").exists():  # the script timed a part of itself
            parts.append(float(own.read_text()))
        if last or len(runs) == REPEATS or sum(one.seconds for one in runs) > REPEAT_WITHIN_SECONDS:
            break
    best = min(runs, key=lambda one: one.seconds) if run.outcome == "finished" else run
    result = asdict(best) | {"runs": len(runs), **publish.stamp()}
    if run.outcome == "failed":
        print(*(folder / "log.txt").read_text(errors="replace").splitlines()[-15:], sep="\n")
    if (manifest := folder / "out" / "manifest.json").exists():
        result["rows"] = next(iter(json.loads(manifest.read_text())["models"].values()))["rows_read"]
    if parts and run.outcome == "finished":
        result["seconds"] = min(parts)
    return result


def check(row: Row, results: dict[str, Any], size: str) -> dict[str, Any]:
    def read(name: str) -> agreement.Coefficients:
        return agreement.read_coefficients(WORK / size / name / ("out" if isinstance(PROCESSES[name], Ours) else ""))

    finished = {name for name, result in results.items() if result["outcome"] == "finished"}
    checks = {}
    for other, errors in row.references.items() if row.name in finished else ():
        if other in finished:
            checks[other] = agreement.compare(read(row.name), read(other), errors)
        elif other == TRUTH and (source := PROCESSES[row.name].input):
            truth = {term: (value, 0.0) for term, value in choose_design(source.kind, 1).coefficients().items()}
            checks[other] = agreement.compare(read(row.name), truth, errors, agreement.SAMPLING)
    return checks


def main() -> int:
    options = parse_options()
    rows, full = select(options.rows, options.size), options.size == "full"
    if options.only == "inputs":
        for source in dict.fromkeys(PROCESSES[name].input for row in rows for name in row.processes):
            prepare(source, options.size)
        return 0
    path = ROOT / "benchmarks" / "results.json" if full else WORK / "quick.json"
    saved = json.loads(path.read_text()) if path.exists() else {"results": {}, "checks": {}}
    if options.only == "docs":
        publish.write_docs(saved)
        return 0
    setting = publish.setting()
    if saved.get("setting", setting)["hardware"] != setting["hardware"]:
        saved = {"results": {}, "checks": {}}  # times from two machines make no ratio
    saved["setting"], results = setting, saved["results"]
    for name in results.keys() - PROCESSES.keys():
        del results[name]

    def at_hand(name: str) -> bool:
        """A result whose output is gone stays in the table, but nothing can be checked against it."""
        return name in results and (WORK / options.size / name).exists()

    def save() -> None:
        (partial := WORK / "results.partial").write_text(json.dumps(saved, indent=1) + "\n")
        partial.replace(path)

    compileall.compile_dir(ROOT / "scalestat", quiet=2)
    done, faults = set(), []
    for row in rows:
        for name in row.processes:
            rival = isinstance(PROCESSES[name], Rival)
            reusable = at_hand(name) and results[name]["outcome"] not in ("failed", "missing")
            reused = reusable and (options.reuse == "all" or (rival and options.reuse == "rivals"))
            if name in done or reused or options.only == ("ours" if rival else "rivals"):
                continue
            done.add(name)
            results.pop(name, None)
            results[name] = result = time_process(name, options)
            print(f"{name:20}{result['seconds']:8.1f} s{result['resident']:7.2f} GiB  {result['outcome']}", flush=True)
            if result["outcome"] == "failed" or (result["outcome"] != "finished" and not rival):
                faults.append(f"{name}: {result['outcome']}")
            present = {name: result for name, result in results.items() if at_hand(name)}
            saved["checks"] |= {one.name: check(one, present, options.size) for one in ROWS if one.name in present}
            save()
        checks = saved["checks"].get(row.name, {})
        faults += [f"{row.name} against {name}: {one['detail']}" for name, one in checks.items() if not one["agrees"]]
    print("", publish.as_text(rows, saved, judged=full), *(f"FAULT {fault}" for fault in faults), sep="\n")
    if full:
        publish.write_docs(saved)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
