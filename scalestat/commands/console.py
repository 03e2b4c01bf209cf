"""How a command meets its process: the log on standard error, signals, exit codes and standard output."""

import datetime
import errno
import json
import logging
import os
import shlex
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from scalestat.backends.address_space import exhaustion, heed_limit
from scalestat.errors import ResourceError, ScalestatError
from scalestat.output.text import printable
from scalestat.progress import log
from scalestat.spec.secrets import hide

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(BaseException):
    """A signal, raised so that every context manager cleans up. No `except Exception` swallows it."""


class _Lines(logging.Handler):
    """One line for each message, for a file or a pipe."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json, self.started = as_json, time.time()

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        if self.as_json:
            moment = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
            extras = {key: getattr(record, key) for key in ("step", "error", "exit_code") if hasattr(record, key)}
            return json.dumps({"time": moment, "level": record.levelname.lower(), "message": message, **extras})
        if record.levelno >= logging.WARNING:
            return f"{record.levelname.capitalize()}: " + "\n".join(map(printable, message.split("\n")))
        return f"[{record.created - self.started:6.1f} s] {printable(message)}"

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            _write(sys.stderr, self.format(record) + "\n")


class _Status(_Lines):
    """On a terminal: one live line, which is gone when the work is done. Warnings stay."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__(as_json=False)
        columns = (SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
        self.progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.task, self.step = self.progress.add_task("Starting", total=None), ""
        self.progress.start()

    def emit(self, record: logging.LogRecord) -> None:
        message, step = printable(record.getMessage()), getattr(record, "step", None)
        if record.levelno >= logging.ERROR:
            self.progress.stop()
        if record.levelno >= logging.WARNING or step == "done":
            self.progress.console.out(self.format(record), highlight=False)
        elif step:
            self.step = message
            self.progress.update(self.task, description=message)
        else:
            self.progress.update(self.task, description=f"{self.step}: {message}" if self.step else message)

    def close(self) -> None:
        with suppress(OSError):
            self.progress.stop()
        super().close()


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"))
        stream.flush()
    except OSError:
        # What is left in the buffer would fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise


def shell_word(path: object) -> str:
    """A path as the user would type it. Windows' cmd takes single quotes for part of the name."""
    return f'"{path}"' if sys.platform == "win32" else shlex.quote(str(path))


def show(text: str, quiet: bool = False) -> None:
    """Write to standard output. A reader that has left, as `head` does, is no failure."""
    try:
        _write(sys.stdout, "" if quiet else text)
    except BrokenPipeError:
        pass
    except OSError as problem:
        if sys.platform == "win32" and problem.errno == errno.EINVAL:  # its word for a broken pipe
            return
        _write(sys.stderr, f"Error: Cannot write to standard output: {problem.strerror}.\n")
        raise SystemExit(ResourceError.exit_code) from None


@contextmanager
def _unwinding_signals(received: list[int]) -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        if not received:  # a repeated signal must not cut the cleaning up short
            received.append(number)
            raise Stopped
        if number == signal.SIGINT:  # but a second Ctrl-C means now
            os._exit(128 + number)

    on_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in _STOP_SIGNALS if on_main and signal.getsignal(number) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def command(quiet: bool = False, log_format: str = "text") -> Iterator[None]:
    """Show the log while a command works, and turn its failure into a message and an exit code."""
    live = not quiet and log_format == "text" and bool(sys.stderr and sys.stderr.isatty())
    handler = _Status() if live and os.environ.get("TERM") != "dumb" else _Lines(log_format == "json")
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.ERROR if quiet else logging.INFO)
    log.propagate = False  # TensorFlow gives the root logger a handler of its own
    received: list[int] = []
    try:
        with _unwinding_signals(received):
            heed_limit()
            yield
    except (Stopped, Exception) as problem:
        if received:  # a library may have wrapped the interruption in an error of its own
            name = signal.Signals(received[0]).name
            message, kind, code = f"Stopped by {name}.", "Stopped", 128 + received[0]
        elif shortage := exhaustion(problem):
            message, kind, code = shortage, "ResourceError", ResourceError.exit_code
        elif isinstance(problem, ScalestatError):
            message, kind, code = str(problem), type(problem).__name__, problem.exit_code
        elif isinstance(problem, MemoryError | OSError):
            message, kind, code = str(problem) or "Out of memory.", "ResourceError", ResourceError.exit_code
        else:
            message, kind, code = f"This is a bug in scalestat. Please report it.\n{traceback.format_exc()}", "Bug", 1
        log.error(hide(message), extra={"error": kind, "exit_code": code})
        raise SystemExit(code) from None
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
        handler.close()
