"""SIMD numbers for kernels: WIDTH floats that go through the same arithmetic at once.

Numba vectorises only whole loops, which would keep each running sum in memory, whereas these stay
in registers.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function

from ucran_model.arrays import Floats

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ONES = ir.Constant(_VECTOR, [1.0] * WIDTH)


class _SimdType(types.Type):
    pass


_SIMD = _SimdType("Simd")
extending.register_model(_SimdType)(partial(extending.models.PrimitiveModel, be_type=_VECTOR))


def aligned(*shape: int) -> Floats:
    """An uninitialised [*shape, WIDTH] array in which no value straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    spare = np.empty(size + WIDTH)
    skip = -spare.ctypes.data // spare.itemsize % WIDTH
    return spare[skip : skip + size].reshape(*shape, WIDTH)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _SIMD if left == right == _SIMD else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    extending.type_callable(operation)(lambda context: typer)
    extending.lower_builtin(operation, _SimdType, _SimdType)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of row `arguments[1]` of the contiguous [rows, WIDTH] array `arguments[0]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [arguments[1]])


def _load(typing: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _SIMD(array, types.int64), emit


def _store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, _SIMD), emit


def _zeros(typing: Any) -> Any:
    return _SIMD(), lambda context, builder, signature, arguments: ir.Constant(_VECTOR, None)


def _repeated(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _ONES
        for element in range(WIDTH):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(element))
        return vector

    return _SIMD(types.float64), emit


def _extreme(comparison: str) -> Any:
    def choose(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return _SIMD(_SIMD, _SIMD), emit

    return extending.intrinsic(choose)


def _inverse_root(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.fdiv(_ONES, builder.call(root, arguments))

    return _SIMD(_SIMD), emit


load: Any = extending.intrinsic(_load)  # array[row]
store: Any = extending.intrinsic(_store)  # array[row] = value
zeros: Any = extending.intrinsic(_zeros)
repeated: Any = extending.intrinsic(_repeated)  # a float in every element
maximum, minimum = _extreme(">"), _extreme("<")
inverse_root: Any = extending.intrinsic(_inverse_root)  # 1 / sqrt(value)
