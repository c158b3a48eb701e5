"""The queues in which samples wait at items."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopgpu.kernels.numba_backend.layout import Indices
from dopgpu.kernels.randomness import Longs
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import subroutine
from dopgpu.runtime.lanes import prefetch

PAGE = 512  # samples in one piece of a queue
_AHEAD = 48  # entries of a queue that are on their way into the cache


class Queues(NamedTuple):
    """Waiting samples, in chains of pages, the newest first.

    Queue `2 * item + depth % 2` has those at one depth of a unary chain, which share their salt.
    """

    samples: Indices  # [pages * PAGE]
    ways: Longs
    cursor: Indices  # [2 I] the next free entry; a multiple of PAGE when there is none
    newest: Ints  # [2 I] page, or -1
    older: Ints  # [pages] the next in the queue's chain or in the chain of free pages, or -1
    free: Ints  # [1]

    @staticmethod
    def empty(count: int, pages: int) -> Queues:
        entries = (recycled(pages * PAGE, np.uint32), recycled(pages * PAGE, np.uint64))
        chains = (np.full(count, -1), np.arange(1, pages + 1), np.zeros(1, np.int64))
        return Queues(*entries, np.zeros(count, np.uint32), *chains)


@subroutine
def _next_entry(queues: Queues, queue: np.uint64) -> np.uint32:
    at = queues.cursor[queue]
    if at & np.uint32(PAGE - 1) == 0:
        page = queues.free[0]
        queues.free[0], queues.older[page], queues.newest[queue] = queues.older[page], queues.newest[queue], page
        at = np.uint32(page * PAGE)
    return at


@subroutine
def enqueue(queues: Queues, queue: np.uint64, sample: np.uint32, way: np.uint64) -> None:
    at = _next_entry(queues, queue)
    prefetch(queues.samples, at + _AHEAD)
    prefetch(queues.ways, at + _AHEAD)
    queues.samples[at] = sample
    queues.ways[at] = way
    queues.cursor[queue] = at + np.uint32(1)


@subroutine
def enqueue_all(queues: Queues, queue: np.uint64, samples: Indices, terms: Longs, way_of_term: Longs) -> None:
    done = 0
    while done < len(samples):
        at = _next_entry(queues, queue)
        size = min(len(samples) - done, PAGE - at % PAGE)
        sources = samples[done:]
        numbers = queues.samples[at:]
        ways = queues.ways[at:]
        own = terms[done:]
        for index in range(size):
            numbers[index] = sources[index]
        for index in range(size):
            ways[index] = way_of_term[own[index]]
        queues.cursor[queue] = at + size
        done = done + size
