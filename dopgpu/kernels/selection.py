"""Choosing a back end."""

import importlib
import importlib.util
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from typing import cast

import torch

from dopgpu.arguments import BACKENDS, check_choice
from dopgpu.errors import DopError, warn
from dopgpu.kernels import probe
from dopgpu.kernels.interface import Backend
from dopgpu.runtime.devices import brief_cause, fault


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
    advice = 'start again with --backend torch, or in a new Python with backend="torch"'
    return passes_first_check(lambda: probe.difference(load_backend("triton"), device, dtype), device, advice)


def passes_first_check(difference: Callable[[], str | None], device: torch.device, advice: str) -> bool:
    """Whether some Triton kernels run without a `difference` from torch's. `advice` is for a ruined device."""
    try:
        with _without_compiler_dumps():
            problem = difference()
    except Exception as error:  # the compiler, the driver and the C toolchain each raise their own
        problem = brief_cause(error)
    if problem and fault(device):
        raise DopError(
            f"the Triton kernels fail on {device}, and leave it unusable in this process: {problem}; {advice}"
        )
    if problem:
        warn(f"using torch, as the Triton kernels fail on {device}: {problem}")
    return not problem


@contextmanager
def _without_compiler_dumps() -> Iterator[None]:
    """A compilation that fails prints hundreds of lines: from Python to standard output, and from C++ to descriptor 2.

    What Python writes to standard error, such as the notice that kernels are being compiled, still shows.
    """
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(io.StringIO()))
        with suppress(OSError):  # the process has no descriptor 2
            shown = stack.enter_context(open(os.dup(2), "w", buffering=1, errors="backslashreplace"))
            if sys.stderr is sys.__stderr__:
                stack.enter_context(redirect_stderr(shown))
            stack.callback(os.dup2, shown.fileno(), 2)
            os.dup2(stack.enter_context(open(os.devnull, "wb")).fileno(), 2)
        yield


@cache
def load_backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"dopgpu.kernels.{name}_backend"))
