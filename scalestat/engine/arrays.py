"""The array primitives that models are written against. NumPy and Numba supply them, and so does TensorFlow.

Beyond these, tasks use only operators, slices and `.shape`. All real numbers that a task sees are float64.
A task may carry hints: `exact`, that products must be float64 whatever the storage, and `spread`, how many
columns its per-row temporaries have, given only if its results may be added over parts of a block.
`fused_spread` is that number where `Rows.logistic_sums` has a loop. `for_host` marks results that the host works on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from scalestat.spec.expression import Node

T = TypeVar("T")
In = TypeVar("In")
Out = TypeVar("Out")
Array = Any  # NumPy's on the host; a tensor inside a task on TensorFlow
# Arithmetic on one block. In and Out are float64 arrays or named tuples of them. Equal tasks share one graph.
Task = Callable[["Arrays", "Rows", In], Out]
WIDE = 1024  # past this many columns, a square matrix is too dear to build for each block


class lazy(Generic[T]):
    """`functools.cached_property` without its lock, which all instances share and threads would queue on."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __set_name__(self, owner: object, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: object = None) -> T:
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


class Arrays(ABC):
    """Functions named as in NumPy or scipy.special act as they do there, and take Python numbers too."""

    abs: Callable[..., Array]
    all: Callable[..., Array]
    arctan: Callable[..., Array]
    arctan2: Callable[..., Array]
    concatenate: Callable[..., Array]
    digamma: Callable[..., Array]
    exp: Callable[..., Array]
    expm1: Callable[..., Array]
    gammaln: Callable[..., Array]
    isfinite: Callable[..., Array]
    log: Callable[..., Array]
    log1p: Callable[..., Array]
    maximum: Callable[..., Array]
    minimum: Callable[..., Array]
    ndtr: Callable[..., Array]
    ndtri: Callable[..., Array]
    power: Callable[..., Array]
    reshape: Callable[..., Array]
    sqrt: Callable[..., Array]
    stack: Callable[..., Array]
    sum: Callable[..., Array]
    max: Callable[..., Array]
    tan: Callable[..., Array]
    tanh: Callable[..., Array]
    transpose: Callable[..., Array]
    trigamma: Callable[..., Array]
    where: Callable[..., Array]
    zeros_like: Callable[..., Array]

    @abstractmethod
    def real(self, values: Any) -> Array:
        """Numbers, truth values or a NumPy array as float64."""

    @abstractmethod
    def whole(self, values: Any) -> Array:
        """Numbers or a NumPy array as int32, rounded toward 0."""

    @abstractmethod
    def take(self, table: Array, codes: Array) -> Array:
        """`table[codes]` along the first axis."""

    @abstractmethod
    def log_normal_tails(self, values: Array) -> tuple[Array, Array]:
        """log Φ(x) and log Φ(-x), accurate however far out x is."""

    @abstractmethod
    def segment_sum(self, values: Array, codes: Array, count: int) -> Array:
        """Add the rows of a vector or matrix by code."""

    @abstractmethod
    def segment_max(self, values: Array, codes: Array, count: int) -> Array: ...

    @abstractmethod
    def outer_sum(self, matrix: Array, weights: Array) -> Array:
        """Σ weight · row row′. If wide, it may be a `Deferred`: fit only to return, and right in its upper triangle."""

    @abstractmethod
    def scan(self, step: Callable[..., Any], state: Any, inputs: tuple[Array, ...], reverse: bool = False) -> Array:
        """Run `state, output = step(state, *slices)` along the inputs' first axis; stack the outputs in input order."""

    @abstractmethod
    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        """Run `state, done = step(state)` until done, at most `limit` times. The state is a tuple of arrays."""

    @abstractmethod
    def derivatives(self, node: Node, variable: str, values: Mapping[str, Array], order: int) -> list[Array]:
        """An expression and its first `order` derivatives by `variable`, row by row, each shaped as the variable."""

    def finite_or_zero(self, values: Array) -> Array:
        return self.where(self.isfinite(values), values, 0.0)

    def shifted(self, table: Array, reverse: bool = False) -> Array:
        """Each row moved on to the next, or back, and 0 in the one that is left free."""
        blank = 0 * table[:1]
        return self.concatenate([table[1:], blank] if reverse else [blank, table[:-1]], 0)

    def running_products(self, start: Array, stay: Array, move: Array, reverse: bool = False) -> Array:
        """The table on reaching each position, if a position turns it into `stay · table + move · shifted(table)`."""

        def step(table: Array, kept: Array, moved: Array) -> tuple[Array, Array]:
            return kept * table + moved * self.shifted(table, reverse), table

        return self.scan(step, start, (stay, move), reverse)

    def contract(self, left: Array, right: Array) -> Array:
        """Σ left right′ over all axes but the last."""
        left, right = (self.reshape(side, (-1, side.shape[-1])) for side in (left, right))
        return self.transpose(left, (1, 0)) @ right

    def divide(self, top: Array, bottom: Array) -> Array:
        """top / bottom, and 0 where bottom is 0 or so near it that its inverse would overflow."""
        return self.where(self.abs(bottom) < 1e-300, 0.0, top / bottom)


class CellSums(NamedTuple):
    """Of several columns of means μ, each weighted: Σ μ and Σ μ′ by code, and X′μ′."""

    means: Array
    slopes: Array
    product: Array


class Rows(ABC):
    """One block as a task sees it. X is its design matrix, whose first column is the constant.

    A backend may pad a block with copies of its last row at weight 0, and with empty groups. So every sum over
    rows must go through `weigh`, and nothing may divide by a group's weight unguarded.
    """

    width: int

    @abstractmethod
    def get(self, name: str) -> Array | None:
        """One of the block's `values` as float64, or None if it has none by that name."""

    @abstractmethod
    def codes(self, name: str) -> Array:
        """One of the block's `values` as int32."""

    @abstractmethod
    def count(self, name: str) -> int:
        """One of the block's `counts`: a bound on the codes of that name."""

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """X times a vector or a matrix."""

    @abstractmethod
    def transposed_times(self, values: Array) -> Array:
        """X′ times a vector or a matrix."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """X′ diag(weights) X, right in its upper triangle. If X is wide, it may be a `Deferred`, fit only to return."""

    @abstractmethod
    def segment_rows(self, weights: Array, name: str) -> Array:
        """Σ weight · row of X by the codes `name`. If X is wide it may be sparse: fit for `outer_sum` or returning."""

    @abstractmethod
    def _unpacked(self) -> Array:
        """X as a dense matrix, for a primitive that a backend has no loop for. Tasks never ask for it."""

    def centred_by_level(self, xp: Arrays, weights: Array, names: tuple[str, ...], size: int) -> Array:
        """D′WX with X centred in its groups, where each of `names` codes one of D's `size` columns."""
        x, group, groups = self._unpacked() * weights[:, None], self.codes("group"), self.count("group")
        share = weights * xp.take(xp.divide(1.0, xp.segment_sum(weights, group, groups)), group)
        x = x - xp.take(xp.segment_sum(x, group, groups), group) * share[:, None]
        return sum(xp.segment_sum(x, self.codes(name), size) for name in names)

    @abstractmethod
    def level_gram(self, weights: Array, names: tuple[str, ...], size: int) -> Array:
        """D′WD less its part between groups, where each of `names` lights one of D's `size` columns. May be sparse."""

    def by_slot(self, xp: Arrays) -> Array:
        """X as group, `slot` in the group, column. Slots past a group's end hold the block's first row."""
        length, groups = self.count("slot"), self.count("group")
        numbers = xp.real(np.arange(self["y"].shape[0]))
        numbers = numbers * xp.real(self.weigh(xp.zeros_like(numbers) + 1) > 0)
        numbers = xp.segment_sum(numbers, self.codes("group") * length + self.codes("slot"), groups * length)
        return xp.take(self._unpacked(), xp.whole(xp.reshape(numbers, (groups, length))))

    def paired_gram(self, xp: Arrays, pairs: Array) -> Array:
        """X′HX for a symmetric H that links rows only within groups, given as slot, slot, group."""
        x = self.by_slot(xp)
        return xp.contract(x, xp.transpose(pairs, (2, 0, 1)) @ x)

    def exp_shifted(self, xp: Arrays, values: Array, changes: Array) -> Array:
        """exp(values + X changes), one column for each of `changes`, which is 0 for dense columns but the constant."""
        return xp.exp(xp.minimum(values[:, None] + self.times(changes), 700.0))

    def logistic_sums(
        self, eta: Array, changes: Array, weights: Array, by: str | None, jacobian: bool
    ) -> CellSums | None:
        """For the logit at each η + X changes, if the backend has a fused loop. Without `jacobian`, only the means."""
        return None

    def __getitem__(self, name: str) -> Array:
        values = self.get(name)
        if values is None:
            raise KeyError(name)
        return values

    def weigh(self, values: Array) -> Array:
        """Multiply a vector, or each column of a matrix, by the rows' weights."""
        weight = self.get("weight")
        if weight is None:
            return values
        return values * (weight if len(values.shape) == 1 else weight[:, None])
