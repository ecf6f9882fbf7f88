"""The Numba set-up. Its private options are used only here."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
import structlog
from numba import extending, from_dtype, njit, types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.extending import _Intrinsic
from numba.core.runtime.nrt import rtsys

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
            "compiling numerical code, which can take a minute; later runs will reuse it"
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
    """This file, the module's, and those whose compiled parts and named tuples it has imported."""
    homes = {
        value.__module__
        for value in vars(module).values()
        if hasattr(value, "_fields")
        or isinstance(value, _Intrinsic)
        or (callable(value) and value in _subroutines)
    }
    used = (sys.modules[home] for home in homes - {module.__name__})
    return {Path(__file__), Path(str(module.__file__))}.union(*map(_files_behind, used))
