"""The back end for CUDA: fused Triton kernels, which also run on CPU tensors under TRITON_INTERPRET=1.

Triton does not order a program's accesses to global memory. Any of its threads may hold an element, and several may
hold copies, so a barrier stands between a store and a later load of the same address, and between a load and a later
store. Programs of one launch share only what they add to atomically, and none of them reads that.
"""

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.triton_backend.chart import inside
from dopgpu.kernels.triton_backend.prune import prune

CPU_BATCH_BYTES = 2**26

pack = Forest.of_rules

__all__ = ["CPU_BATCH_BYTES", "inside", "pack", "prune"]
