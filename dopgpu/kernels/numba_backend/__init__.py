"""The back end for the CPU: fused, vectorized kernels in float64, on as many threads as torch has."""

from dopgpu.kernels.numba_backend.chart import inside
from dopgpu.kernels.numba_backend.packing import pack
from dopgpu.kernels.numba_backend.prune import prune

CPU_BATCH_BYTES = 2**29

__all__ = ["CPU_BATCH_BYTES", "inside", "pack", "prune"]
