"""The back end in plain tensor operations: any device, any floating type, and log space throughout."""

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.torch_backend.chart import inside
from dopgpu.kernels.torch_backend.prune import prune

CPU_BATCH_BYTES = 2**27

pack = Forest.of_rules

__all__ = ["CPU_BATCH_BYTES", "inside", "pack", "prune"]
