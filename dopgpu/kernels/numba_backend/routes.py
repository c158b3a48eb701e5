"""What both samplers share: the random numbers, and where each edge leads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.jit import kernel, subroutine
from dopgpu.kernels import randomness
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.numba_backend.tables import Graph, Ints

Longs = NDArray[np.uint64]

_FIRST, _SECOND, SALT_STEP, LOW = (
    np.uint64(value % 2**64)
    for value in (randomness.FIRST_MULTIPLIER, randomness.SECOND_MULTIPLIER, randomness.SALT_STEP, randomness.LOW_BITS)
)

# All that a walker needs at an edge. A child of -1 is not entered; `skipped` is the key of the trees there. The salt
# below the edge is `salt * salt_factor + salt_term`.
_ROUTE = np.dtype(
    [(name, "u8") for name in ("key", "skipped", "salt_factor", "salt_term")] + [("left", "i8"), ("right", "i8")]
)


@subroutine
def mix(value: Any) -> Any:
    """Of one uint64, or of lanes of them."""
    value = (value ^ value >> np.uint64(30)) * _FIRST
    value = (value ^ value >> np.uint64(27)) * _SECOND
    return value ^ value >> np.uint64(31)


class Routes(NamedTuple):
    edges: NDArray  # [E] of _ROUTE
    item_key: Longs  # [I]
    node_table: NDArray[np.int32]  # as in `Forest`

    @staticmethod
    def of(forest: Forest, graph: Graph, *, whole: bool) -> Routes:
        """Unless `whole`, no walker enters an item below which lies just one tree: its choices there change no key."""
        item_key, edge_key = (keys.numpy().view(np.uint64) for keys in (forest.item_key, forest.edge_key))
        routes = Routes(np.empty(len(edge_key), _ROUTE), item_key, np.empty(forest.table_size, np.int32))
        _plan(graph, forest.grammar.rule_rank.numpy(), edge_key, routes, whole)
        return routes


@kernel
def _plan(graph: Graph, rule_rank: Ints, edge_key: Longs, routes: Routes, whole: bool) -> None:
    count = len(routes.item_key)
    # For an item with just one tree, that tree's key: the part that depends on the salt, and the rest.
    settled, salted, plain = np.zeros(count, np.bool_), np.empty(count, np.uint64), np.empty(count, np.uint64)
    routes.node_table.fill(-1)
    for item in range(count):
        for node in range(graph.item_nodes[item], graph.item_nodes[item + 1]):
            routes.node_table[graph.item_rules[item] + rule_rank[graph.node_rule[node]]] = node
        low, high = graph.node_edges[graph.item_nodes[item]], graph.node_edges[graph.item_nodes[item + 1]]
        for edge in range(low, high):
            route, left, right = routes.edges[edge], graph.edge_left[edge], graph.edge_right[edge]
            unary = left >= 0 and right < 0
            route.key, route.skipped, route.left, route.right = edge_key[edge], 0, left, right
            route.salt_factor, route.salt_term = SALT_STEP if unary else np.uint64(0), not unary
            if left >= 0 and settled[left]:
                route.left, route.key = -1, route.key + salted[left] * route.salt_factor
                route.skipped += plain[left] + salted[left] * route.salt_term
            if right >= 0 and settled[right]:
                route.right = -1
                route.skipped += plain[right] + salted[right]
            if not whole and high - low == 1 and route.left < 0 and route.right < 0:
                settled[item], salted[item], plain[item] = True, route.key, route.skipped
