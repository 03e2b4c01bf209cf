"""Regressions with fixed effects, honest errors and partial effects, at any size."""

from scalestat.api import Result, run
from scalestat.errors import DataError, EstimationError, ResourceError, ScalestatError, SpecError

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "EstimationError",
    "ResourceError",
    "Result",
    "ScalestatError",
    "SpecError",
    "__version__",
    "run",
]
