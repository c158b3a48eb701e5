"""A forest and its weights as arrays on the host, for the searches that follow pointers through it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import offsets, run_starts, take, to_host
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import subroutine

Shorts = NDArray[np.int32]


def on_host(tensor: Tensor) -> NDArray[Any]:
    tensor = tensor.detach().cpu()
    return np.ascontiguousarray((tensor.double() if tensor.is_floating_point() else tensor).numpy())


def span_bounds(forest: Forest) -> Ints:
    """[spans + 1] the first item of each span."""
    opens = run_starts(forest.items.sentence, forest.items.start, forest.items.end)
    return np.append(np.flatnonzero(on_host(opens)), len(opens))


def _narrow_columns(grammar: Grammar) -> dict[str, Any]:
    names = ("variant", "child_variant", "child_rank", "child_offset")
    return {name: on_host(getattr(grammar.host, name).int()) for name in names}


class HostForest(NamedTuple):
    """The fields mean what they mean in `Forest` and in `Grammar`.

    A *term* is an edge with one of its rule's states. A *place* is where a state's value lies in the chart.
    """

    span_items: Ints  # [spans + 1]
    item_bundles: Ints  # [I + 1]
    item_edges: Ints  # [I + 1]
    item_sites: Ints  # [I + 1]
    bundle_edges: Ints  # [M + 1]
    bundle_states: Ints  # [M + 1]
    bundle_rank: Ints  # [M] of its rule
    edge_item: Ints  # [E]
    edge_children: Ints  # [2, E]
    edge_state: Ints  # [E] the first state of its rule
    edge_place: Ints  # [E] where that state's value is
    edge_size: Ints  # [E] how many states there are
    edge_terms: Ints  # [E + 1] the sum of the sizes before it
    variant: Shorts  # [N]
    child_variant: Shorts  # [2, N]
    child_rank: Shorts  # [2, N]
    child_offset: Shorts  # [2, N]
    rank_place: Ints  # [R] room for `child_places`, and -1 throughout
    widest: int  # the most states of an edge
    interior_variants: bool

    @staticmethod
    def of(forest: Forest) -> HostForest:
        grammar = forest.grammar
        size = take(grammar.block_size, forest.edge_rule)
        tensors = {
            "item_bundles": forest.item_bundles,
            "item_edges": take(forest.bundle_edges, forest.item_bundles),
            "item_sites": forest.item_sites,
            "bundle_edges": forest.bundle_edges,
            "bundle_states": forest.bundle_states,
            "bundle_rank": take(grammar.rule_rank, forest.bundle_rule),
            "edge_item": forest.edge_item,
            "edge_children": forest.edge_children,
            "edge_state": take(grammar.block_start, forest.edge_rule),
            "edge_place": take(forest.bundle_states, forest.edge_bundle),
            "edge_size": size,
            "edge_terms": offsets(size),
        }
        arrays = dict(zip(tensors, to_host(*tensors.values()), strict=True))
        return HostForest(
            span_items=span_bounds(forest),
            rank_place=np.full(len(grammar.rule_parent), -1),
            widest=int(arrays["edge_size"].max(initial=0)),
            interior_variants=grammar.interior_variants,
            **arrays,
            **grammar.derived(_narrow_columns),
        )


def log_weights(grammar: Grammar) -> tuple[Floats, Floats, Floats]:
    return on_host(grammar.log_alpha), on_host(grammar.log_beta), on_host(grammar.log_gamma)


def edge_log_weights(forest: Forest) -> Floats:
    return np.zeros(len(forest.edge_bundle)) if forest.edge_log_weight is None else on_host(forest.edge_log_weight)


def _possible(log_weight: Floats) -> Floats:
    return np.where(log_weight > -np.inf, 0.0, -np.inf)


def _fragment_costs(grammar: Grammar) -> tuple[Floats, Floats, Floats]:
    alpha, beta, gamma = map(_possible, log_weights(grammar))
    starts_fragment = (on_host(grammar.variant) == 0) | (not grammar.interior_variants)
    return alpha, beta, gamma - starts_fragment


def _lexical_arrays(grammar: Grammar) -> tuple[Ints, Floats]:
    lexical = grammar.derived(lexical_states)
    return on_host(lexical.keys), on_host(lexical.shares)


class Scores(NamedTuple):
    """What a derivation adds up."""

    alpha: Floats  # [2, N]
    beta: Floats  # [2, N]
    gamma: Floats  # [N]
    edge: Floats  # [E]
    counts_fragments: bool  # if so, a word that matches at all adds 0
    edge_leaf: Ints  # [E] of a lexical edge, in the batch
    edge_lexical: Ints  # [E] where its block starts in `LexicalStates`
    keys: Ints  # [MATCHES, X]
    shares: Floats  # [MATCHES, X]
    leaf_keys: Ints  # [F, MATCHES]
    leaf_weights: Floats  # [F, MATCHES]

    @staticmethod
    def log_weights(forest: Forest) -> Scores:
        grammar = forest.grammar
        alpha, beta, gamma = grammar.derived(log_weights)
        keys, shares = grammar.derived(_lexical_arrays)
        edge_leaf, edge_lexical = to_host(
            take(forest.bundle_leaf, forest.edge_bundle),
            take(grammar.derived(lexical_states).rule_start, forest.edge_rule),
        )
        return Scores(
            alpha=alpha,
            beta=beta,
            gamma=gamma,
            edge=edge_log_weights(forest),
            counts_fragments=False,
            edge_leaf=edge_leaf,
            edge_lexical=edge_lexical,
            keys=keys,
            shares=shares,
            leaf_keys=on_host(forest.batch.leaf_keys),
            leaf_weights=on_host(forest.batch.leaf_weights),
        )

    def as_lengths(self, grammar: Grammar) -> Scores:
        """-1 for each fragment, and -inf for what is impossible (Goodman 2001, section 1.2.2)."""
        alpha, beta, gamma = grammar.derived(_fragment_costs)
        return self._replace(alpha=alpha, beta=beta, gamma=gamma, edge=_possible(self.edge), counts_fragments=True)


class Values(NamedTuple):
    """Logs, of the sum over derivations or of the best one."""

    states: Floats  # [state_count]
    sites: Floats  # [site_count]


@subroutine
def first_place_of(forest: HostForest, item: int) -> int:
    """Where the values of an item's states start, and those of the one before end."""
    return forest.bundle_states[forest.item_bundles[item]]


@subroutine
def child_places(forest: HostForest, edge: int, side: int, first: int, last: int, place: Ints) -> None:
    """For an edge's states `first` to `last`, the `place` of the value of staying in the fragment, or -1."""
    child = forest.edge_children[side, edge]
    state = forest.edge_state[edge]
    # `rank_place` is filled for this child alone, and cleared again below.
    for bundle in range(forest.item_bundles[child], forest.item_bundles[child + 1]):
        forest.rank_place[forest.bundle_rank[bundle]] = forest.bundle_states[bundle]
    rank = forest.child_rank[side, state:]
    within = forest.child_offset[side, state:]
    for offset in range(np.uint64(first), np.uint64(last)):
        block = forest.rank_place[np.uint64(rank[offset])]
        place[offset] = block + within[offset] if block >= 0 else -1
    for bundle in range(forest.item_bundles[child], forest.item_bundles[child + 1]):
        forest.rank_place[forest.bundle_rank[bundle]] = -1


@subroutine
def options(
    forest: HostForest, scores: Scores, values: Values, edge: int, side: int, offset: int, place: int
) -> tuple[int, float, float]:
    """For one of an edge's states: the child's site, and the best values of substituting and of staying at `place`."""
    state = np.uint64(forest.edge_state[edge] + offset)
    site = forest.item_sites[forest.edge_children[side, edge]] + forest.child_variant[side, state]
    stay = scores.beta[side, state] + values.states[np.uint64(place)] if place >= 0 else -np.inf
    return site, scores.alpha[side, state] + values.sites[np.uint64(site)], stay


@subroutine
def is_unary(forest: HostForest, edge: int) -> bool:
    return forest.edge_children[0, edge] >= 0 and forest.edge_children[1, edge] < 0
