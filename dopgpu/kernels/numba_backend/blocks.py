"""The values of one bundle's block of states, with vector lanes across the states.

`u = sum over edges of v_left * v_right`, where `v = alpha * E + beta * u` of that child. A block's u are contiguous.
"""

import numpy as np

from dopgpu.kernels.batch import RULE_BITS
from dopgpu.kernels.numba_backend.layout import (
    LEFT_SITES,
    LEFT_STAYS,
    RIGHT_SITES,
    RIGHT_STAYS,
    Graph,
    Tokens,
    Values,
    Weights,
    child_lanes,
    child_of,
    fetch,
    lower_bound,
)
from dopgpu.kernels.numba_backend.operands import Operands
from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.runtime.arrays import Floats
from dopgpu.runtime.jit import subroutine
from dopgpu.runtime.lanes import LANES, load, load_first, prefetch, splat, store, store_first

_WORD, _SIGNATURE, _ANY = range(3)  # a token's matches; see `grammar/lexicon.py`


@subroutine
def lexical_block(tokens: Tokens, block: Floats, sentence: int, position: int, rule: int, factor: float) -> None:
    """How well the token matches each state: by its word, by its signature, and as any word."""
    token = (sentence << POSITION_BITS) + position
    code = (token << RULE_BITS) + np.int64(rule)  # as `batch.leaf_code`
    leaf = lower_bound(tokens.leaf_code, np.int64(0), len(tokens.leaf_code) - 1, code)
    first = tokens.rule_start[rule]
    word = np.int32(tokens.leaf_keys[leaf, _WORD])
    signature = np.int32(tokens.leaf_keys[leaf, _SIGNATURE])
    anything = np.int32(tokens.leaf_keys[leaf, _ANY])
    by_word = tokens.leaf_weights[leaf, _WORD] * factor
    by_signature = tokens.leaf_weights[leaf, _SIGNATURE] * factor
    by_any = tokens.leaf_weights[leaf, _ANY] * factor
    for offset in range(len(block)):
        state = np.uint64(first + offset)
        block[offset] = (
            tokens.shares[_WORD, state] * (by_word if tokens.keys[_WORD, state] == word else 0.0)
            + tokens.shares[_SIGNATURE, state] * (by_signature if tokens.keys[_SIGNATURE, state] == signature else 0.0)
            + tokens.shares[_ANY, state] * (by_any if tokens.keys[_ANY, state] == anything else 0.0)
        )


@subroutine
def _gathered_block(weights: Weights, graph: Graph, values: Values, room: Floats, bundle: int, block: Floats) -> None:
    """Edge by edge: gather the children's values into the states' order, and multiply them a vector at a time."""
    rule = graph.bundle_rule[bundle]
    first = np.uint64(graph.bundle_edges[bundle])
    size = len(block)
    state = weights.block_start[rule]
    for edge in range(first, np.uint64(graph.bundle_edges[bundle + 1])):
        left = child_of(weights, graph, values, rule, 0, graph.edge_left[edge])
        right = child_of(weights, graph, values, rule, 1, graph.edge_right[edge])
        fetch(weights, values, left, size, room[LEFT_STAYS], room[LEFT_SITES])
        fetch(weights, values, right, size, room[RIGHT_STAYS], room[RIGHT_SITES])
        left_factor = splat(values.factors[edge, 0])
        right_factor = splat(values.factors[edge, 1])
        last = (size - 1) & -LANES  # where the last vector starts, which may not be full
        earlier = edge > first  # whether the block holds a sum already
        for offset in range(0, last, LANES):  # with a constant count, no mask is left in the loop
            prefetch(weights.gamma, state + offset)  # which `inside` reads next
            term = child_lanes(weights, left, room[LEFT_STAYS], room[LEFT_SITES], offset, 2 * LANES) * left_factor
            term = term * (
                child_lanes(weights, right, room[RIGHT_STAYS], room[RIGHT_SITES], offset, 2 * LANES) * right_factor
            )
            store(block, offset, term + load(block, offset) if earlier else term)
        term = child_lanes(weights, left, room[LEFT_STAYS], room[LEFT_SITES], last, size - last) * left_factor
        term = term * (
            child_lanes(weights, right, room[RIGHT_STAYS], room[RIGHT_SITES], last, size - last) * right_factor
        )
        store_first(block, last, term + load_first(block, last, size - last) if earlier else term, size - last)


@subroutine
def _laid_out_block(plan: Operands, buffer: Floats, graph: Graph, values: Values, bundle: int, block: Floats) -> None:
    """From the vectors that `operands.lay_out` has left in `buffer`."""
    rule = np.uint64(graph.bundle_rule[bundle])
    size = len(block)
    summed = splat(0.0)
    first = np.uint64(graph.bundle_edges[bundle])
    last = np.uint64(graph.bundle_edges[bundle + np.uint64(1)])
    left_place = plan.links.rule_place[rule, 0]
    right_place = plan.links.rule_place[rule, 1]
    whole = (size - 1) & -LANES  # where the last vector starts, whose sum stays in a register
    for edge in range(first, last):
        left = plan.item_place[np.uint64(graph.edge_left[edge]), 0] + left_place
        right = plan.item_place[np.uint64(graph.edge_right[edge]), 1] + right_place
        left_factor = splat(values.factors[edge, 0])
        right_factor = splat(values.factors[edge, 1])
        for offset in range(0, whole, LANES):
            term = (load(buffer, left + offset) * left_factor) * (load(buffer, right + offset) * right_factor)
            store(block, offset, term if edge == first else term + load(block, offset))
        term = load_first(buffer, left + whole, size - whole) * left_factor
        summed = summed + term * (load_first(buffer, right + whole, size - whole) * right_factor)
    store_first(block, whole, summed, size - whole)


@subroutine
def binary_block(
    weights: Weights,
    graph: Graph,
    values: Values,
    plan: Operands,
    buffer: Floats,
    room: Floats,
    bundle: np.uint64,
    block: Floats,
) -> None:
    """From the children's values and the edges' `factors`."""
    if plan.chosen[np.uint64(graph.bundle_rule[bundle])]:
        _laid_out_block(plan, buffer, graph, values, bundle, block)
    else:
        _gathered_block(weights, graph, values, room, np.int64(bundle), block)
