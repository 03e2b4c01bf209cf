"""A session's settings, changed for the length of a run. A platform may refuse any of them."""

from contextlib import suppress
from typing import Any

from pyspark.errors import PySparkException

# They only save time and memory. They hold throughout, so that rows which are read again come in the same batches.
TUNING = {
    "spark.sql.execution.arrow.maxRecordsPerBatch": "2048",
    "spark.sql.execution.arrow.maxBytesPerBatch": str(8 << 20),
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
}
# For plans of our own records. Adaptive plans run each stage as a job, and their text doubles with each cache below.
PLAIN_PLANS = {"spark.sql.adaptive.enabled": "false"}


class Settings:
    def __init__(self, session: Any) -> None:
        self._conf = session.conf
        self._before: dict[str, str | None] = {}
        self._now: dict[str, str] = {}
        self._refused: set[str] = set()

    def get(self, key: str) -> str | None:
        with suppress(PySparkException):
            return self._conf.get(key, None)
        return None

    def is_modifiable(self, key: str) -> bool:
        with suppress(PySparkException):
            return bool(self._conf.isModifiable(key))
        return False

    def set(self, key: str, value: str) -> bool:
        """False if the session refuses."""
        if key not in self._refused and self._now.get(key) != value:
            if key not in self._before:
                self._before[key] = self.get(key)
            try:
                self._conf.set(key, value)
                self._now[key] = value
            except PySparkException:
                self._refused.add(key)
        return key not in self._refused

    def reset(self, key: str) -> None:
        if self._now.pop(key, None) is not None:
            self._conf.unset(key)
            if (before := self._before[key]) is not None and self.get(key) != before:
                self._conf.set(key, before)

    def restore(self) -> None:
        for key in list(self._now):
            self.reset(key)
