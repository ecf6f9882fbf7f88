"""The Numba set-up. No other file imports Numba, and its private options are used only here."""

import math
import operator
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
import structlog
from llvmlite import ir
from numba import extending, from_dtype, njit, types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.cgutils import get_or_insert_function
from numba.core.runtime.nrt import rtsys

from ucran_model.arrays import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Without reference counting (`_nrt`) nothing can be allocated, so callers pass in scratch arrays.
# In return the compiler is faster, and so is every call that takes a tuple of arrays.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "nogil": True,
}
_subroutines: set[object] = set()


class _Notice(event.Listener):
    """Explains the wait, once in a process. Numba sends no event for what it finds in its cache."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self._given = False

    def on_start(self, started: Any) -> None:
        if self._given or started.data["dispatcher"] not in self.kernels:
            return
        self._given = True
        # Left to itself, structlog would print on a script's standard output.
        stream = None if structlog.is_configured() else structlog.WriteLogger(sys.stderr)
        structlog.wrap_logger(stream).warning(
            "compiling the solver, which can take a minute; later runs will reuse it"
        )

    def on_end(self, ended: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


class _Cache(FunctionCache):
    """Numba's own cache first sets up the whole compiler, which takes half a second.

    Code that is compiled already needs only the runtime, and a compilation sets up the rest itself.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)  # type: ignore[no-untyped-call]


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a function that Python calls, on its first call. The result is cached on disk."""
    # Numba's cache watches one file, and would miss a change to a subroutine in another.
    sources = sorted(_files_behind(sys.modules[function.__module__ or __name__]))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}"
    compiled: Any = njit(**_OPTIONS | options)(function)
    _notice.kernels.add(compiled)
    with suppress(RuntimeError, OSError):  # there may be nowhere to keep a cache
        compiled._cache = _Cache(function)  # type: ignore[no-untyped-call]
    return cast(_Function, compiled)


def typed_kernel(*arguments: Any) -> Callable[[_Function], _Function]:
    """A kernel that may allocate, and is compiled on import for these argument types alone.

    A type is `int`, `float`, `bool`, or comes from `reads` or `writes`.
    """

    def compile_now(function: _Function) -> _Function:
        compiled: Any = kernel(function, _nrt=True)
        compiled.compile(
            tuple(from_dtype(np.dtype(x)) if type(x) is type else x for x in arguments)
        )
        compiled.disable_compile()
        return cast(_Function, compiled)

    return compile_now


def reads(dtype: type, dimensions: int) -> Any:
    """The type of a contiguous array that is only read. Writable arrays are accepted too."""
    return types.Array(from_dtype(np.dtype(dtype)), dimensions, "C", readonly=True)


def writes(dtype: type, dimensions: int) -> Any:
    """The type of a contiguous array that is written to."""
    return reads(dtype, dimensions).copy(readonly=False)


def subroutine(function: _Function, **options: Any) -> _Function:
    """Compile a function that only kernels call."""
    _subroutines.add(function)
    return extending.register_jitable(**_OPTIONS | options)(function)


def inlined(function: _Function) -> _Function:
    """A subroutine so short that passing its arguments would cost more than its work."""
    return subroutine(function, forceinline=True)


def _files_behind(module: ModuleType) -> set[Path]:
    """This file, the module's, and those whose subroutines and named tuples it has imported."""
    homes = {
        value.__module__
        for value in vars(module).values()
        if hasattr(value, "_fields") or (callable(value) and value in _subroutines)
    }
    used = (sys.modules[home] for home in homes - {module.__name__})
    return {Path(__file__), Path(str(module.__file__))}.union(*map(_files_behind, used))


# A SIMD number is WIDTH floats that go through the same arithmetic at once. Numba vectorises only
# whole loops, which would keep each running sum in memory, whereas these stay in registers.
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


def _inverse_root(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.fdiv(_ONES, builder.call(root, arguments))

    return _SIMD(_SIMD), emit


load: Any = extending.intrinsic(_load)  # array[row]
store: Any = extending.intrinsic(_store)  # array[row] = value
zeros: Any = extending.intrinsic(_zeros)
inverse_root: Any = extending.intrinsic(_inverse_root)  # 1 / sqrt(value)
