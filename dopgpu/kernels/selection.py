"""Choosing a back end."""

import importlib
import importlib.util
import os
from functools import cache
from typing import cast

import torch

from dopgpu.arguments import BACKENDS, check_choice
from dopgpu.errors import DopError, warn
from dopgpu.kernels import probe
from dopgpu.kernels.interface import Backend


def obstacle(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why a back end cannot run, if it cannot."""
    if name == "numba" and (device.type, dtype) != ("cpu", torch.float64):
        return f"the numba back end needs the CPU and float64, not {device} and {dtype}"
    if name == "triton" and importlib.util.find_spec("triton") is None:
        return "the triton back end needs Triton, which is not installed: pip install triton"
    if name == "triton" and device.type != "cuda" and not is_interpreted():
        return f"the triton back end needs a CUDA device, not {device}; TRITON_INTERPRET=1 runs it slowly on any"
    return None


def is_interpreted() -> bool:
    """Whether Triton would interpret its kernels. It is only imported to judge a value of the variable."""
    if "TRITON_INTERPRET" not in os.environ:
        return False
    knobs = getattr(importlib.import_module("triton"), "knobs", None)  # which Triton 3.2 and 3.3 lack
    return knobs.runtime.interpret if knobs else os.environ["TRITON_INTERPRET"] == "1"


def choose_backend(name: str, device: torch.device, dtype: torch.dtype) -> str:
    """The name of the back end that will run."""
    check_choice("backend", name, BACKENDS)
    if name != "auto":
        if cause := obstacle(name, device, dtype):
            raise DopError(cause)
        return name
    if device.type == "cuda" and not obstacle("triton", device, dtype) and _triton_agrees(device, dtype):
        return "triton"
    return "torch" if obstacle("numba", device, dtype) else "numba"


@cache
def _triton_agrees(device: torch.device, dtype: torch.dtype) -> bool:
    try:
        problem = probe.difference(load_backend("triton"), device, dtype)
    except Exception as error:  # the compiler, the driver and the C toolchain each raise their own
        problem = last_line(error)
    if problem:
        warn(f"using torch, as the Triton kernels fail on {device}: {problem}")
    return not problem


def last_line(error: Exception) -> str:
    """A compiler's message quotes the source first, and gives the cause at the end."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[-1:]])


@cache
def load_backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"dopgpu.kernels.{name}_backend"))
