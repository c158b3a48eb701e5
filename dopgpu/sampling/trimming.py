"""Dropping the edges that are in no complete tree. It follows pointers and does no arithmetic, so the host does it."""

import numpy as np

from dopgpu.runtime.arrays import Bools, Ints
from dopgpu.runtime.jit import kernel


@kernel
def useful_edges(span: Ints, item: Ints, left: Ints, right: Ints, roots: Ints) -> Bools:
    """[E] which edges are part of a tree under one of `roots`.

    Edges [E] are sorted by `item`, and have the children `left` and `right`, or -1. Items come narrow before wide,
    and `span` [I] is equal for neighbours over the same words, among which unary edges may form cycles.
    """
    derivable = np.zeros(len(span) + 1, np.bool_)
    reached = np.zeros(len(span) + 1, np.bool_)
    # The last entries answer for -1.
    derivable[-1] = True
    reached[-1] = True
    useful = np.zeros(len(item), np.bool_)

    # From narrow spans to wide ones: which items have a tree. A span is passed again for as long as it gains one.
    bounds = [0]  # of each span's edges
    for last in range(1, len(item) + 1):
        if last < len(item) and span[item[last]] == span[item[last - 1]]:
            continue
        changed = True
        while changed:
            changed = False
            for edge in range(bounds[-1], last):
                if not derivable[item[edge]] and derivable[left[edge]] and derivable[right[edge]]:
                    derivable[item[edge]] = True
                    changed = True
        bounds.append(last)

    # And back: which of those the roots reach. Only a unary edge can reach an item of its own span.
    for root in roots:
        reached[root] = True
    for index in range(len(bounds) - 1, 0, -1):
        changed = True
        while changed:
            changed = False
            for edge in range(bounds[index] - 1, bounds[index - 1] - 1, -1):
                if reached[item[edge]] and derivable[left[edge]] and derivable[right[edge]]:
                    changed |= right[edge] < 0 and not reached[left[edge]]
                    useful[edge] = True
                    reached[left[edge]] = True
                    reached[right[edge]] = True
    return useful
