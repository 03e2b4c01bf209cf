"""Progress goes to the `scalestat` logger; the command decides how it is shown."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("scalestat")
log.addHandler(logging.NullHandler())


@contextmanager
def timed(timings: dict[str, float], name: str, message: str) -> Iterator[None]:
    """Announce a step, and add its seconds to `timings`."""
    log.info(message, extra={"step": name})
    started = time.perf_counter()
    yield
    timings[name] = timings.get(name, 0.0) + time.perf_counter() - started
