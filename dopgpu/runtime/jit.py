"""The one way in which dopgpu compiles with numba: cached, free of the GIL, and announced the first time."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba.core import event, types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.registry import CPUDispatcher

from dopgpu.runtime.linking import KernelCompiler, Part, PartCompiler


@cache
def _digest(module: str) -> int:
    """A checksum of a module's source, and of all that its kernels may have compiled into them from other modules.

    numba notices only a change in a kernel's own file.
    """
    names = vars(sys.modules[module])
    package = module.partition(".")[0]
    parts: list[object] = [Path(names["__file__"]).read_bytes()]
    for name, value in names.items():
        compiled = value if isinstance(value, Dispatcher | _Intrinsic) else None
        origin = value.__name__ if isinstance(value, ModuleType) else getattr(compiled, "__module__", module)
        if origin != module and origin.partition(".")[0] == package:
            parts.append(_digest(origin))
        elif isinstance(value, type) and issubclass(value, tuple):
            parts.append(getattr(value, "_fields", ()))
        elif isinstance(value, int | float | np.generic | np.dtype) and not name.startswith("__"):
            parts.append(value)
    return zlib.crc32(repr(parts).encode())


class _Kernel(CPUDispatcher):
    """Python handles a signal such as Ctrl-C when numba, after the kernel, makes objects of its results."""

    def __call__(self, *arguments: Any) -> Any:
        try:
            return CPUDispatcher.__call__(self, *arguments)
        except SystemError as error:  # of which numba wraps one or more around what the handler has raised
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None

    def add_overload(self, compiled: Any) -> None:
        if _has_names(compiled.signature.return_type):
            raise TypeError("a kernel must not return a named tuple: a signal would crash numba as it makes one")
        super().add_overload(compiled)


def _has_names(kind: Any) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return isinstance(kind, types.BaseNamedTuple) or (is_tuple and any(map(_has_names, kind)))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` at its first call, and keep the machine code where there is somewhere to keep it."""
    function.__qualname__ += f"_{_digest(function.__module__):08x}"  # names the cache's files
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = _Kernel(function, {}, options, KernelCompiler)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache folder can be written
        compiled.enable_caching()
    return compiled


def _part(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nopython": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return Part(function, {}, options, PartCompiler)


def routine(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates. It is kept with the kernel, and Python cannot call it."""
    return _part(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates nothing, and so can do without counting references to its arrays."""
    return _part(function, _nrt=False, forceinline=True)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("dopgpu.") and not self.announced:
            self.announced = True
            print(
                "dopgpu: compiling kernels for this CPU, which can take a minute; later runs load them from a cache",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
