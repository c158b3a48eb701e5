"""Choosing a device, a floating type and a back end."""

from __future__ import annotations

import importlib
from typing import cast

import torch

from dopgpu.errors import DopError
from dopgpu.kernels.interface import Backend
from dopgpu.names import BACKENDS, check_choice


def choose_device(name: str | torch.device) -> torch.device:
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if name == "auto":
        return accelerator or torch.device("cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise DopError(f"{name!r} is not a device; try auto, cpu, cuda or cuda:1") from None
    if device.type != "cpu":
        count = torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
        if (device.index or 0) >= count:
            raise DopError(f"device {device} is not available: torch finds {count} of type {device.type} here")
    return device


def widest_float(device: torch.device) -> torch.dtype:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def choose_backend(name: str, device: torch.device, dtype: torch.dtype) -> str:
    """The name of the back end that will run."""
    check_choice("backend", name, BACKENDS)
    numba_runs = device.type == "cpu" and dtype == torch.float64
    if name == "numba" and not numba_runs:
        raise DopError(f"the numba back end needs the CPU and float64, not {device} and {dtype}")
    if name == "auto":
        return "numba" if numba_runs else "torch"
    return name


def load_backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"dopgpu.kernels.{name}_backend"))
