"""The back end for CUDA: Triton kernels, which also run on CPU tensors under TRITON_INTERPRET=1.

A program is one warp, or a few where a span's work would keep one busy for long. Its tensors have one dimension, so
that Triton never moves values between lanes to change a layout. Arguments are plain tensors and integers, as Triton 3.2
has no tuples. Throughout, `live` marks the lanes that have work, and `low` is where a loop's present share starts.

Triton does not order a program's accesses to global memory, so a barrier stands between a store and a later load of the
same address, and between a load and a later store. Atomic additions bypass the first cache, so their sums are loaded as
volatile. Programs of one launch share only what they add to atomically, and none of them reads that.
"""

from dopgpu.kernels.triton_backend.chart import inside
from dopgpu.kernels.triton_backend.packing import pack
from dopgpu.kernels.triton_backend.prune import prune

CPU_BATCH_BYTES = 2**26

__all__ = ["CPU_BATCH_BYTES", "inside", "pack", "prune"]
