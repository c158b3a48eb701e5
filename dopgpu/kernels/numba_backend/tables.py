"""The grammar, the forest and the chart as arrays, and the lookups that all block kernels share.

Values are linear here, with a power of two for each item, which saves an `exp` for each state. Once the inside pass
is done, an edge's term for a state is the product of its children's stored values and of the edge's two `factors`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.jit import subroutine
from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.numba_backend.lanes import LANES

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Shorts = NDArray[np.int32]


class Weights(NamedTuple):
    """A link is `side * N + state`. Arrays end in LANES spare entries, so that a vector may be read from any state."""

    latent: bool
    state_count: int
    block_start: Ints  # [R + 1]
    rule_rank: Ints  # [R]
    alpha: Floats  # [2 N] by link
    beta: Floats
    child_rank: Shorts
    child_offset: Shorts
    child_variant: Shorts
    gamma: Floats  # [N]
    variant: Shorts


def weights(grammar: Grammar) -> Weights:
    def flat(tensor: Tensor, kind: type) -> NDArray:
        return np.append(tensor.detach().numpy().ravel().astype(kind), np.zeros(LANES, kind))

    return Weights(
        grammar.is_latent,
        grammar.state_count,
        grammar.block_start.numpy(),
        grammar.rule_rank.numpy(),
        flat(grammar.log_alpha.exp(), np.float64),
        flat(grammar.log_beta.exp(), np.float64),
        flat(grammar.child_rank, np.int32),
        flat(grammar.child_offset, np.int32),
        flat(grammar.child_variant, np.int32),
        flat(grammar.log_gamma.exp(), np.float64),
        flat(grammar.variant, np.int32),
    )


class Tokens(NamedTuple):
    """See `LexicalStates` and `Batch`."""

    rule_start: Ints
    keys: Ints
    shares: Floats
    node_leaf: Ints
    leaf_keys: Ints
    leaf_weights: Floats

    @staticmethod
    def of(forest: Forest) -> Tokens:
        tensors = (*forest.grammar.derived(lexical_states), forest.node_leaf)
        return Tokens(*(t.numpy() for t in (*tensors, forest.batch.leaf_keys, forest.batch.leaf_weights)))


class Graph(NamedTuple):
    """See `Forest`."""

    sentence_items: Ints
    item_span: Ints  # [I] equal for the items of one span
    item_nodes: Ints
    item_sites: Ints
    item_rules: Ints
    node_item: Ints
    node_rule: Ints
    node_edges: Ints
    node_states: Ints
    edge_left: Ints
    edge_right: Ints

    @staticmethod
    def of(forest: Forest) -> Graph:
        shared = (getattr(forest, name) for name in Graph._fields[2:-2])
        span = (forest.items.end << 16) + forest.items.start
        tensors = (forest.sentence_items, span, *shared, *forest.edge_children)
        return Graph(*(tensor.contiguous().numpy() for tensor in tensors))


class Values(NamedTuple):
    states: Floats  # [state_count]
    sites: Floats  # [site_count]
    table: Shorts  # [table_size] like `Forest.node_table`, but holding where the node's states start
    factors: Floats  # [E, 2]


@subroutine
def child_place(weights: Weights, values: Values, row: int, link: int) -> int:
    """Where the link's child state is stored for the item whose row of the table is `row`; negative if nowhere."""
    block = values.table[np.uint64(row + weights.child_rank[np.uint64(link)])]
    return block + weights.child_offset[np.uint64(link)] if block >= 0 else -1


@subroutine
def child_value(weights: Weights, values: Values, site: int, place: int, link: int) -> float:
    """`alpha * E + beta * u`, given the item's first site and `child_place`."""
    stay = values.states[np.uint64(max(place, 0))]
    substitute = values.sites[np.uint64(site + weights.child_variant[np.uint64(link)])]
    return weights.alpha[np.uint64(link)] * substitute + weights.beta[np.uint64(link)] * (stay if place >= 0 else 0.0)
