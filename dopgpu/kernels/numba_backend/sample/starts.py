"""Choosing the state at which a fragment starts, for samples that go one by one.

A site's states are taken in *groups* of one vector. A guide table finds the group, and vector operations the lane.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels.numba_backend.layout import Graph, Indices, Values, Weights, lower_bound
from dopgpu.runtime import lanes
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import LANES, load, load_first, positive_lanes, splat, total

_PARTS_PER_GROUP = 2  # of a guide table

_GROUP = np.dtype(
    [
        ("before", "f8"),  # the summed weight of the site's earlier groups
        ("upto", "f8"),  # and with this one
        ("place", "u4"),  # of its first state's value
        ("state", "u4"),  # its first
        ("bundle", "u4"),
        ("count", "u4"),  # of the states from its first on, of which it has LANES at most
    ]
)
_SITE = np.dtype(
    [
        ("unit", "f8"),  # its summed weight over 2**32, which is the weight of one draw
        ("guide", "u4"),  # where its guide table starts
        ("parts", "u4"),  # of that table; 0 until the site is listed
    ]
)


class Starts(NamedTuple):
    """The groups and the guide tables of one sentence's sites, each listed once a sample needs it."""

    sites: NDArray  # [site_count] of _SITE
    groups: NDArray  # of _GROUP
    guide: Indices
    used: Ints  # [1] groups so far


@routine
def room_for_starts(table: Weights, graph: Graph, values: Values) -> Starts:
    most_groups = 0
    for sentence in range(len(graph.sentence_items) - 1):
        first_bundle = graph.item_bundles[graph.sentence_items[sentence]]
        end_bundle = graph.item_bundles[graph.sentence_items[sentence + 1]]
        states = graph.bundle_states[end_bundle] - graph.bundle_states[first_bundle]
        full_groups = states if table.latent else states // LANES  # a variant may have a single state
        most_groups = max(most_groups, full_groups + end_bundle - first_bundle + 2)
    sites = np.empty(len(values.sites), _SITE)
    for site in sites:
        site["parts"] = 0
    guide = np.empty(_PARTS_PER_GROUP * most_groups + 1, np.uint32)
    return Starts(sites, np.empty(most_groups, _GROUP), guide, np.empty(1, np.int64))


@subroutine
def list_site(table: Weights, graph: Graph, values: Values, starts: Starts, item: int, site: int) -> None:
    first_group = starts.used[0]
    end_group = first_group
    variant = site - graph.item_sites[item]
    summed = 0.0
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        low = table.block_start[graph.bundle_rule[bundle]]
        high = table.block_start[graph.bundle_rule[bundle] + 1]
        shift = graph.bundle_states[bundle] - low  # from a state to the place of its value
        if table.latent:  # a block is sorted by variant
            low = lower_bound(table.variant, low, high, variant)
            high = lower_bound(table.variant, low, high, variant + 1)
        for state in range(low, high, LANES):
            weight = total(load_first(values.states, state + shift, high - state) * load(table.gamma, state))
            group = starts.groups[np.uint64(end_group)]
            group.before = summed
            group.upto = summed + weight
            group.place = state + shift
            group.state = state
            group.bundle = bundle
            group.count = high - state
            summed += weight
            end_group += weight > 0  # or else the next group overwrites it
    starts.used[0] = end_group

    # Each part gets the first group that ends in it or, if there is none, that of the next part.
    parts = _PARTS_PER_GROUP * (end_group - first_group)
    first_part = _PARTS_PER_GROUP * first_group
    guide = starts.guide[first_part : first_part + parts + 1]
    parts_per_weight = parts / summed * (1 + 1e-12)  # so that rounding never skips a group
    guide[:] = end_group - 1
    for index in range(end_group - 1, first_group - 1, -1):
        guide[np.uint64(np.int64(starts.groups[np.uint64(index)].upto * parts_per_weight))] = index
    lowest = guide[parts]
    for part in range(parts - 1, -1, -1):
        lowest = min(lowest, guide[np.uint64(part)])
        guide[np.uint64(part)] = lowest
    entry = starts.sites[site]
    entry.unit = summed * 2.0**-32
    entry.guide = first_part
    entry.parts = parts


@subroutine
def find_group(starts: Starts, site: Any, draw: np.uint64) -> np.uint64:
    """The group of a listed `site` that a `draw` of 32 bits picks."""
    target = np.int64(draw) * site.unit
    group = np.uint64(starts.guide[site.guide + ((draw * site.parts) >> np.uint64(32))])
    # The first step has no branch, and is mostly the last.
    group += np.uint64(starts.groups[group].upto <= target)
    while starts.groups[group].upto <= target:
        group += np.uint64(1)
    return group


@subroutine
def find_lane(table: Weights, values: Values, site: Any, group: Any, draw: np.uint64) -> int:
    """The state within that `group`."""
    target = np.int64(draw) * site.unit
    weight = load_first(values.states, group.place, group.count) * load(table.gamma, group.state)
    beyond = positive_lanes(lanes.running_sums(weight) - splat(target - group.before))
    # Rounding must not pick a state of weight 0, nor run past the last.
    possible = positive_lanes(weight)
    last_possible = 1 << lanes.highest_bit(possible)
    return lanes.lowest_bit((possible & beyond) | last_possible)
