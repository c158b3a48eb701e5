"""The one way in which dopgpu compiles with numba: cached, free of the GIL, and announced the first time.

With `NUMBA_DISABLE_JIT=1` nothing is compiled, so that a debugger can step through a kernel.
"""

import sys
import traceback
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache, update_wrapper
from pathlib import Path
from pickle import UnpicklingError
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.extending import overload

from dopgpu.errors import warn
from dopgpu.runtime.garbage import without_collection

INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

_OPTIONS: Any = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PART_OPTIONS: Any = _OPTIONS | {"no_cpython_wrapper": True}

_kernel_sources: set[Callable[..., Any]] = set()


@cache
def _digest(module: str) -> int:
    """A checksum of a module's source, and of all that its kernels may have compiled into them from other modules.

    numba notices only a change in a kernel's own file.
    """
    names = vars(sys.modules[module])
    package = module.partition(".")[0]
    parts: list[object] = [Path(names["__file__"]).read_bytes()]
    for name, value in names.items():
        origin = _origin(value) or module
        if origin != module and origin.partition(".")[0] == package:
            parts.append(_digest(origin))
        elif isinstance(value, type) and issubclass(value, tuple):
            parts.append(getattr(value, "_fields", ()))
        elif isinstance(value, int | float | np.generic | np.dtype) and not name.startswith("__"):
            parts.append(value)
    return zlib.crc32(repr(parts).encode())


def _origin(value: object) -> str | None:
    """The name of a module, or of the module that defines a kernel, a part or an intrinsic."""
    if isinstance(value, ModuleType):
        return value.__name__
    is_compiled = isinstance(value, _Kernel) or type(value).__module__.startswith("numba.")
    return value.__module__ if is_compiled else None


class _Kernel:
    """A compiled function that outlives a damaged or full cache, and lets a signal's exception through as it is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        try:
            self._compiled = self._jit(cache=True)
        except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
            self._compiled = self._jit(cache=False)

    def _jit(self, *, cache: bool) -> Any:
        return numba.njit(self._function, cache=cache, nogil=True, **_OPTIONS)

    def __call__(self, *arguments: Any, mended: bool = False) -> Any:
        try:
            return self._compiled(*arguments)
        except SystemError as error:
            raise _raised_by_handler(error) from None
        except (EOFError, UnpicklingError, OSError) as error:  # the first two of a file that is empty or cut off
            if not _is_of_the_cache(error):
                raise
            if isinstance(error, OSError):
                warn(f"compiled kernels cannot be kept for later runs: {error.strerror}; NUMBA_CACHE_DIR moves them")
        # The kernel has not run yet. If only saving failed, numba has the machine code and does not compile again.
        if mended:
            self._compiled = self._jit(cache=False)
        else:
            self._remove_cache_files()
        return self(*arguments, mended=True)

    def _remove_cache_files(self) -> None:
        """All of them, as numba's index may by now name a file that holds the code for other argument types."""
        with suppress(OSError):
            for path in Path(self._compiled.stats.cache_path).glob(f"*.{self._function.__qualname__}-*.nb[ic]"):
                path.unlink(missing_ok=True)


def _is_of_the_cache(error: Exception) -> bool:
    """Rather than of a signal's handler, which may raise a TimeoutError, and may do so after the kernel has run."""
    modules = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)}
    return "numba.core.caching" in modules and not isinstance(error, TimeoutError)


def _raised_by_handler(error: BaseException) -> BaseException:
    """Python handles a signal such as Ctrl-C while numba makes objects of a kernel's results, and numba wraps it."""
    while isinstance(error, SystemError) and error.__cause__:
        error = error.__cause__
    return error


def _interpreted(function: Any) -> Any:
    """`function` as Python, where the fields of its module's records are attributes, as they are under numba."""
    names = function.__globals__
    for name, value in names.items():
        if isinstance(value, np.dtype) and value.names:
            names[name] = np.dtype((np.record, value))
    function.py_func = function
    return function


def _part(function: Callable[..., Any], **options: Any) -> Any:
    return _interpreted(function) if INTERPRETED else numba.njit(function, **_PART_OPTIONS, **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` at its first call, and keep the machine code where there is somewhere to keep it."""
    if INTERPRETED:
        return np.errstate(all="ignore")(_interpreted(function))  # hashes wrap around, and the log of 0 is -inf
    function.__qualname__ += f"_{_digest(function.__module__):08x}"  # names the cache's files
    _kernel_sources.add(function)
    compiled = _Kernel(function)
    overload(compiled, jit_options=_PART_OPTIONS, strict=False)(lambda *_: function)  # for a call from another kernel
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates. It is kept with the kernel, and Python must not call it."""
    return _part(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates nothing, and so can do without counting references to its arrays.

    The counting takes atomic operations at each call, and numba has no public option against it.
    """
    return _part(function, _nrt=False, forceinline=True)


def _has_names(kind: Any) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return isinstance(kind, types.BaseNamedTuple) or (is_tuple and any(map(_has_names, kind)))


class _KernelCompilations(event.Listener):
    """Announces the first, pauses the collector during each, and checks its result. numba runs one at a time."""

    def __init__(self) -> None:
        self._announced = False
        self._pauses: list[AbstractContextManager[None]] = []

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if function not in _kernel_sources:
            return
        if function.__module__.startswith("dopgpu.") and not self._announced:
            self._announced = True
            print(
                "dopgpu: compiling kernels for this CPU, which can take a minute; later runs load them from a cache",
                file=sys.stderr,
            )
        self._pauses.append(without_collection())
        self._pauses[-1].__enter__()

    def on_end(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if dispatcher.py_func not in _kernel_sources:
            return
        self._pauses.pop().__exit__(None, None, None)
        if any(_has_names(signature.return_type) for signature in dispatcher.nopython_signatures):
            raise TypeError("a kernel must not return a named tuple: a signal would crash numba as it makes one")


event.register("numba:compile", _KernelCompilations())
