"""What both samplers share: the random numbers, and where each edge leads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels import randomness
from dopgpu.kernels.numba_backend.layout import Graph, item_end, item_start
from dopgpu.kernels.randomness import POSITION_BITS, Longs, mixed
from dopgpu.runtime.jit import kernel, subroutine

GOLDEN = np.uint64(randomness.GOLDEN % 2**64)
SALT_STEP = np.uint64(randomness.SALT_STEP % 2**64)
LOW = np.uint64(randomness.LOW_BITS)

# All that a sample needs at an edge.
_ROUTE = np.dtype(
    [
        ("key", "u8"),  # the tree's key gains `key * salt + unsalted`
        ("unsalted", "u8"),
        ("left", "i4"),  # the child to enter, or -1
        ("right", "i4"),
        ("split", "i4"),  # where the right child starts
        ("unary", "i4"),
    ]
)


@subroutine
def left_queue(route: Any, depth: int) -> int:
    """Samples wait in queue `2 * item + depth % 2`. A unary rule leads one step deeper, and a binary one to depth 0."""
    return 2 * route.left + (~depth & route.unary)


class Routes(NamedTuple):
    """The key of an item's only edge is added on the way to that item, so that samples there have nothing to add."""

    edges: NDArray  # [E] of _ROUTE
    item_key: Longs  # [I]
    start_key: Longs  # [I] what a sample has before its first edge, if it starts at the item

    @staticmethod
    def of(graph: Graph, *, whole: bool) -> Routes:
        """Unless `whole`, no sample enters an item below which lies just one tree: its choices there change no key."""
        return Routes(*_plan(graph, whole))


@subroutine
def _span_key(start: int, end: int) -> np.uint64:
    """As `randomness.span_key`."""
    return mixed(np.uint64((start << POSITION_BITS) + end) * GOLDEN) | np.uint64(1)


@subroutine
def _edge_key(rule: int, start: int, split: int, end: int) -> np.uint64:
    """As `randomness.edge_key`."""
    code = (rule << POSITION_BITS) + start
    code = (code << POSITION_BITS) + split
    code = (code << POSITION_BITS) + end
    return mixed(np.uint64(code) * GOLDEN)


@kernel
def _plan(graph: Graph, whole: bool) -> tuple[NDArray, Longs, Longs]:
    count = len(graph.item_span)
    routes = Routes(np.empty(len(graph.edge_left), _ROUTE), np.zeros(count, np.uint64), np.zeros(count, np.uint64))
    # What the edges into an item add for it: the part that depends on the salt, and the rest.
    salted = np.zeros(count, np.uint64)
    unsalted = np.zeros(count, np.uint64)
    skipped = np.zeros(count, np.bool_)
    has_parent = np.zeros(count, np.bool_)
    for item in range(count):
        bundle = graph.item_bundles[item]
        first_edge = graph.bundle_edges[bundle]
        end_edge = graph.bundle_edges[graph.item_bundles[item + 1]]
        start = item_start(graph, item)
        end = item_end(graph, item)
        routes.item_key[item] = _span_key(start, end)
        for edge in range(first_edge, end_edge):
            route = routes.edges[edge]
            left = graph.edge_left[edge]
            right = graph.edge_right[edge]
            bundle += edge == graph.bundle_edges[bundle + 1]
            route.split = item_start(graph, right) if right >= 0 else end
            route.key = _edge_key(graph.bundle_rule[bundle], start, route.split, end)
            route.unsalted = 0
            route.left = -1
            route.right = -1
            route.unary = left >= 0 and right < 0
            if left >= 0:
                route.left = -1 if skipped[left] else left
                has_parent[left] = True
                # The salt grows by a step below a unary rule, and is 1 again below a binary one.
                route.key += salted[left] * SALT_STEP * np.uint64(right < 0)
                route.unsalted += unsalted[left] + salted[left] * np.uint64(right >= 0)
            if right >= 0:
                route.right = -1 if skipped[right] else right
                has_parent[right] = True
                route.unsalted += unsalted[right] + salted[right]
        if end_edge - first_edge == 1:
            route = routes.edges[first_edge]
            skipped[item] = not whole and route.left < 0 and route.right < 0
            if skipped[item] or not has_parent[item]:
                salted[item] = route.key
                unsalted[item] = route.unsalted
            if not has_parent[item]:  # a unary parent that was planned earlier has added nothing for the item
                routes.start_key[item] = route.key + route.unsalted
                route.key = 0
                route.unsalted = 0
    return routes.edges, routes.item_key, routes.start_key
