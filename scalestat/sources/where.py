"""The row filter. A missing value makes a comparison unknown, as in SQL, and only rows that are true stay."""

import datetime
import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalestat.engine import HOST
from scalestat.engine.evaluate import COMPARE, evaluate
from scalestat.errors import DataError, SpecError
from scalestat.sources.arrow import scalar, to_numpy, valid
from scalestat.sources.endless import ENDLESS_MOMENT
from scalestat.sources.frame import Kind
from scalestat.sources.source import Notation
from scalestat.sources.typing.cells import DATE, EXACT, parse
from scalestat.sources.typing.words import DAY
from scalestat.spec.expression import COMPARISONS, LOGIC, Call, Date, Name, Node, Number, Text, names_in, walk

_ARROW = {"==": "equal", "!=": "not_equal", "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_MIRROR = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
Columns = Mapping[str, pa.Array]


def _pairs(node: Node) -> Iterator[tuple[Node, Node]]:
    """The two sides of each comparison, both ways round."""
    for part in walk(node):
        if isinstance(part, Call) and part.function in (*COMPARISONS, "in"):
            for other in part.arguments[1:]:
                yield from ((part.arguments[0], other), (other, part.arguments[0]))


def used_as_numbers(node: Node) -> set[str]:
    """Columns in which stray text is an error. Those only compared with text, or tested for presence, are ids."""
    if isinstance(node, Name):
        return {node.name}
    if not isinstance(node, Call):
        return set()
    parts = node.arguments
    if node.function == "is_missing" or any(isinstance(part, Text) for part in parts):
        parts = tuple(part for part in parts if not isinstance(part, Name))
    if node.function in ("==", "!=") and all(isinstance(part, Name) for part in parts):
        return set()
    return set().union(*map(used_as_numbers, parts))


def compared_with_text(node: Node) -> set[str]:
    return {one.name for one, other in _pairs(node) if isinstance(one, Name) and isinstance(other, Text)}


def named_levels(node: Node) -> set[tuple[str, str]]:
    """Each column with each text that it is tested to equal."""
    tests = (part for part in walk(node) if isinstance(part, Call) and part.function in ("==", "!=", "in"))
    pairs = (pair for test in tests for pair in _pairs(test))
    return {(one.name, text.value.strip()) for one, text in pairs if isinstance(one, Name) and isinstance(text, Text)}


def levels_present(node: Node, columns: Columns) -> dict[tuple[str, str], int]:
    """Those of `named_levels` that some row holds."""
    texts = (pair for pair in named_levels(node) if pa.types.is_dictionary(columns[pair[0]].type))
    tests = {pair: Call("==", (Name(pair[0]), Text(pair[1]))) for pair in texts}
    return {pair: 1 for pair, test in tests.items() if (_Filter(columns).truth(test) == 1).any()}


def _refuse(problem: str) -> SpecError:
    return SpecError(f"In `data.where`: {problem}")


def _shown(node: Node, sort: str) -> str:
    if isinstance(node, Name):
        return f"the {sort} column {node.name!r}"
    return f"the {sort} {node.value!r}" if isinstance(node, Text | Number) else f"a {sort}"


def check_filter(node: Node, kinds: Mapping[str, Kind]) -> None:
    """Refuse a filter that makes no sense for columns of these kinds."""
    sort = _sort(node, kinds)
    if sort != "truth" and not (isinstance(node, Number) or isinstance(node, Name) and kinds[node.name] == "integer"):
        raise _refuse(f"{_shown(node, sort)} is not a condition. Compare it with something, as in `age >= 18`.")


def _sort(node: Node, kinds: Mapping[str, Kind]) -> str:
    if isinstance(node, Name):
        return {"integer": "number", "boolean": "truth"}.get(kinds[node.name], kinds[node.name])
    if not isinstance(node, Call):
        return {Number: "number", Text: "text", Date: "date"}[type(node)]
    if node.function in LOGIC:
        for part in node.arguments:
            check_filter(part, kinds)
        return "truth"
    sorts = [_sort(part, kinds) for part in node.arguments]
    if node.function in (*COMPARISONS, "in"):
        for other, sort in zip(node.arguments[1:], sorts[1:], strict=True):
            _check_pair(node.arguments[0], sorts[0], other, sort, kinds)
            _check_pair(other, sort, node.arguments[0], sorts[0], kinds)
        return "truth"
    if node.function == "is_missing":
        return "truth"
    for part, sort in zip(node.arguments, sorts, strict=True):
        if sort not in (("date", "text") if node.function == "date" else ("number", "truth", "date")):
            raise _refuse(f"`{node.function}` cannot take {_shown(part, sort)}.")
    dates = sorts.count("date")
    shifts = node.function in ("+", "-") and dates == 1 or node.function in ("min", "max") and dates == len(sorts)
    return "date" if node.function == "date" or shifts else "number"


def _check_pair(one: Node, sort: str, other: Node, other_sort: str, kinds: Mapping[str, Kind]) -> None:
    sorts = {sort.replace("truth", "number"), other_sort.replace("truth", "number")}
    if sorts == {"date", "text"}:
        if isinstance(one, Text) and _as_date(one.value) is None:
            raise _refuse(f'{one.value!r} is compared with a date, so write it as date("2024-01-31").')
    elif len(sorts) > 1 or "list" in sorts:
        advice = {
            frozenset(("date", "number")): 'Write dates as date("2024-01-31").',
            frozenset(("text", "number")): "Text goes in quotes; numbers, true and false go without.",
        }.get(frozenset(sorts), "")
        raise _refuse(f"{_shown(one, sort)} cannot be compared with {_shown(other, other_sort)}. {advice}".strip())


def _as_date(text: str) -> int | None:
    cell = parse(text, Notation(na=()))
    return int(cell.value) if cell.family == DATE and "either order" not in cell.traits else None


def passing(node: Node, columns: Columns, rows: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(_Filter(columns).truth(node) == 1, rows)


class _Filter:
    """Truth is 0, 1, or NaN for unknown."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def truth(self, node: Node) -> np.ndarray:
        if not isinstance(node, Call) or node.function not in (*LOGIC, *COMPARISONS, "in", "is_missing"):
            value = self.number(node)
            return _known(value != 0, value == value)
        name, (first, *rest) = node.function, node.arguments
        if name == "is_missing":
            return _known(~self._present(first), np.True_)
        if name in COMPARISONS:
            return self._compare(name, first, rest[0])
        if name == "in":
            return functools.reduce(_either, (self._compare("==", first, choice) for choice in rest))
        if name == "not":
            return 1 - self.truth(first)
        left, right = self.truth(first), self.truth(rest[0])
        return _either(left, right) if name == "or" else 1 - _either(1 - left, 1 - right)

    def number(self, node: Node) -> np.ndarray:
        """As float64, with dates in days."""
        if isinstance(node, Number):
            return np.asarray(float(node.value))
        if self._is_date(node) or self._is_text(node):
            moments, present = self._moments(node)
            days = np.where(np.abs(moments) >= ENDLESS_MOMENT, np.copysign(np.inf, moments), moments / DAY)
            return np.where(present, days, np.nan)
        if isinstance(node, Name):
            return np.asarray(to_numpy(self.columns[node.name], np.nan), np.float64)
        assert isinstance(node, Call)
        if node.function in (*LOGIC, *COMPARISONS, "in", "is_missing"):
            return self.truth(node).astype(np.float64)
        values = {str(place): self.number(part) for place, part in enumerate(node.arguments)}
        if node.function == "date":  # `//` would make NaN of an infinite date
            return np.floor(values["0"])
        return np.asarray(evaluate(HOST, Call(node.function, tuple(map(Name, values))), values))

    def _type(self, node: Node) -> pa.DataType:
        return self.columns[node.name].type if isinstance(node, Name) else pa.null()

    def _is_text(self, node: Node) -> bool:
        return isinstance(node, Text) or pa.types.is_dictionary(self._type(node))

    def _is_date(self, node: Node) -> bool:
        return isinstance(node, Date) or pa.types.is_temporal(self._type(node))

    def _present(self, node: Node) -> np.ndarray:
        if isinstance(node, Name) and not pa.types.is_floating(self._type(node)):
            return valid(self.columns[node.name])
        return np.asarray(isinstance(node, Text) or ~np.isnan(self.number(node)))

    def _moments(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """Microseconds since 1970, and where they are known."""
        if isinstance(node, Date):
            since = node.value - datetime.datetime(1970, 1, 1)
            return np.asarray(since // datetime.timedelta(microseconds=1)), np.asarray(True)
        if isinstance(node, Text):
            return np.asarray(_as_date(node.value)), np.asarray(True)
        assert isinstance(node, Name)
        array = self.columns[node.name]
        if not pa.types.is_dictionary(array.type):
            return to_numpy(array).astype(np.int64) * (DAY if array.type == pa.date32() else 1), valid(array)
        moments = np.zeros(len(array.dictionary) + 1, np.int64)
        for code in np.unique(to_numpy(array)[valid(array)]).tolist():
            if (moment := _as_date(word := array.dictionary[code].as_py())) is None:
                raise _refuse(f"{node.name!r} is used as a date, but holds text such as {word!r}.")
            moments[code] = moment
        return moments[to_numpy(array)], valid(array)

    def _compare(self, name: str, left: Node, right: Node) -> np.ndarray:
        if isinstance(left, Number | Text) and not isinstance(right, Number | Text):
            name, left, right = _MIRROR.get(name, name), right, left
        if self._is_text(left) and self._is_text(right):
            return self._compare_text(name, left, right)
        if all(self._is_date(side) or self._is_text(side) for side in (left, right)):
            (one, one_known), (other, other_known) = self._moments(left), self._moments(right)
            return _known(COMPARE[name](one, other), one_known & other_known)
        if isinstance(left, Name) and pa.types.is_integer(self._type(left)):
            exact = self._whole(right)
            if exact is not None:
                array = self.columns[left.name]
                return _known(COMPARE[name](to_numpy(array), exact), valid(array) & self._present(right))
        one, other = self.number(left), self.number(right)
        if isinstance(right, Number) and self._type(left) == pa.float32():
            other = other.astype(np.float32)  # so that a stored 0.1 equals a written 0.1
        elif isinstance(right, Number) and _is_long(right) and (one == other).any():
            raise DataError(
                f"`data.where` compares {', '.join(map(repr, names_in(left)))} with {right.value} in floating point, "
                "which does not hold so many digits. Compare an id as it is, and in quotes if it exceeds 64 bits."
            )
        return _known(COMPARE[name](one, other), (one == one) & (other == other))

    def _whole(self, node: Node) -> int | np.ndarray | None:
        if isinstance(node, Number) and node.value == math.floor(node.value):
            return int(node.value)
        is_whole = pa.types.is_integer(self._type(node))
        return to_numpy(self.columns[node.name]) if isinstance(node, Name) and is_whole else None

    def _compare_text(self, name: str, left: Node, right: Node) -> np.ndarray:
        if isinstance(left, Text) and isinstance(right, Text):
            return np.asarray(COMPARE[name](left.value, right.value), np.float32)
        assert isinstance(left, Name) and isinstance(right, Name | Text)
        array = self.columns[left.name]
        if isinstance(right, Text):
            result = pc.call_function(_ARROW[name], [array.dictionary, scalar(right.value.strip())]).take(array.indices)
        else:
            result = pc.call_function(
                _ARROW[name], [array.cast(pa.string()), self.columns[right.name].cast(pa.string())]
            )
        return _known(to_numpy(result), valid(result))


def _known(truth: np.ndarray, known: np.ndarray | np.bool_) -> np.ndarray:
    return np.where(known, np.asarray(truth, np.float32), np.float32(np.nan))


def _either(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where((left == 1) | (right == 1), np.float32(1), left + right)


def _is_long(number: Number) -> bool:
    return isinstance(number.value, int) and abs(number.value) >= EXACT
