"""How many distinct parses a forest holds."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dopgpu.inference.determinizing import Graph, determinized
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import take, to_host
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine


class ParseCount(NamedTuple):
    # Exact up to 2**53; None if it is infinite, beyond a float or unknown. The name hides the method of tuples.
    count: int | None  # type: ignore[assignment]
    log_count: float  # NaN if unknown: telling which trees have a derivation was over budget
    log_bounded_count: float  # if infinite, without unary chains beyond `longest_chain`; if unknown, an upper bound


@subroutine
def _add(one: float, other: float, in_logs: bool) -> float:
    return np.logaddexp(one, other) if in_logs else one + other


@kernel
def _count(span: Ints, item_edges: Ints, left: Ints, right: Ints, chain: int, in_logs: bool) -> tuple[Floats, Bools]:
    """For each item [I]: its count, or the log of that, and whether cycles make the true count infinite.

    Only unary chains of up to `chain` rules count. If it is negative all do, and a count with cycles means nothing.
    """
    size = len(span)
    zero, one = (-np.inf, 0.0) if in_logs else (0.0, 1.0)
    count = np.full(size, zero)
    endless = np.zeros(size, np.bool_)
    newest = np.full((2, size), zero)  # by chains of one length, and of the next
    first = 0
    for last in range(1, size + 1):
        if last < size and span[last] == span[first]:
            continue
        for item in range(first, last):
            for edge in range(item_edges[item], item_edges[item + 1]):
                a = left[edge]
                b = right[edge]
                if a < 0:
                    count[item] = _add(count[item], one, in_logs)
                elif b >= 0 and count[a] > zero and count[b] > zero:
                    count[item] = _add(count[item], count[a] + count[b] if in_logs else count[a] * count[b], in_logs)
                    endless[item] |= endless[a] or endless[b]
            newest[0, item] = count[item]
        # Without a cycle, no chain has more rules than there are items with a unary rule; with one, some chain has
        # more than that and at most twice as many.
        acyclic = 0
        for item in range(first, last):
            edge = item_edges[item + 1] - 1
            acyclic += edge >= item_edges[item] and left[edge] >= 0 and right[edge] < 0
        for length in range(1, max(2 * acyclic, chain) + 1):
            now = length % 2
            before = 1 - length % 2
            any_left = False
            for item in range(first, last):
                newest[now, item] = zero
                for edge in range(item_edges[item + 1] - 1, item_edges[item] - 1, -1):
                    a = left[edge]
                    if a < 0 or right[edge] >= 0:
                        break
                    if newest[before, a] > zero:
                        newest[now, item] = _add(newest[now, item], newest[before, a], in_logs)
                        endless[item] |= endless[a] or length > acyclic
                        any_left = True
                if length <= chain or chain < 0:
                    count[item] = _add(count[item], newest[now, item], in_logs)
            if not any_left:
                break
        first = last
    return count, endless


def count_parses(forest: Forest, *, exact: bool = True) -> list[ParseCount]:
    """One count for each root. Where some trees of the rules have no derivation, `exact=False` gives only the bound."""
    if forest.edge_log_weight is not None:
        forest = forest.keep((forest.edge_log_weight > -math.inf).nonzero()[:, 0])
    items = forest.items
    chain = max(forest.grammar.longest_chain, 1)
    span = forest.batch.cell(items.sentence, items.start, items.end)
    item_edges = take(forest.bundle_edges, forest.item_bundles)
    *columns, root_items = to_host(span, item_edges, *forest.edge_children, forest.roots)
    graph = Graph(*columns)
    roots = root_items.tolist()
    counts = _counts(graph, [[root] for root in roots], chain)
    if forest.grammar.rule_complete:
        return counts
    for index, (root, bound) in enumerate(zip(roots, counts, strict=True)):
        if bound.count != 0:
            split = determinized(forest, graph.span, root) if exact else None
            counts[index] = (
                _counts(split[0], [split[1]], chain)[0] if split else bound._replace(count=None, log_count=math.nan)
            )
    return counts


def _counts(graph: Graph, roots: list[list[int]], chain: int) -> list[ParseCount]:
    """For each list of items in `roots`, the trees of all of them."""
    counted = cache(lambda longest, in_logs: _count(*graph, longest, in_logs))

    def total(items: list[int], longest: int) -> tuple[float, float]:
        """The count and its log. Sums of logs are slow, and needed only beyond the range of a float."""
        plain = counted(longest, False)[0]
        count = sum(float(plain[item]) for item in items)
        if count < math.inf:
            return count, math.log(count) if count else -math.inf
        return count, float(np.logaddexp.reduce(counted(longest, True)[0][items]))

    counts = []
    endless = counted(-1, False)[1]
    for items in roots:
        if any(endless[item] for item in items):
            longest = chain
            # A sentence may need longer chains than training has shown.
            while (log_count := total(items, longest)[1]) < 0.5:
                longest += 1
            counts.append(ParseCount(None, math.inf, log_count))
        else:
            count, log_count = total(items, -1)
            counts.append(ParseCount(int(count) if count < math.inf else None, log_count, log_count))
    return counts
