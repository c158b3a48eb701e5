"""How many distinct parses a forest holds."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dopgpu.inference.determinizing import Graph, determinized
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import take, to_host
from dopgpu.runtime.arrays import Bools, Floats
from dopgpu.runtime.jit import kernel, subroutine


class ParseCount(NamedTuple):
    # Exact up to 2**53; None if it is infinite, beyond a float or unknown. The name hides the method of tuples.
    count: int | None  # type: ignore[assignment]
    log_count: float  # NaN if unknown: telling which trees have a derivation was over budget
    log_bounded_count: float  # if infinite, without unary chains beyond `longest_chain`; if unknown, an upper bound


@subroutine
def _add(one: float, other: float, in_logs: bool) -> float:
    return np.logaddexp(one, other) if in_logs else one + other


@subroutine
def _zero(in_logs: bool) -> float:
    return -np.inf if in_logs else 0.0


@subroutine
def _count_without_chains(graph: Graph, item: int, in_logs: bool, count: Floats, endless: Bools) -> None:
    """Count an item's trees whose top rule is lexical or binary."""
    for edge in range(graph.item_edges[item], graph.item_edges[item + 1]):
        left = graph.left[edge]
        right = graph.right[edge]
        if left < 0:
            count[item] = _add(count[item], 0.0 if in_logs else 1.0, in_logs)
        elif right >= 0 and count[left] > _zero(in_logs) and count[right] > _zero(in_logs):
            product = count[left] + count[right] if in_logs else count[left] * count[right]
            count[item] = _add(count[item], product, in_logs)
            endless[item] |= endless[left] or endless[right]


@subroutine
def _is_unary(graph: Graph, edge: int) -> bool:
    return graph.left[edge] >= 0 and graph.right[edge] < 0


@kernel
def _count(graph: Graph, chain: int, in_logs: bool) -> tuple[Floats, Bools]:
    """For each item [I]: its count, or the log of that, and whether cycles make the true count infinite.

    Only unary chains of up to `chain` rules count. If it is negative all do, and a count with cycles means nothing.
    """
    size = len(graph.span)
    zero = _zero(in_logs)
    count = np.full(size, zero)
    endless = np.zeros(size, np.bool_)
    by_length = np.full((2, size), zero)  # the trees whose top chain has just one length, by its parity
    first = 0
    for last in range(1, size + 1):
        if last < size and graph.span[last] == graph.span[first]:
            continue
        # Without a cycle, no chain has more rules than there are items with a unary rule; with one, some chain has
        # more than that and at most twice as many.
        longest_acyclic = 0
        for item in range(first, last):
            _count_without_chains(graph, item, in_logs, count, endless)
            by_length[0, item] = count[item]
            last_edge = graph.item_edges[item + 1] - 1
            longest_acyclic += last_edge >= graph.item_edges[item] and _is_unary(graph, last_edge)
        for length in range(1, max(2 * longest_acyclic, chain) + 1):
            shorter = by_length[(length - 1) % 2]
            current = by_length[length % 2]
            has_chain = False
            for item in range(first, last):
                current[item] = zero
                for edge in range(graph.item_edges[item + 1] - 1, graph.item_edges[item] - 1, -1):
                    if not _is_unary(graph, edge):
                        break
                    child = graph.left[edge]
                    if shorter[child] > zero:
                        current[item] = _add(current[item], shorter[child], in_logs)
                        endless[item] |= endless[child] or length > longest_acyclic
                        has_chain = True
                if length <= chain or chain < 0:
                    count[item] = _add(count[item], current[item], in_logs)
            if not has_chain:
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
        if bound.count == 0:
            continue
        found = determinized(forest, graph.span, root) if exact else None
        if found is None:
            counts[index] = bound._replace(count=None, log_count=math.nan)
        else:
            own_graph, own_roots = found
            (counts[index],) = _counts(own_graph, [own_roots], chain)
    return counts


def _counts(graph: Graph, roots: list[list[int]], chain: int) -> list[ParseCount]:
    """For each list of items in `roots`, the trees of all of them."""
    counted = cache(lambda longest, in_logs: _count(graph, longest, in_logs))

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
