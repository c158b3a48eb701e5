"""Declaring and launching kernels, so that each is compiled once for a floating type."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton

INTERPRETED: bool = triton.knobs.runtime.interpret

_interpreter = threading.Lock()  # it patches triton.language while it runs


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, without a new compilation whenever an `int` argument is 1 or a multiple of 16.

    Triton specializes on the members of a tuple regardless, so tuples hold no integers and no views that start within
    a tensor, whose alignment would vary.
    """
    sizes = [name for name, annotation in inspect.get_annotations(function).items() if annotation == "int"]
    return triton.jit(function, do_not_specialize=sizes)


def tile(on_gpu: int, needed: int, most: int) -> int:
    """A side of a tile. The interpreter pays by the operation, so there it covers what is `needed`, up to `most`."""
    return min(triton.next_power_of_2(max(needed, 1)), most) if INTERPRETED else on_gpu


def launch(function: Any, device: torch.device, work: int, share: int, *arguments: Any, warps: int = 4) -> None:
    """Run one program for each `share` of the `work`."""
    if not work:
        return
    run = function[(triton.cdiv(work, share),)]
    if INTERPRETED:
        with _interpreter, np.errstate(all="ignore"):  # the log of 0 is meant
            run(*arguments)
    else:
        with torch.cuda.device_of(torch.empty(0, device=device)):  # Triton launches on the current device
            run(*arguments, num_warps=warps, enable_fp_fusion=True)
