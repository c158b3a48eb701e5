"""Run the PTX that Triton compiles for an NVIDIA GPU on CPU tensors, check it, and count its work. It needs g++.

    with ptxrun.emulated(80) as gpu:
        ...  # any Triton launch
    gpu.counts["forest_inside"]["instructions"]

Warps have 32 lanes, and programs and warps run in a seeded random order. `KernelFault`, with the kernel's source line,
reports a race in global memory between any two threads, an access outside the launch's tensors, a misaligned access, or
a barrier that not every warp reaches. Races in shared memory and stores that change nothing are not reported, and
`ex2.approx` and its kin are exact. An instruction that machine.cpp lacks raises `NotImplementedError`: add it there.
cases.py takes every kernel of the package through it.
"""

from ptxrun.gpu import COUNTS, Gpu, KernelFault, emulated

__all__ = ["COUNTS", "Gpu", "KernelFault", "emulated"]
