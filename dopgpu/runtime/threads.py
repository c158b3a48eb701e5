"""Threads for the CPU. Kernels release the GIL, so sentences, or whole batches, run side by side."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

_worker = threading.local()

# OpenMP's threads do not survive a fork, and a child would wait for them for ever. torch's own workers do the same.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def thread_count() -> int:
    """As many as torch uses, or 1 within a thread that is already one of several."""
    return 1 if getattr(_worker, "busy", False) else torch.get_num_threads()


def _become_worker(threads: int) -> None:
    _worker.busy = True
    # A thread takes torch's shared setting when it first asks, and keeps its own after that.
    torch.get_num_threads()
    torch.set_num_threads(1)
    restore = threading.Thread(target=torch.set_num_threads, args=(threads,))
    restore.start()
    restore.join()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """`process` is part of the key because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "dopgpu", _become_worker, (threads,))


def parallel_map(function: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
    """`map`, in order, with a few tasks ahead at most."""
    threads = thread_count()
    if threads == 1 or len(tasks) == 1:
        yield from map(function, tasks)
        return
    pool = _pool(threads, os.getpid())
    running: deque[Future[R]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(function, task))
            if len(running) > 4 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def over_ranges(function: Callable[[int, int], R], size: int, least: int = 1) -> list[R]:
    """`function(first, last)` over ranges that cover `size` things, of `least` or more where there are several."""
    if size < 2 * least or (threads := thread_count()) == 1:
        return [function(0, size)]
    parts = min(size // least, 4 * threads)
    bounds = [(size * part // parts, size * (part + 1) // parts) for part in range(parts)]
    return list(parallel_map(lambda pair: function(*pair), bounds))


@contextmanager
def without_denormals() -> Iterator[None]:
    """On this thread. They are a hundred times slower, and far too small to matter to pruning."""
    flushing = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(bool(flushing))
