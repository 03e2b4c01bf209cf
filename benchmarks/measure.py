"""Time one whole process and watch the memory of its tree. Linux only: it reads /proc."""

import resource
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

GIB = 2**30
POLL_SECONDS = 0.05
POLLS_PER_SEARCH = 10  # finding children scans all of /proc, so it is done less often
RESERVE = GIB // 2  # a process is stopped before the machine has less than this left


@dataclass
class Measurement:
    outcome: str = "finished"  # or failed, time limit, memory limit
    seconds: float = 0.0
    cpu_seconds: float = 0.0  # leaves out a JVM, which its Python does not wait for
    resident: float = 0.0  # the tree's peak, in GiB
    unreclaimable: float = 0.0  # its anonymous and shared memory, which no file backs
    own_resident: float = 0.0  # the first process alone: under Spark, the driver's Python


def _memory(pid: int) -> dict[str, float]:
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return {}
    return {line.split(":")[0]: int(line.split()[1]) * 1024 / GIB for line in lines if line.endswith(" kB")}


class _Watcher(threading.Thread):
    def __init__(self, pid: int, seconds: float, memory: float) -> None:
        super().__init__()
        self.root, self.deadline, self.memory = psutil.Process(pid), time.perf_counter() + seconds, memory
        self.tree, self.result, self.done = {self.root}, Measurement(), threading.Event()

    def search(self) -> None:
        self.tree = {process for process in self.tree if process.is_running()}
        with suppress(psutil.NoSuchProcess):
            self.tree.update(self.root.children(recursive=True))

    def kill(self) -> None:
        self.search()
        for process in self.tree:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def run(self) -> None:
        result, polls = self.result, 0
        while not self.done.wait(POLL_SECONDS):
            if (polls := polls + 1) % POLLS_PER_SEARCH == 0:
                self.search()
            usage = {process.pid: _memory(process.pid) for process in self.tree}
            held = sum(one.get("RssAnon", 0) + one.get("RssShmem", 0) for one in usage.values())
            result.own_resident = max(result.own_resident, usage.get(self.root.pid, {}).get("VmHWM", 0))
            resident = sum(one.get("VmRSS", 0) for one in usage.values())
            result.resident = max(result.resident, resident, result.own_resident)
            result.unreclaimable = max(result.unreclaimable, held)
            if held > self.memory or psutil.virtual_memory().available < RESERVE:
                result.outcome = "memory limit"
            elif time.perf_counter() > self.deadline:
                result.outcome = "time limit"
            if result.outcome != "finished":
                return self.kill()
        return None


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(command: list[str], log: Path, environment: dict[str, str], seconds: float, memory: float) -> Measurement:
    """Run `command` in the log's folder, for at most `seconds` and in at most `memory` GiB."""
    with log.open("w") as output:
        cpu, start = _children_cpu(), time.perf_counter()
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment, cwd=log.parent
        )
        watcher = _Watcher(process.pid, seconds, memory)
        watcher.start()
        try:
            code = process.wait()
            elapsed = time.perf_counter() - start
        finally:
            watcher.done.set()
            watcher.join()
            watcher.kill()  # a JVM that outlives its Python must not slow the next process
    result = watcher.result
    result.seconds, result.cpu_seconds = elapsed, _children_cpu() - cpu
    if code and result.outcome == "finished":
        result.outcome = "failed"
    return result
