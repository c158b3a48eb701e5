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
_AHEAD = 48  # entries of a queue that are on their transition into the cache


class Queues(NamedTuple):
    """Waiting samples, in chains of pages, the newest first.

    Queue `2 * item + depth % 2` has those at one depth of a unary chain, which share their salt.
    """

    samples: Indices  # [pages * PAGE]
    transitions: Longs  # [pages * PAGE] by which each has come to the item; see `choices`
    cursor: Indices  # [2 I] the next free entry; a multiple of PAGE when there is none
    newest: Ints  # [2 I] page, or -1
    older: Ints  # [pages] the next in the queue's chain or in the chain of free pages, or -1
    free: Ints  # [1] the first free page

    @staticmethod
    def empty(count: int, pages: int) -> Queues:
        return Queues(
            samples=recycled(pages * PAGE, np.uint32),
            transitions=recycled(pages * PAGE, np.uint64),
            cursor=np.zeros(count, np.uint32),
            newest=np.full(count, -1),
            older=np.arange(1, pages + 1),
            free=np.zeros(1, np.int64),
        )


@subroutine
def _next_entry(queues: Queues, queue: np.uint64) -> np.uint32:
    """Where the queue goes on, which is on a free page if its newest is full."""
    at = queues.cursor[queue]
    if at & np.uint32(PAGE - 1) == 0:
        page = queues.free[0]
        queues.free[0] = queues.older[page]
        queues.older[page] = queues.newest[queue]
        queues.newest[queue] = page
        at = np.uint32(page * PAGE)
    return at


@subroutine
def enqueue(queues: Queues, queue: np.uint64, sample: np.uint32, transition: np.uint64) -> None:
    at = _next_entry(queues, queue)
    prefetch(queues.samples, at + _AHEAD)
    prefetch(queues.transitions, at + _AHEAD)
    queues.samples[at] = sample
    queues.transitions[at] = transition
    queues.cursor[queue] = at + np.uint32(1)


@subroutine
def enqueue_all(queues: Queues, queue: np.uint64, samples: Indices, terms: Longs, transition_of_term: Longs) -> None:
    """Add `samples` that have chosen these `terms`. Each loop is a plain copy or gather, so that LLVM vectorizes it."""
    done = 0
    while done < len(samples):
        at = _next_entry(queues, queue)
        size = min(len(samples) - done, PAGE - at % PAGE)
        next_samples = samples[done:]
        next_terms = terms[done:]
        page_samples = queues.samples[at:]
        page_transitions = queues.transitions[at:]
        for index in range(size):
            page_samples[index] = next_samples[index]
        for index in range(size):
            page_transitions[index] = transition_of_term[next_terms[index]]
        queues.cursor[queue] = at + size
        done += size


@subroutine
def take_page(queues: Queues, queue: int) -> tuple[int, int]:
    """Remove a queue's newest page: its number, and how many samples it has."""
    page = queues.newest[queue]
    size = (np.int64(queues.cursor[queue]) - 1) % PAGE + 1
    queues.newest[queue] = queues.older[page]
    queues.cursor[queue] = 0  # the older pages are full
    return page, int(size)


@subroutine
def free_page(queues: Queues, page: int) -> None:
    queues.older[page] = queues.free[0]
    queues.free[0] = page
