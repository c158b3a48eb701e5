"""Choosing a device, a floating type and a memory budget."""

import os
import re
import textwrap

import torch

from dopgpu.errors import DopError, OverBudget, warn

_HOST_BUDGET = 2 * 2**30
_FREE_SHARE = 0.5  # the rest is for the user's own tensors, and for what a batch takes beyond its estimate
_LEAST_BUDGET = 2**26  # on a full GPU, running out of memory then halves the batches
_LONGEST_CAUSE = 200  # characters


def choose_device(name: str | torch.device) -> torch.device:
    """An accelerator comes with its index, so that it equals the device of the tensors on it."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    has_cuda = accelerator is not None and accelerator.type == "cuda"  # `auto` takes no other, as none has kernels
    is_auto = name == "auto"
    device = _named(("cuda" if has_cuda else "cpu") if is_auto else name, accelerator)
    # `is_available` is also true of a card that this build of torch has no code for.
    if device.type == "cuda" and (cause := fault(device)):
        if not is_auto:
            raise DopError(f"torch {torch.__version__} cannot compute on {device}: {cause}")
        warn(f"using the CPU, as torch {torch.__version__} cannot compute on {device}: {cause}")
        return torch.device("cpu")
    return device


def fault(device: torch.device) -> str | None:
    """What goes wrong, if anything, with one small operation. After a kernel's fault, every operation fails."""
    try:
        torch.ones(2, device=device).sum().item()
    except RuntimeError as error:
        return brief_cause(error)
    return None


def brief_cause(error: Exception) -> str:
    """One short line. CUDA gives the cause first and then advice; a compiler quotes the source first."""
    lines = str(error).strip().splitlines()
    cause = lines[:1] if str(error).startswith("CUDA") else lines[-1:]
    return textwrap.shorten(": ".join([type(error).__name__, *cause]), _LONGEST_CAUSE, placeholder=" ...")


def default_budget(device: torch.device) -> int:
    """The bytes for charts and samples where the user names none: on a GPU, a share of what is free now."""
    if device.type != "cuda":
        return _HOST_BUDGET
    free, _ = torch.cuda.mem_get_info(device)
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)  # which torch holds on to
    return max(_LEAST_BUDGET, int(_FREE_SHARE * (free + reusable)))


def _named(name: str | torch.device, accelerator: torch.device | None) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise DopError(f"{name!r} is not a device; try auto, cpu, cuda or cuda:1") from None
    if device.type == "cpu":
        return torch.device("cpu")
    count = torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    if (device.index or 0) >= count:
        cause = f"torch finds {count} of type {device.type} here"
        if device.type == "cuda" and not torch.backends.cuda.is_built():
            cause = f"torch {torch.__version__} was built without CUDA"
        raise DopError(f"device {device} is not available: {cause}")
    return torch.device(device.type, _own_index(device.type, count)) if device.index is None else device


def widest_float(device: torch.device) -> torch.dtype:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def _own_index(kind: str, count: int) -> int:
    """The current device; under `torchrun` that of the local rank, unless the program has chosen another already."""
    current = torch.accelerator.current_device_index()
    rank = int(os.environ.get("LOCAL_RANK", "0"))
    if current or kind != "cuda":
        return current
    if rank >= count:
        warn(f"local rank {rank} takes cuda:{rank % count}, as it sees only {count} GPU(s); ranks may be sharing one")
    return rank % count


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has an exception of its own. The others raise a RuntimeError that says so."""
    said = isinstance(error, RuntimeError) and re.search("out of memory|(can't|failed to) allocate", str(error), re.I)
    return bool(said) or isinstance(error, OverBudget | MemoryError | torch.OutOfMemoryError)


def claim(name: str, threads: int | None) -> torch.device:
    """The device on which this process is to run, with its number of CPU threads set."""
    if threads:
        torch.set_num_threads(threads)
    return choose_device(name)
