"""A few adjacent values that kernels add and scale in one instruction. Numba itself vectorises only long loops."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np


def load(values: np.ndarray, place: Any, lanes: tuple[int, ...]) -> Any:
    """As many values of this contiguous vector as `lanes` is long. They take + and -, and * or / by a number."""
    return values[int(place) : int(place) + len(lanes)].copy()


def store(values: np.ndarray, place: Any, these: Any) -> None:
    values[int(place) : int(place) + len(these)] = these


def zeros(lanes: tuple[int, ...]) -> Any:
    return np.zeros(len(lanes))


def teach_numba() -> None:
    from llvmlite import ir
    from numba.core import types
    from numba.extending import lower_builtin, models, register_model, type_callable

    class Lanes(types.Type):
        def __init__(self, count: int) -> None:
            self.vector = ir.VectorType(ir.DoubleType(), count)
            super().__init__(f"Lanes({count})")

    @register_model(Lanes)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, kind: Lanes) -> None:
            super().__init__(manager, kind, kind.vector)

    def define(function: Any, kinds: tuple[Any, ...], typer: Callable[..., Any], lower: Callable[..., Any]) -> None:
        type_callable(function)(lambda _: typer)
        lower_builtin(function, *kinds)(lower)

    def address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Lanes) -> Any:
        values = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.bitcast(builder.gep(values.data, [arguments[1]]), kind.vector.as_pointer())

    def loaded(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        return builder.load(address(context, builder, signature, arguments, kind), align=8)

    def stored(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], address(context, builder, signature, arguments, signature.args[2]), align=8)
        return context.get_dummy_value()

    def spread(builder: Any, lanes: Any, number: Any) -> tuple[Any, Any]:
        copies = lanes.type(None)
        for lane in range(lanes.type.count):
            copies = builder.insert_element(copies, number, ir.IntType(32)(lane))
        return lanes, copies

    def alike(a: Any, b: Any) -> Any:
        return a if isinstance(a, Lanes) and a == b else None

    def by_number(a: Any, b: Any) -> Any:
        return a if isinstance(a, Lanes) and b == types.float64 else None

    vector, places = types.Array(types.float64, 1, "C"), (types.Array, types.Integer)
    define(load, (*places, types.BaseTuple), lambda a, _, lanes: Lanes(len(lanes)) if a == vector else None, loaded)
    define(store, (*places, Lanes), lambda a, _, these: types.void if a == vector else None, stored)
    define(zeros, (types.BaseTuple,), lambda lanes: Lanes(len(lanes)), lambda c, b, s, _: s.return_type.vector(None))
    define(operator.add, (Lanes, Lanes), alike, lambda c, b, s, pair: b.fadd(*pair))
    define(operator.sub, (Lanes, Lanes), alike, lambda c, b, s, pair: b.fsub(*pair))
    define(operator.mul, (Lanes, types.Float), by_number, lambda c, b, s, pair: b.fmul(*spread(b, *pair)))
    define(operator.truediv, (Lanes, types.Float), by_number, lambda c, b, s, pair: b.fdiv(*spread(b, *pair)))
