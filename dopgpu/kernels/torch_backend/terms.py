"""The terms of the inside sums, one for each edge and each state of its rule, and the order in which to take them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, take

LEXICAL, UNARY, BINARY = range(3)

_CHUNK = 2**21  # terms at once, give or take a node: this bounds the temporaries of an exact forest


class Step(NamedTuple):
    """Nodes of one width and arity. All unary nodes of a width are one step, as they may depend on each other."""

    arity: int
    nodes: Tensor
    edge_count: int
    term_count: int
    state_count: int


def steps(forest: Forest) -> list[Step]:
    """The nodes from narrow to wide, unary ones last within a width."""
    width = take(forest.items.end - forest.items.start, forest.node_item)
    arity = take(forest.grammar.rule_arity, forest.node_rule)
    stage, order = (2 * width + (arity == UNARY)).sort(stable=True)
    edges, states = take(forest.node_edges.diff(), order), take(forest.node_states.diff(), order)
    totals = torch.stack([offsets(edges), offsets(edges * states), offsets(states)])
    before = totals[1, :-1] - take(totals[1], torch.searchsorted(stage, stage))
    chunk = (before // _CHUNK) * (1 - stage % 2)
    cuts = offsets(torch.unique_consecutive((stage << 32) + chunk, return_counts=True)[1])
    rows = torch.cat(
        [take(take(arity, order), cuts[:-1])[None], cuts[None, :-1], cuts[None, 1:], totals[:, cuts].diff()]
    )
    return [Step(kind, order[first:last], *counts) for kind, first, last, *counts in rows.T.tolist()]


class Link(NamedTuple):
    """The way from some states to their children on one side, over given items."""

    site: Tensor  # where the value of a substitution is
    node: Tensor  # the node that holds the child's state, or -1
    place: Tensor  # where the value of that state is; 0 without a node
    log_alpha: Tensor
    log_beta: Tensor  # -inf without a node

    @staticmethod
    def of(forest: Forest, item: Tensor, link: Tensor) -> Link:
        """`link` is `side * N + state`."""
        grammar = forest.grammar
        site = take(forest.item_sites, item)
        if grammar.is_latent:
            site = site + take(grammar.child_variant.view(-1), link)
        node = take(forest.node_table, take(forest.item_rules, item) + take(grammar.child_rank.view(-1), link))
        absent = node < 0
        place = take(forest.node_states, node.clamp(min=0)) + take(grammar.child_offset.view(-1), link)
        log_beta = take(grammar.log_beta.view(-1), link).masked_fill_(absent, -torch.inf)
        return Link(site, node, place.masked_fill_(absent, 0), take(grammar.log_alpha.view(-1), link), log_beta)

    def options(self, states: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The log values of substituting and of staying."""
        return take(sites, self.site).add_(self.log_alpha), take(states, self.place).add_(self.log_beta)

    def value(self, states: Tensor, sites: Tensor) -> Tensor:
        return torch.logaddexp(*self.options(states, sites))


def links(forest: Forest, edge: Tensor, state: Tensor, arity: int) -> Iterator[Link]:
    for side in range(arity):
        yield Link.of(forest, take(forest.edge_children[side], edge), state + side * forest.grammar.state_count)


class Terms(NamedTuple):
    """The X terms of a step, and the Y states whose values they add up to."""

    edge: Tensor  # [X]
    target: Tensor  # [X] among the Y
    links: tuple[Link, ...]
    term_state: Tensor  # [X]
    log_constant: Tensor | float  # [X] the edge's weight, and the word's match
    place: Tensor  # [Y] in the chart
    state: Tensor  # [Y]
    site: Tensor  # [Y] in the chart, where a fragment that starts at the state counts

    @staticmethod
    def of(forest: Forest, step: Step) -> Terms:
        grammar, nodes = forest.grammar, step.nodes
        rule, first_edge = take(forest.node_rule, nodes), take(forest.node_edges, nodes)
        sizes = take(grammar.block_size, rule)
        owner, offset = expand(sizes, step.state_count)
        state = take(take(grammar.block_start, rule), owner) + offset
        site = take(take(forest.item_sites, take(forest.node_item, nodes)), owner)
        if grammar.is_latent:
            site = site + take(grammar.variant, state)

        edge_owner, edge_rank = expand(take(forest.node_edges, nodes + 1) - first_edge, step.edge_count)
        term_edge, term_offset = expand(take(sizes, edge_owner), step.term_count)
        edge = take(take(first_edge, edge_owner) + edge_rank, term_edge)
        target = take(take(offsets(sizes), edge_owner), term_edge) + term_offset
        term_state = take(state, target)

        log_constant = 0.0 if forest.edge_log_weight is None else take(forest.edge_log_weight, edge)
        if step.arity == LEXICAL:
            log_constant = log_constant + log_match(forest, take(nodes, owner), offset)
        place = take(take(forest.node_states, nodes), owner) + offset
        sides = tuple(links(forest, edge, term_state, step.arity))
        return Terms(edge, target, sides, term_state, log_constant, place, state, site)


def log_match(forest: Forest, node: Tensor, offset: Tensor) -> Tensor:
    """How well the states at `offset` in the blocks of lexical nodes match their tokens."""
    lexical, batch = forest.grammar.derived(lexical_states), forest.batch
    leaf = take(forest.node_leaf, node)
    index = take(lexical.rule_start, take(forest.node_rule, node)) + offset
    matches = (
        (take(keys, index) == take(leaf_keys, leaf)) * take(shares, index) * take(leaf_weights, leaf)
        for keys, shares, leaf_keys, leaf_weights in zip(
            lexical.keys, lexical.shares, batch.leaf_keys.T, batch.leaf_weights.T, strict=True
        )
    )
    return torch.stack(tuple(matches)).sum(0).log()
