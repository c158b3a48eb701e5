"""Declaring and launching kernels, so that each is compiled once for a floating type, and says so."""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from dopgpu.errors import DopError

FLOATS = {torch.float32: tl.float32, torch.float64: tl.float64}
WARP = tl.constexpr(32)  # lanes


def _nothing() -> None:
    pass


INTERPRETED = not isinstance(triton.jit(_nothing), triton.JITFunction)

_interpreter = threading.Lock()  # it patches triton.language while it runs


@cache
def _announce() -> None:
    print(
        "dopgpu: compiling kernels for this GPU, which can take a minute; later runs load them from a cache",
        file=sys.stderr,
    )


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, without a new compilation for each size or alignment of the arguments."""

    def name(specialization: Any) -> str:
        _announce()  # every release of Triton asks for the name when it generates code, and not when its cache has it
        return function.__name__

    arguments = [argument for argument, kind in inspect.get_annotations(function).items() if kind != "tl.constexpr"]
    return triton.jit(function, do_not_specialize=arguments, repr=name)


def launch(function: Any, grid: tuple[int, ...], *arguments: Any, warps: int = 1) -> None:
    """Run a program of so many `warps` for each point of `grid`. Call this within `launching`."""
    if all(grid):
        function.run(*arguments, grid=grid, warmup=False, num_warps=warps, enable_fp_fusion=True)
        # Or each launch would check that no module's constant has changed, which is most of its time in Python.
        function.used_global_vals = {}


def can_interpret(triton_version: str, numpy_version: str) -> bool:
    """Before 3.4 the interpreter cannot negate a mask, and before 3.7 it converts arrays as NumPy 2.4 forbids."""
    release, numpy_release = (tuple(map(int, each.split(".")[:2])) for each in (triton_version, numpy_version))
    return release >= (3, 7) or (release >= (3, 4) and numpy_release < (2, 4))


@contextmanager
def launching(tensor: torch.Tensor) -> Iterator[None]:
    """Launch on the device of `tensor`: Triton takes the current one, wherever the arguments are."""
    if INTERPRETED:
        if not can_interpret(triton.__version__, np.__version__):
            raise DopError(
                f"the interpreter of Triton {triton.__version__} cannot run the kernels under NumPy {np.__version__}; "
                "unset TRITON_INTERPRET, or install Triton 3.7 or later"
            )
        with _interpreter, np.errstate(all="ignore"):  # lanes that are masked off may divide by 0
            yield
    else:
        with torch.cuda.device_of(tensor):
            yield
