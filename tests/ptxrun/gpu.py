"""A stand-in for Triton's driver, which compiles for a named GPU and launches on machine.cpp."""

from __future__ import annotations

import ctypes
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from ptxrun.decoding import MASK, Program, machine

COUNTS = (
    "instructions",  # PTX instructions issued by warps, whatever the number of live lanes; moves are free
    "doubles",  # those of them in float64
    "requests",  # warps' accesses to global memory
    "sectors",  # the 32-byte sectors that they touch
    "atomics",  # lanes' atomic operations
    "barriers",  # warps' arrivals at a barrier
    "longest_warp",  # the instructions of the longest warp of each launch, summed: what more cores cannot shorten
)

_program = cache(Program)


class KernelFault(RuntimeError):
    """A race, an access out of bounds or a barrier that not all threads reach."""


def _bits(kind: str, value: Any) -> int:
    if kind.startswith("*"):
        return value.data_ptr()
    if kind in ("fp32", "fp64"):
        return int(np.array(value, kind.replace("fp", "float")).view(kind.replace("fp", "uint")))
    return int(value) & MASK


class Gpu:
    """As much of a Triton driver as compiling needs, and what it has compiled and counted, by kernel."""

    def __init__(self, capability: int, races: bool, seed: int) -> None:
        self.capability = capability
        self.races = races
        self.seed = seed
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self.compiled: dict[str, dict[str, Any]] = defaultdict(dict)  # by name and hash

    def get_current_device(self) -> int:
        """Triton keeps kernels by device, so each target is a device."""
        return self.capability

    def get_current_stream(self, device: int) -> None:
        return None

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.capability, 32)

    def launch(self, kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
        program = _program(kernel.asm["ptx"])
        grid = (*grid, 1, 1)[:3]
        passed = [(kind, arguments[name]) for name, kind in kernel.src.signature.items() if kind != "constexpr"]
        given = {str(at): _bits(*pair) for at, pair in enumerate(passed)}
        given |= {f"%nctaid.{axis}": size for axis, size in zip("xyz", grid, strict=True)}
        values = [given.get(value, 0) if isinstance(value, str) else value for value in program.constants]
        constants = np.array(values, np.uint64).repeat(32)
        storages = [value.untyped_storage() for _, value in passed if isinstance(value, torch.Tensor)]
        bounds = np.array([(each.data_ptr(), each.data_ptr() + each.nbytes()) for each in storages], np.uint64)
        self.seed += 1
        shape = (kernel.metadata.num_warps, len(program.registers), kernel.metadata.shared, len(bounds))
        sizes = np.array([*grid, *shape, self.races, self.seed], np.int64)
        counts = np.zeros(len(COUNTS), np.int64)
        fault = ctypes.create_string_buffer(200)
        arrays = (program.code, constants, bounds, sizes, counts)
        failed = machine().run(*(array.ctypes.data for array in arrays), fault)
        if failed >= 0:
            raise KernelFault(f"{kernel.name}: {fault.value.decode()} at {program.origins[failed]}")
        self.counts[kernel.name].update(dict(zip(COUNTS, counts.tolist(), strict=True)), launches=1)
        self.compiled[kernel.name][kernel.hash] = kernel


@contextmanager
def emulated(capability: int = 80, *, races: bool = True, seed: int = 0) -> Iterator[Gpu]:
    """Within this, Triton kernels are compiled for sm_`capability` and run here. `seed` orders programs and warps."""
    gpu = Gpu(capability, races, seed)
    compiled = triton.JITFunction.run
    driver = triton.runtime.driver

    def run(function: Any, *arguments: Any, grid: Any, warmup: bool, **options: Any) -> Any:
        kernel = compiled(function, *arguments, grid=grid, warmup=True, **options)
        named = {each.name: each.default for each in function.params}
        named |= dict(zip(function.arg_names, arguments, strict=False)) | options
        if not warmup:
            gpu.launch(kernel, grid(named) if callable(grid) else grid, named)
        return kernel

    active = "_active" if hasattr(driver, "_active") else "active"  # the second in older releases
    with mock.patch.object(driver, active, gpu), mock.patch.object(triton.JITFunction, "run", run):
        yield gpu
