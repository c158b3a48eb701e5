"""The one way in which dopgpu compiles with numba: cached, free of the GIL, and announced the first time."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call, and keep the machine code where there is somewhere to keep it."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        return numba.njit(function, **options)


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates nothing, and so can do without counting references to its arrays."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return numba.njit(function, error_model="numpy", **options)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("dopgpu.") and not self.announced:
            self.announced = True
            print("dopgpu: compiling kernels for this CPU; later runs load them from a cache", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
