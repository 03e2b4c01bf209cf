"""Every failure that is not a bug, with the exit code that the command gives it."""

import difflib
from collections.abc import Iterable


class ScalestatError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_code = 1


class SpecError(ScalestatError):
    """The spec or the call is wrong."""

    exit_code = 2


class DataError(ScalestatError):
    """The data are wrong."""

    exit_code = 3


class EstimationError(ScalestatError):
    """No estimate exists, or none was reached."""

    exit_code = 4


class ResourceError(ScalestatError):
    """The surroundings failed: worth a retry."""

    exit_code = 5


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, or the first few if none is near."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(names)}." if names else ""


def listing(values: Iterable[object], most: int = 12) -> str:
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")
