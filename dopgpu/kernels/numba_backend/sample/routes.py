"""What both samplers share: the random numbers, and where each edge leads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels import randomness
from dopgpu.kernels.numba_backend.layout import Graph
from dopgpu.kernels.randomness import POSITION_BITS, Longs, mixed
from dopgpu.runtime.jit import kernel, subroutine

GOLDEN, SALT_STEP, LOW = (
    np.uint64(value % 2**64) for value in (randomness.GOLDEN, randomness.SALT_STEP, randomness.LOW_BITS)
)

# All that a sample needs at an edge. Its tree's key gains `key * salt + unsalted`. A child of -1 is not entered, and
# `split` is where the right one starts.
_ROUTE = np.dtype([("key", "u8"), ("unsalted", "u8")] + [(name, "i4") for name in ("left", "right", "split", "unary")])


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
        low = graph.bundle_edges[graph.item_bundles[item]]
        high = graph.bundle_edges[graph.item_bundles[item + 1]]
        bundle = graph.item_bundles[item]
        start = graph.item_span[item] & 0xFFFF
        end = graph.item_span[item] >> 16 & 0xFFFF
        routes.item_key[item] = mixed(np.uint64((start << POSITION_BITS) + end) * GOLDEN) | np.uint64(1)
        for edge in range(low, high):
            route = routes.edges[edge]
            left = graph.edge_left[edge]
            right = graph.edge_right[edge]
            bundle += edge == graph.bundle_edges[bundle + 1]
            route.split = graph.item_span[right] & 0xFFFF if right >= 0 else end
            code = (
                ((graph.bundle_rule[bundle] << POSITION_BITS) + start << POSITION_BITS) + route.split << POSITION_BITS
            ) + end
            route.key = mixed(np.uint64(code) * GOLDEN)
            route.unsalted = 0
            route.left = -1
            route.right = -1
            route.unary = left >= 0 and right < 0
            if left >= 0:
                route.left = -1 if skipped[left] else left
                has_parent[left] = True
                route.key += salted[left] * SALT_STEP * np.uint64(right < 0)
                route.unsalted += unsalted[left] + salted[left] * np.uint64(right >= 0)
            if right >= 0:
                route.right = -1 if skipped[right] else right
                has_parent[right] = True
                route.unsalted += unsalted[right] + salted[right]
        if high - low == 1:
            route = routes.edges[low]
            skipped[item] = not whole and route.left < 0 and route.right < 0
            if skipped[item] or not has_parent[item]:
                salted[item] = route.key
                unsalted[item] = route.unsalted
            if not has_parent[item]:  # a unary parent that was planned earlier has added nothing for the item
                routes.start_key[item] = route.key + route.unsalted
                route.key = 0
                route.unsalted = 0
    return routes.edges, routes.item_key, routes.start_key
