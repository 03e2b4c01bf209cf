"""A hint by which kernels fetch memory before they need it. Numba has none of its own."""

from typing import Any

import numpy as np


def prefetch(values: np.ndarray, place: Any) -> None:
    """`values[place]` of this contiguous vector will be used soon. It changes no result."""


def teach_numba() -> None:
    from llvmlite import ir
    from numba.core import cgutils, types
    from numba.extending import intrinsic, overload

    def instruction(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = context.make_array(signature.args[0])(context, builder, arguments[0])
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        address = builder.bitcast(builder.gep(values.data, [arguments[1]]), pointer)
        read, keep, data = word(0), word(3), word(1)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch"), [address, read, keep, data])
        return context.get_dummy_value()

    hint = intrinsic(lambda _, values, place: (types.void(values, place), instruction))
    overload(prefetch, inline="always", strict=False)(lambda values, place: lambda values, place: hint(values, place))
