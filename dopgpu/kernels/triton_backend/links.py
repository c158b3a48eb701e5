"""A forest and its values as the kernels read them, and the step from a state to one of its children."""

from __future__ import annotations

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, log_add


class Weights(NamedTuple):
    """The grammar's N states. The two sides of a state are neighbours, so that a strip is one run of memory."""

    log_alpha: Tensor  # [N, 2]
    log_beta: Tensor  # [N, 2]
    child: Tensor  # [N, 2]
    child_rank: Tensor  # [N, 2]
    child_offset: Tensor  # [N, 2]
    child_variant: Tensor  # [N, 2]
    log_gamma: Tensor  # [N]


def _weights(grammar: Grammar) -> Weights:
    places = (grammar.child, grammar.child_rank, grammar.child_offset, grammar.child_variant)
    sides = (column.T.contiguous() for column in (grammar.log_alpha, grammar.log_beta, *map(Tensor.int, places)))
    return Weights._make([*sides, grammar.log_gamma.detach().contiguous()])


class Graph(NamedTuple):
    """The fields mean what they mean in `Forest`."""

    weights: Weights
    item_sites: Tensor
    item_rules: Tensor
    node_table: Tensor
    node_edges: Tensor
    node_states: Tensor
    edge_children: Tensor  # [E, 2]
    edge_log_weight: Tensor
    states: Tensor  # [state_count] log values
    sites: Tensor  # [site_count] log values

    @staticmethod
    def of(forest: Forest, states: Tensor, sites: Tensor) -> Graph:
        weight = forest.edge_log_weight
        return Graph(
            forest.grammar.derived(_weights),
            forest.item_sites,
            forest.item_rules,
            forest.node_table,
            forest.node_edges,
            forest.node_states,
            forest.edge_children.T.contiguous(),
            states.new_zeros(len(forest.edge_node)) if weight is None else weight.detach().contiguous(),
            states,
            sites,
        )


class Link(NamedTuple):
    """The way from some states to their children on one side."""

    site: tl.tensor
    node: tl.tensor  # that holds the child's state, or -1
    place: tl.tensor  # of that state's value
    substitute: tl.tensor  # the log value of substituting
    stay: tl.tensor
    value: tl.tensor  # of both together


@triton.jit
def follow(graph: Graph, latent: int, edge: tl.tensor, state: tl.tensor, side: tl.tensor, live: tl.tensor) -> Link:
    """`edge` must be valid even where it is not `live`: it is read without a mask, once for a whole row."""
    weights = graph.weights
    item = tl.maximum(tl.load(graph.edge_children + 2 * edge + side), 0)
    link = 2 * state + side
    site = tl.load(graph.item_sites + item) + tl.load(weights.child_variant + link, tl.where(live, latent, 0) != 0, 0)
    rule = tl.load(graph.item_rules + item) + tl.load(weights.child_rank + link, live, 0)
    log_beta = tl.load(weights.log_beta + link, live, IMPOSSIBLE)
    node = tl.load(graph.node_table + rule, log_beta > IMPOSSIBLE, -1)
    place = tl.load(graph.node_states + node, node >= 0, 0) + tl.load(weights.child_offset + link, node >= 0, 0)
    substitute = tl.load(weights.log_alpha + link, live, 0.0) + tl.load(graph.sites + site, live, IMPOSSIBLE)
    stay = log_beta + tl.load(graph.states + place, node >= 0, IMPOSSIBLE)
    return Link(site, node, place, substitute, stay, log_add(substitute, stay))


@triton.jit
def edges_of(graph: Graph, node: tl.tensor, present: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each node's first edge, and how many it has."""
    first = tl.load(graph.node_edges + node, present, 0)
    return first, tl.load(graph.node_edges + node + 1, present, 0) - first


@triton.jit
def binary_term(graph: Graph, latent: int, edge: tl.tensor, state: tl.tensor, live: tl.tensor) -> tl.tensor:
    """The log of what one split adds to a state's value."""
    left = follow(graph, latent, edge, state, 0, live)
    right = follow(graph, latent, edge, state, 1, live)
    return tl.load(graph.edge_log_weight + edge) + left.value + right.value
