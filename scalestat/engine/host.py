"""The array primitives on this machine's cores: NumPy, BLAS and the tuned loops."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from scalestat.engine import elementary, group_loops, loops
from scalestat.engine.arrays import WIDE, Array, Arrays, CellSums, In, Out, Rows, Task, lazy
from scalestat.engine.block import Block
from scalestat.engine.evaluate import differentiate, evaluate
from scalestat.engine.grams import Gram, WideOuter, wide_gram
from scalestat.engine.loops import CACHE_CELLS, aligned_zeros
from scalestat.engine.store import Store, T, U
from scalestat.engine.sums import add_all
from scalestat.spec.expression import Node

SMALL_CELLS = 150_000  # up to here plain BLAS on the expanded block beats loading Numba
FEW_LEVELS = 300  # the square of this many secondary levels is small beside a block
FEW_COLUMNS = 5
FEW_SLOTS = 32  # BLAS is faster on longer groups


def _special(name: str, *leading: int) -> Any:
    def call(values: Array) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(*leading, values)

    return staticmethod(call)


class HostArrays(Arrays):
    abs, arctan, arctan2, exp, expm1, isfinite = np.abs, np.arctan, np.arctan2, np.exp, np.expm1, np.isfinite
    log, log1p, maximum, minimum, power = np.log, np.log1p, np.maximum, np.minimum, np.power
    sqrt, tan, tanh = np.sqrt, np.tan, np.tanh
    all, concatenate, max = staticmethod(np.all), staticmethod(np.concatenate), staticmethod(np.max)
    reshape, stack, sum = staticmethod(np.reshape), staticmethod(np.stack), staticmethod(np.sum)
    transpose, where, zeros_like = staticmethod(np.transpose), staticmethod(np.where), staticmethod(np.zeros_like)
    digamma, gammaln, trigamma = _special("digamma"), _special("gammaln"), _special("polygamma", 1)
    ndtr, ndtri = _special("ndtr"), _special("ndtri")

    def __init__(self, compiled: bool = False) -> None:
        self.compiled = compiled
        if compiled:
            vars(self).update(exp=elementary.exp, log=elementary.log, log1p=elementary.log1p)

    def real(self, values: Any) -> Array:
        return np.asarray(values, np.float64)

    def whole(self, values: Any) -> Array:
        return np.asarray(values).astype(np.int32, copy=False)

    def take(self, table: Array, codes: Array) -> Array:
        return table.take(codes, 0)

    def log_normal_tails(self, values: Array) -> tuple[Array, Array]:
        from scipy.special import log_ndtr

        near = -np.abs(values)
        tail = self.ndtr(near)
        small, large = self.log(tail), self.log1p(-tail)
        if (far := near < -30).any():
            small[far] = log_ndtr(near[far])
        negative = values < 0
        return np.where(negative, small, large), np.where(negative, large, small)

    def segment_sum(self, values: Array, codes: Array, count: int) -> Array:
        out = np.zeros((count, *values.shape[1:]))
        if self.compiled:
            loop = loops.segment_vector if values.ndim == 1 else loops.segment_matrix
            loop(np.ascontiguousarray(values), self.whole(codes), out)
        elif values.ndim == 2 and values.shape[1] < len(values):  # NumPy's own fast path is for vectors alone
            for column in range(values.shape[1]):
                np.add.at(out[:, column], codes, values[:, column])
        else:
            np.add.at(out, codes, values)
        return out

    def segment_max(self, values: Array, codes: Array, count: int) -> Array:
        out = np.full(count, -np.inf)
        np.maximum.at(out, codes, values)
        return out

    def outer_sum(self, matrix: Array, weights: Array) -> Array:
        if matrix.shape[1] > WIDE:
            return WideOuter(matrix, weights)
        if len(matrix) < 1000 or not weights.min() >= 0:
            return (matrix * weights[:, None]).T @ matrix
        root = matrix if (weights == 1).all() else matrix * np.sqrt(weights)[:, None]
        return root.T @ root  # BLAS then works out one triangle

    def finite_or_zero(self, values: Array) -> Array:
        return values if np.isfinite(values.sum()) else super().finite_or_zero(values)

    def scan(self, step: Callable[..., Any], state: Any, inputs: tuple[Array, ...], reverse: bool = False) -> Array:
        length, outputs = len(inputs[0]), np.empty(0)
        for position in range(length)[:: -1 if reverse else 1]:
            state, output = step(state, *(values[position] for values in inputs))
            outputs = outputs if outputs.size else np.empty((length, *output.shape))
            outputs[position] = output
        return outputs

    def running_products(self, start: Array, stay: Array, move: Array, reverse: bool = False) -> Array:
        if not self.compiled:
            return super().running_products(start, stay, move, reverse)
        out = np.empty((len(stay), *start.shape))
        out[-1 if reverse else 0] = start
        group_loops.running_products(stay, move, -1 if reverse else 1, out)
        return out

    def derivatives(self, node: Node, variable: str, values: Mapping[str, Array], order: int) -> list[Array]:
        nodes = itertools.accumulate(range(order), lambda last, _: differentiate(last, variable), initial=node)
        return [evaluate(self, one, values) + np.zeros_like(values[variable]) for one in nodes]

    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        for _ in range(limit):
            state, done = step(state)
            if done:
                break
        return state


HOST, COMPILED = HostArrays(), HostArrays(compiled=True)


class HostRows(Rows):
    """Products are float64 even where storage is float32: on a CPU the cast is free."""

    def __init__(self, block: Block, compiled: bool) -> None:
        self.block, self.width, self.compiled = block, block.width, compiled
        self.split = block.dense.shape[1]
        self.parts = (block.dense, block.starts, block.indices)
        self.reals: dict[str, np.ndarray] = {}

    def get(self, name: str) -> Array | None:
        if name not in self.reals and name in self.block.values:
            self.reals[name] = HOST.real(self.block.values[name])
        return self.reals.get(name)

    def codes(self, name: str) -> Array:
        return HOST.whole(self.block.values[name])

    def count(self, name: str) -> int:
        return self.block.counts[name]

    @lazy
    def _matrix(self) -> np.ndarray:
        block = self.block
        if self.split == self.width:
            return HOST.real(block.dense)
        matrix = np.zeros((block.size, self.width))
        if self.compiled:  # each row as a segment of its own
            loops.segment_rows(*self.parts, np.ones(block.size), np.arange(block.size, dtype=np.int32), matrix)
            return matrix
        matrix[:, : self.split] = block.dense
        matrix[np.repeat(np.arange(block.size), np.diff(block.starts)), block.indices] = 1
        return matrix

    @lazy
    def edges(self) -> np.ndarray:
        """Group g holds the rows from `edges[g]` on."""
        edges = np.zeros(self.count("group") + 1, np.int64)
        group_loops.find_edges(self.codes("group"), edges)
        return edges

    def column(self, position: int) -> np.ndarray:
        """One column of X, in memory of its own."""
        if position < self.split:
            return self.block.dense[:, position].astype(np.float64)
        return self.times(HOST.real(np.arange(self.width) == position))

    def _unpacked(self) -> Array:
        return self._matrix

    def _suits_blas(self, factor: np.ndarray) -> bool:
        """Without indicators it beats our loops, except on a vector and a block that is wide or must be cast."""
        narrow = self.width <= FEW_COLUMNS and self.block.dense.dtype == np.float64
        return not self.compiled or (self.split == self.width and (narrow or factor.size > len(factor)))

    def times(self, coefficients: Array) -> Array:
        if self._suits_blas(coefficients):
            return self._matrix @ coefficients
        coefficients = np.ascontiguousarray(coefficients)
        if coefficients.ndim == 1 and not coefficients[1:].any():  # a first pass starts from the constant alone
            return np.full(self.block.size, coefficients[0])
        if coefficients.ndim == 1:
            out = np.empty(self.block.size)
            loops.times_vector(*self.parts, coefficients, out)
        else:
            out = self.block.dense @ coefficients[: self.split]
            loops.indicators_times(*self.parts[1:], coefficients, out)
        return out

    def _may_multiply(self, values: np.ndarray, changes: np.ndarray) -> bool:
        return self.compiled and max(np.abs(values).max(initial=0), np.abs(changes).max()) < 200

    def logistic_sums(
        self, eta: Array, changes: Array, weights: Array, by: str | None, jacobian: bool
    ) -> CellSums | None:
        if not self._may_multiply(eta, changes):
            return None
        count, moving = changes.shape[1], changes != 0
        codes, size = (self.codes(by), self.count(by)) if by else (np.zeros(len(eta), np.int32), 1)
        spans = np.stack([moving.argmax(1), count - moving[:, ::-1].argmax(1)], 1) * moving.any(1)[:, None]
        heights = size, size * (jacobian and by is not None), self.width * jacobian
        sums = CellSums(*(aligned_zeros(height, count) for height in heights))
        factors = np.exp(-changes, out=aligned_zeros(self.width, count))
        loops.logistic_sums(
            self.parts, COMPILED.exp(-eta), factors, spans.astype(np.uint32), weights, codes, tuple(sums)
        )
        return sums

    def exp_shifted(self, xp: Arrays, values: Array, changes: Array) -> Array:
        if not self._may_multiply(values, changes):
            return super().exp_shifted(xp, values, changes)
        out = np.empty((self.block.size, changes.shape[1]))  # products of exponentials spare one for each cell
        loops.indicators_product(*self.parts[1:], xp.exp(values), np.exp(changes), out)
        return out

    def transposed_times(self, values: Array) -> Array:
        if self._suits_blas(values):
            return self._matrix.T @ values
        values, out = np.ascontiguousarray(values), np.zeros((self.width, *values.shape[1:]))
        if values.shape[1:] in ((), (1,)):
            loops.transposed_vector(*self.parts, values.reshape(-1), out.reshape(-1))
        else:
            out[: self.split] = self.block.dense.T @ values
            loops.indicators_transposed(*self.parts[1:], values, out)
        return out

    def gram(self, weights: Array) -> Array:
        if self.width > WIDE:
            return wide_gram(self.block, weights)
        if not self.compiled:
            return HOST.outer_sum(self._matrix, weights)
        return Gram(self.block, weights).add_to(None)

    def paired_gram(self, xp: Arrays, pairs: Array) -> Array:
        if not self.compiled or len(pairs) > FEW_SLOTS:
            return super().paired_gram(xp, pairs)
        room, out = aligned_zeros(len(pairs) + 3, self.width), aligned_zeros(self.width, self.width)
        group_loops.paired_gram(*self.parts, self.edges, np.ascontiguousarray(pairs), room, out)
        out[: self.split, self.split :] = out[self.split :, : self.split].T
        return out

    def segment_rows(self, weights: Array, name: str) -> Array:
        codes, count = self.codes(name), self.count(name)
        if self.width > WIDE:
            from scipy import sparse

            nonzero = (np.ones(len(self.block.indices)), self.block.indices.astype(np.int32), self.block.starts)
            indicators = sparse.csr_array(nonzero, (self.block.size, self.width))[:, self.split :]
            return _table(weights, codes, count).T @ sparse.hstack([sparse.csr_array(self.block.dense), indicators])
        if not self.compiled:
            return HOST.segment_sum(self._matrix * weights[:, None], codes, count)
        out = np.zeros((count, self.width))
        loops.segment_rows(*self.parts, weights, codes, out)
        return out

    def centred_by_level(self, xp: Arrays, weights: Array, names: tuple[str, ...], size: int) -> Array:
        if not self.compiled and self.width <= WIDE:
            return super().centred_by_level(xp, weights, names, size)
        levels, out = tuple(self.codes(name) for name in names), np.zeros((size, self.width))
        group_loops.centred_by_level(*self.parts, self.edges, weights, levels, out)
        return out

    def level_gram(self, weights: Array, names: tuple[str, ...], size: int) -> Array:
        group, groups = self.codes("group"), self.count("group")
        if size <= FEW_LEVELS and groups * size <= 16 * len(group):
            return self._dense_level_gram(weights, names, size)
        nonzero = sum(_table(np.ones(len(group)), self.codes(name), size) for name in names)
        between = (_table(weights, group, groups).T @ nonzero).tocsr()
        share = HOST.divide(1.0, np.bincount(group, weights, groups))
        gram = nonzero.multiply(weights[:, None]).T @ nonzero - between.multiply(share[:, None]).T @ between  # type: ignore
        return gram.toarray() if size <= FEW_LEVELS else gram

    def _dense_level_gram(self, weights: Array, names: tuple[str, ...], size: int) -> Array:
        xp, groups, levels = HostArrays(self.compiled), self.count("group"), [self.codes(name) for name in names]
        cells = self.codes("group") * np.int32(size)
        parts = [xp.segment_sum(weights, cells + codes, groups * size) for codes in levels]
        table = sum(parts[1:], parts[0]).reshape(groups, size)
        totals, gram = table @ np.full(size, 1 / len(names)), np.diag(np.ones(groups) @ table)
        for one, other in itertools.combinations(levels, 2):
            meetings = xp.segment_sum(weights, one * np.int32(size) + other, size * size).reshape(size, size)
            gram += meetings + meetings.T
        return gram - (table.T * xp.divide(1.0, totals)) @ table


def _table(values: np.ndarray, codes: np.ndarray, count: int) -> Any:
    """A sparse matrix with each row's value in the column of its code."""
    from scipy import sparse

    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)), (len(codes), count))


def run_task(task: Task[In, Out], block: Block, inputs: In) -> Out:
    compiled = block.size * (block.width + 4 * ("group" in block.values)) > SMALL_CELLS
    xp, spread = COMPILED if compiled else HOST, getattr(task, "fused_spread", getattr(task, "spread", 0))
    with np.errstate(all="ignore"):  # a step outside a link's domain gives NaN, which the solver handles
        if not spread or block.size * spread < 2 * CACHE_CELLS:
            return task(xp, HostRows(block, compiled), inputs)
        parts = (block.part(start, stop) for start, stop in block.cuts(max(4096, CACHE_CELLS // spread)))
        return add_all(task(xp, HostRows(part, compiled), inputs) for part in parts)


class HostStore(Store[T]):
    """A store whose tasks run on the cores that hold its blocks."""

    def computed(self, task: Task[In, Out], inputs: In, finish: Callable[[T, Out], U]) -> Store[U]:
        return self.map(lambda block: finish(block, run_task(task, block, inputs)))  # type: ignore[arg-type]
