"""The few kernels that the engine calls, in plain torch, numba and Triton, behind one interface."""
