"""The inside pass over a forest: the order of its items, their scales, and unary rules.

A site's value is `E = sum of gamma * u` over the item's states. `blocks` computes u, and `layout` says where both lie.
"""

from typing import NamedTuple

import numpy as np

from dopgpu.kernels.interface import MAX_SWEEPS
from dopgpu.kernels.numba_backend import layout
from dopgpu.kernels.numba_backend.blocks import binary_block, lexical_block
from dopgpu.kernels.numba_backend.layout import (
    LEFT_SITES,
    LEFT_STAYS,
    SPARE,
    Graph,
    Tokens,
    Values,
    Weights,
    child_lanes,
    child_of,
    fetch,
    item_sentence,
    item_start,
)
from dopgpu.kernels.numba_backend.operands import Operands, lay_out
from dopgpu.runtime import lanes
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import LANES, largest, load, load_first, maximum, splat, store_first, total

ZERO = -(2**50)  # the exponent of 0, far below any other: a sum of exponents that holds it is below ZERO // 2

# Weights down to 2**-WEIGHT_BITS are safe: a product of two children, each within that of 1, is still a float64.
WEIGHT_BITS = 440
_HEADROOM = 32  # bits by which a unary rule may exceed its item's scale before the item is scaled anew
_TOLERANCE = 2.0**-48  # relative growth that counts as rounding


class Scales(NamedTuple):
    """Base-2 exponents. An item's true values are its stored ones times 2**scale."""

    scale: Ints  # [I]
    size: Ints  # [I] of the stored values as a whole: their sites' sum, or else the largest state; or ZERO
    top: Ints  # [I + 1] `scale + size`, after a 0 for the child that an edge lacks
    peak: Floats  # [I] the largest stored state
    changed_at: Ints  # [I] how often unary rules have changed the item
    computed_at: Ints  # [M] the `changed_at` of its child that a unary bundle has seen
    edge_exponent: Ints  # [E], or empty where edges have no weights
    edge_mantissa: Floats


@subroutine
def _power(exponent: int) -> float:
    """2**exponent from its bits: 0 if it is too small, and the largest power if it is too large."""
    return lanes.bits_float(max(0, min(exponent + 1023, 2046)) << 52)


@subroutine
def _exponent(value: float) -> int:
    """The floor of the base-2 logarithm."""
    return (lanes.float_bits(value) >> 52) - 1023 if value > 0 else ZERO


@subroutine
def _edge_weight(scales: Scales, edge: int) -> tuple[int, float]:
    """Its exponent and its mantissa."""
    if len(scales.edge_exponent):
        return scales.edge_exponent[edge], scales.edge_mantissa[edge]
    return 0, 1.0


@subroutine
def _add_to_variants(weights: Weights, values: Values, site: int, state: int, block: Floats) -> None:
    for offset in range(len(block)):
        values.sites[site + weights.variant[state + offset]] += weights.gamma[state + offset] * block[offset]


@subroutine
def _measure(graph: Graph, values: Values, scales: Scales, item: int) -> None:
    """Bring the item's `size` and `top` up to date with its values."""
    summed = 0.0
    for site in range(graph.item_sites[item], graph.item_sites[item + 1]):
        summed += values.sites[site]
    peak = _exponent(scales.peak[item])
    scales.size[item] = max(_exponent(summed), peak - WEIGHT_BITS) if summed > 0 else peak
    scales.top[item + 1] = scales.scale[item] + scales.size[item]


@subroutine
def _edge_top(graph: Graph, scales: Scales, edge: int) -> int:
    """The exponent of what an edge contributes, before the weights of its states."""
    left = np.uint64(graph.edge_left[edge] + 1)
    right = np.uint64(graph.edge_right[edge] + 1)
    exponent, _ = _edge_weight(scales, edge)
    return exponent + scales.top[left] + scales.top[right]


@subroutine
def _set_factors(graph: Graph, values: Values, scales: Scales, first: np.uint64, last: np.uint64, scale: int) -> None:
    """Half of a binary edge's distance to the item's scale goes to each side, so that neither underflows first."""
    for edge in range(first, last):
        top = _edge_top(graph, scales, edge)
        half = (top - scale) >> 1
        _, mantissa = _edge_weight(scales, edge)
        left = _power(half - scales.size[np.uint64(graph.edge_left[edge])]) * mantissa
        right = _power(top - scale - half - scales.size[np.uint64(graph.edge_right[edge])])
        is_possible = top > ZERO // 2
        values.factors[edge, 0] = left if is_possible else 0.0
        values.factors[edge, 1] = right if is_possible else 0.0


@subroutine
def _is_unary(graph: Graph, edge: int) -> bool:
    return (graph.edge_left[edge] >= 0) & (graph.edge_right[edge] < 0)


@subroutine
def _fill_item(
    weights: Weights,
    tokens: Tokens,
    graph: Graph,
    values: Values,
    scales: Scales,
    plan: Operands,
    buffer: Floats,
    room: Floats,
    item: int,
) -> None:
    """The item's lexical and binary bundles; its unary ones start at 0."""
    first = np.uint64(graph.item_bundles[item])
    last = np.uint64(graph.item_bundles[item + 1])
    scale = ZERO  # that of the largest edge, so that no value overflows
    for each in range(np.uint64(graph.bundle_edges[first]), np.uint64(graph.bundle_edges[last])):
        scale = max(scale, ZERO if _is_unary(graph, each) else _edge_top(graph, scales, each))
    scale = scale if scale > ZERO // 2 else ZERO
    site = graph.item_sites[item]
    row = graph.item_rules[item]
    summed = splat(0.0)
    peak = splat(0.0)
    values.table[row : graph.item_rules[item + 1]] = -1
    for bundle in range(first, last):
        rule = np.uint64(graph.bundle_rule[bundle])
        place = graph.bundle_states[bundle]
        following = bundle + np.uint64(1)
        edge = np.uint64(graph.bundle_edges[bundle])
        last_edge = np.uint64(graph.bundle_edges[following])
        state = weights.block_start[rule]
        block = values.states[place : graph.bundle_states[following]]
        values.table[np.uint64(row + weights.rule_rank[rule])] = place
        if graph.edge_right[edge] < 0 or scale == ZERO:  # lexical, unary or impossible
            for each in range(edge, last_edge):
                values.factors[each, 0] = values.factors[each, 1] = 0.0
            if graph.edge_left[edge] >= 0 or scale == ZERO:
                block[:] = 0.0
                continue
            exponent, mantissa = _edge_weight(scales, edge)
            factor = mantissa * _power(exponent - scale)
            lexical_block(tokens, block, item_sentence(graph, item), item_start(graph, item), rule, factor)
        else:
            _set_factors(graph, values, scales, edge, last_edge, scale)
            binary_block(weights, graph, values, plan, buffer, room, bundle, block)
        for offset in range(0, len(block), LANES):
            value = load_first(block, offset, len(block) - offset)
            summed = summed + value * load(weights.gamma, state + offset)
            peak = maximum(peak, value)
        if weights.latent:
            _add_to_variants(weights, values, site, state, block)
    if not weights.latent:
        values.sites[site] = total(summed)
    scales.scale[item] = scale
    scales.peak[item] = largest(peak)
    _measure(graph, values, scales, item)


@subroutine
def _rescale(graph: Graph, values: Values, scales: Scales, item: int, scale: int) -> None:
    """Give the item another scale, and keep its true values."""
    first = graph.item_bundles[item]
    last = graph.item_bundles[item + 1]
    shift = scales.scale[item] - scale
    for place in range(graph.bundle_states[first], graph.bundle_states[last]):
        values.states[place] *= _power(shift)
    for site in range(graph.item_sites[item], graph.item_sites[item + 1]):
        values.sites[site] *= _power(shift)
    for edge in range(graph.bundle_edges[first], graph.bundle_edges[last]):
        values.factors[edge, 0] *= _power(shift // 2)
        values.factors[edge, 1] *= _power(shift - shift // 2)
    scales.peak[item] *= _power(shift)
    scales.scale[item] = scale
    _measure(graph, values, scales, item)


@subroutine
def _unary_factor(graph: Graph, scales: Scales, bundle: int) -> float:
    """The edge's weight, times what brings its child's stored values to the scale of its item."""
    edge = graph.bundle_edges[bundle]
    child = graph.edge_left[edge]
    exponent, mantissa = _edge_weight(scales, edge)
    if scales.size[child] == ZERO or exponent == ZERO:
        return 0.0
    return mantissa * _power(scales.scale[child] + exponent - scales.scale[graph.bundle_item[bundle]])


@subroutine
def _update_unary(weights: Weights, graph: Graph, values: Values, scales: Scales, room: Floats, bundle: int) -> bool:
    """Compute a unary bundle anew from its child. Values only grow; say whether any did."""
    item = graph.bundle_item[bundle]
    edge = graph.bundle_edges[bundle]
    child = graph.edge_left[edge]
    top = _edge_top(graph, scales, edge)
    if top < ZERO // 2:
        return False
    if top > scales.scale[item] + _HEADROOM or scales.size[item] == ZERO:
        _rescale(graph, values, scales, item, top)
    factor = splat(_unary_factor(graph, scales, bundle))
    state = weights.block_start[graph.bundle_rule[bundle]]
    site = graph.item_sites[item]
    block = values.states[graph.bundle_states[bundle] : graph.bundle_states[bundle + 1]]
    below = child_of(weights, graph, values, graph.bundle_rule[bundle], 0, child)
    fetch(weights, values, below, len(block), room[LEFT_STAYS], room[LEFT_SITES])
    gained = splat(0.0)
    peak = splat(scales.peak[item])
    grown = 0
    for offset in range(0, len(block), LANES):
        count = len(block) - offset
        old = load_first(block, offset, count)
        new = child_lanes(weights, below, room[LEFT_STAYS], room[LEFT_SITES], offset, count) * factor
        store_first(block, offset, new, count)
        store_first(room[SPARE], offset, new - old, count)
        gained = gained + (new - old) * load(weights.gamma, state + offset)
        peak = maximum(peak, new)
        grown |= lanes.positive_lanes(new - old * splat(1 + _TOLERANCE))
    if weights.latent:
        _add_to_variants(weights, values, site, state, room[SPARE, : len(block)])
    else:
        values.sites[site] += total(gained)
    scales.peak[item] = largest(peak)
    _measure(graph, values, scales, item)
    return grown != 0


@subroutine
def _sum_unary_chains(
    weights: Weights, graph: Graph, values: Values, scales: Scales, room: Floats, unary: Ints
) -> bool:
    """Sweep a span's `unary` bundles until no value grows; False if they diverge."""
    sweeps = 0
    growing = True
    while growing and sweeps < MAX_SWEEPS:
        sweeps += 1
        growing = False
        for bundle in unary:
            child = graph.edge_left[graph.bundle_edges[bundle]]
            stamp = scales.changed_at[child] + 1  # never 0, so that each bundle is computed once at least
            if scales.computed_at[bundle] != stamp:
                scales.computed_at[bundle] = stamp
                if _update_unary(weights, graph, values, scales, room, bundle):
                    scales.changed_at[graph.bundle_item[bundle]] += 1
                    growing = True
    for bundle in unary:
        values.factors[graph.bundle_edges[bundle], 0] = _unary_factor(graph, scales, bundle)
    return not growing


@kernel
def fill(
    weights: Weights,
    tokens: Tokens,
    graph: Graph,
    values: Values,
    scale: Ints,
    edge_weights: tuple[Ints, Floats],
    plan: Operands,
    buffer: Floats,
    first: int,
    last: int,
) -> bool:
    """Fill `values` and `scale` for the sentences from `first` to `last`; False if a unary cycle diverges."""
    items = len(scale)
    bundles = len(graph.bundle_rule)
    size = np.zeros(items, np.int64)
    top = np.zeros(items + 1, np.int64)
    peak = np.empty(items)
    changed_at = np.zeros(items, np.int64)
    computed_at = np.zeros(bundles, np.int64)
    scales = Scales(scale, size, top, peak, changed_at, computed_at, *edge_weights)
    room = layout.new_room(weights)
    unary = np.empty(bundles + 1, np.int64)
    for sentence in range(first, last):
        for low, high in layout.span_order(graph, sentence):
            count = 0
            for item in range(low, high):
                _fill_item(weights, tokens, graph, values, scales, plan, buffer, room, item)
                for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
                    unary[count] = bundle  # written always and kept if unary, which needs no branch
                    count += _is_unary(graph, graph.bundle_edges[bundle])
            if not _sum_unary_chains(weights, graph, values, scales, room, unary[:count]):
                return False
            if plan.size:
                for item in range(low, high):
                    lay_out(plan, graph, values, buffer, item)
    return True


@kernel
def log_items(sites: Floats, item_sites: Ints, scale: Ints, items: Ints) -> Floats:
    """The log value of variant 0 of each of these `items`."""
    return np.array([np.log(sites[item_sites[item]]) + scale[item] * np.log(2.0) for item in items])
