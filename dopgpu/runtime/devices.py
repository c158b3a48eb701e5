"""Choosing a device and a floating type."""

import os
import re

import torch

from dopgpu.errors import DopError, OverBudget, warn


def choose_device(name: str | torch.device) -> torch.device:
    """An accelerator comes with its index, so that it equals the device of the tensors on it."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if name == "auto":
        name = "cuda" if accelerator and accelerator.type == "cuda" else "cpu"  # no other has kernels or a check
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
