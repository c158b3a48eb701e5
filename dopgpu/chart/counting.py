"""How many distinct parses a forest holds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.jit import kernel
from dopgpu.kernels.forest import Forest


class ParseCount(NamedTuple):
    count: int | None  # exact up to 2**53; None if it is infinite or beyond a float
    log_count: float
    log_bounded_count: float  # with no unary chain longer than the grammar's `longest_chain`; else as `log_count`


@kernel
def _count(
    span: NDArray[np.int64],
    item_edges: NDArray[np.int64],
    left: NDArray[np.int64],
    right: NDArray[np.int64],
    chain: int,
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.bool_]]:
    """For each item [I]: its count, the log of that, and whether cycles make the true count infinite.

    Only unary chains of up to `chain` rules count. If it is negative all do, and a count with cycles means nothing.
    """
    size = len(span)
    count, log_count, endless = np.zeros(size), np.full(size, -np.inf), np.zeros(size, np.bool_)
    newest, log_newest = np.zeros((2, size)), np.full((2, size), -np.inf)  # by chains of one length, and of the next
    first = 0
    for last in range(1, size + 1):
        if last < size and span[last] == span[first]:
            continue
        for item in range(first, last):
            for edge in range(item_edges[item], item_edges[item + 1]):
                a, b = left[edge], right[edge]
                if a < 0:
                    count[item], log_count[item] = count[item] + 1, np.logaddexp(log_count[item], 0.0)
                elif b >= 0 and count[a] > 0 and count[b] > 0:
                    count[item] += count[a] * count[b]
                    log_count[item] = np.logaddexp(log_count[item], log_count[a] + log_count[b])
                    endless[item] |= endless[a] or endless[b]
            newest[0, item], log_newest[0, item] = count[item], log_count[item]
        # Without a cycle, no chain has more rules than there are items with a unary rule; with one, some chain has
        # more than that and at most twice as many.
        acyclic = 0
        for item in range(first, last):
            edge = item_edges[item + 1] - 1
            acyclic += edge >= item_edges[item] and left[edge] >= 0 and right[edge] < 0
        for length in range(1, max(2 * acyclic, chain) + 1):
            now, before, any_left = length % 2, 1 - length % 2, False
            for item in range(first, last):
                newest[now, item], log_newest[now, item] = 0.0, -np.inf
                for edge in range(item_edges[item + 1] - 1, item_edges[item] - 1, -1):
                    a = left[edge]
                    if a < 0 or right[edge] >= 0:
                        break
                    if newest[before, a] > 0:
                        newest[now, item] += newest[before, a]
                        endless[item] |= endless[a] or length > acyclic
                        any_left = True
                        if length <= chain or chain < 0:
                            log_newest[now, item] = np.logaddexp(log_newest[now, item], log_newest[before, a])
                if length <= chain or chain < 0:
                    count[item] += newest[now, item]
                    log_count[item] = np.logaddexp(log_count[item], log_newest[now, item])
            if not any_left:
                break
        first = last
    return count, log_count, endless


def count_parses(forest: Forest) -> list[ParseCount]:
    """One count for each root. Trees are counted by their rules, whether or not they have a derivation."""
    items = forest.items
    span = forest.batch.cell(items.sentence, items.start, items.end)
    arrays = [t.cpu().numpy() for t in (span, forest.node_edges[forest.item_nodes], *forest.edge_children)]
    roots = forest.roots.cpu().numpy()

    counts = []
    plain, log_plain, endless = (column[roots].tolist() for column in _count(*arrays, -1))
    chain = max(forest.grammar.longest_chain, 1)
    bounded = _count(*arrays, chain)[1][roots] if any(endless) else np.zeros(len(roots))
    for index, (count, log_count) in enumerate(zip(plain, log_plain, strict=True)):
        if endless[index]:
            longer, log_bounded = chain, bounded[index]
            while log_bounded < 0.5:  # the sentence needs longer chains than training has shown
                longer += 1
                log_bounded = _count(*arrays, longer)[1][roots[index]]
            counts.append(ParseCount(None, math.inf, float(log_bounded)))
        else:
            counts.append(ParseCount(int(count) if count < math.inf else None, log_count, log_count))
    return counts
