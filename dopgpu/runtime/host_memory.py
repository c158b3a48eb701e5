"""Using the same pages again from batch to batch. Fresh ones cost more than the arithmetic that is done on them."""

import ctypes
import sys
import threading

import numpy as np
from numpy.typing import DTypeLike, NDArray

_BUFFER_BYTES = 2**29  # that each thread keeps
_SMALL = 2**19  # elements
_CACHE_LINE = 64

_local = threading.local()


def aligned(size: int, dtype: DTypeLike) -> NDArray:
    """Like `np.empty`, on a cache line."""
    needed = size * np.dtype(dtype).itemsize + _CACHE_LINE
    return _aligned(np.empty(needed, np.uint8), needed).view(dtype)


def recycled(size: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Like `np.empty`. A large one is `aligned`, in a buffer of this thread's to which no array refers any more."""
    if size < _SMALL:  # the allocator serves these well, and the search would be slower
        return np.empty(size, dtype)
    needed = size * np.dtype(dtype).itemsize + _CACHE_LINE
    buffers: list[NDArray] = _local.__dict__.setdefault("buffers", [])
    probe = [np.empty(0)]  # has as many references as a buffer that only its list refers to
    unused = sys.getrefcount(probe[0])
    free = [index for index in range(len(buffers)) if sys.getrefcount(buffers[index]) == unused]
    fitting = [index for index in free if len(buffers[index]) >= needed]
    if fitting:
        buffer = buffers[min(fitting, key=lambda index: len(buffers[index]))]
    else:
        if needed + sum(map(len, buffers)) > _BUFFER_BYTES * 3 // 4:
            buffers[:] = [old for index, old in enumerate(buffers) if index not in free]  # all of which are too small
        spare = needed if needed < _BUFFER_BYTES // 8 else needed // 4  # so that a slightly larger batch fits too
        buffer = np.empty(needed + spare, np.uint8)
        if len(buffer) + sum(map(len, buffers)) <= _BUFFER_BYTES:
            buffers.append(buffer)
    return _aligned(buffer, needed).view(dtype)


def _aligned(buffer: NDArray, needed: int) -> NDArray:
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) % _CACHE_LINE
    return buffer[skip : skip + needed - _CACHE_LINE]
