"""What the pipeline asks of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from scalestat.store import Store

if TYPE_CHECKING:
    from scalestat.data.source import RawBatch, Source


class Backend(ABC):
    """A context manager: leaving it frees every cache, spill file and process that it made."""

    name: str
    memory: int  # the budget of this process, in bytes
    notes: list[str]  # what the user should know about how the work was run

    @abstractmethod
    def read(self, source: "Source", columns: Sequence[str]) -> Store["RawBatch"]:
        """A lazy store of the source's rows, in batches of at most `block_rows`."""

    def details(self) -> dict[str, Any]:
        """For the manifest: threads, devices or the cluster. No secrets."""
        return {}

    def reserve(self, size: int) -> None:  # noqa: B027
        """Set aside `size` bytes of the budget for matrices, in place of what was set aside before."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
