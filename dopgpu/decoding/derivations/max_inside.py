"""The inside pass with max for sum: the best derivation of the reduction from every state and site."""

import numpy as np

from dopgpu.decoding.host_forest import HostForest, Scores, Values, child_places, first_place_of, is_unary, options
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel, routine, subroutine


def best_values(forest: HostForest, scores: Scores) -> Values:
    values = Values(recycled(int(forest.bundle_states[-1])), np.full(forest.item_sites[-1], -np.inf))
    _fill(forest, scores, values)
    return values


@subroutine
def add_matches(forest: HostForest, scores: Scores, edge: int, value: Floats, room: Floats) -> None:
    """Add to the `value` of each state of a lexical edge how well it matches its token."""
    leaf = scores.edge_leaf[edge]
    first = scores.edge_lexical[edge]
    total = room[: forest.edge_size[edge]]
    total[:] = 0.0
    for kind in range(len(scores.keys)):
        key = scores.leaf_keys[leaf, kind]
        weight = scores.leaf_weights[leaf, kind]
        keys = scores.keys[kind, first:]
        shares = scores.shares[kind, first:]
        if weight:
            for offset in range(len(total)):
                total[offset] += shares[offset] * weight if keys[offset] == key else 0.0
    last_total = 0.0
    log_match = -np.inf
    for offset in range(len(total)):
        if total[offset] != last_total:  # neighbours often match alike, which saves a log
            last_total = total[offset]
            if last_total == 0:
                log_match = -np.inf
            elif scores.counts_fragments:
                log_match = 0.0
            else:
                log_match = np.log(last_total)
        value[offset] += log_match


@routine
def _edge_values(
    forest: HostForest, scores: Scores, values: Values, edge: int, first: int, last: int, value: Floats, place: Ints
) -> None:
    """The best `value` that the states `first` to `last` of an edge have by way of it; for a word, of all states."""
    value[first:last] = scores.edge[edge]
    if forest.edge_children[0, edge] < 0:
        add_matches(forest, scores, edge, value, place.view(np.float64))  # a word has no use for places
    for side in range(2):
        if forest.edge_children[side, edge] >= 0:
            child_places(forest, edge, side, first, last, place)
            for offset in range(first, last):
                _, substitute, stay = options(forest, scores, values, edge, side, offset, place[np.uint64(offset)])
                value[np.uint64(offset)] += max(substitute, stay)


@subroutine
def _raise_values(forest: HostForest, scores: Scores, values: Values, edge: int, value: Floats) -> bool:
    """Keep each `value` of an edge's states that is the best so far, there and at its site; whether any is."""
    states = values.states[forest.edge_place[edge] :]
    sites = values.sites[forest.item_sites[forest.edge_item[edge]] :]
    gamma = scores.gamma[forest.edge_state[edge] :]
    variant = forest.variant[forest.edge_state[edge] :]
    raised = False
    for offset in range(forest.edge_size[edge]):
        if value[offset] > states[offset]:
            states[offset] = value[offset]
            raised = True
            site = np.uint64(variant[offset])
            if value[offset] + gamma[offset] > sites[site]:
                sites[site] = value[offset] + gamma[offset]
    return raised


@kernel
def _fill(forest: HostForest, scores: Scores, values: Values) -> None:
    value = np.empty(forest.widest)
    place = np.empty(forest.widest, np.int64)
    # A unary edge is passed only if its child has risen since it was last seen. The clock tells which was later.
    clock = 0
    raised_at = np.zeros(len(forest.item_bundles), np.int64)
    seen_at = np.full(len(forest.edge_item), -1)
    for span in range(len(forest.span_items) - 1):
        low = forest.span_items[span]
        high = forest.span_items[span + 1]
        values.states[first_place_of(forest, low) : first_place_of(forest, high)] = -np.inf
        # The first sweep takes the lexical and binary edges, and the others the unary ones until nothing rises.
        # They end, because no cycle gains: the inside pass would have diverged.
        sweep = 0
        began = clock
        while sweep < 2 or began < clock:
            began = clock
            for edge in range(forest.item_edges[low], forest.item_edges[high]):
                if is_unary(forest, edge):
                    is_due = sweep > 0 and raised_at[forest.edge_children[0, edge]] > seen_at[edge]
                else:
                    is_due = sweep == 0
                if is_due:
                    seen_at[edge] = clock
                    _edge_values(forest, scores, values, edge, 0, forest.edge_size[edge], value, place)
                    if _raise_values(forest, scores, values, edge, value):
                        clock += 1
                        raised_at[forest.edge_item[edge]] = clock
            sweep += 1


@subroutine
def starts_best(forest: HostForest, scores: Scores, values: Values, edge: int, offset: int) -> bool:
    """Whether a best derivation of its site starts at one of an edge's states."""
    state = forest.edge_state[edge] + offset
    site = forest.item_sites[forest.edge_item[edge]] + forest.variant[state]
    return values.states[forest.edge_place[edge] + offset] + scores.gamma[state] == values.sites[site]


@kernel
def ties(forest: HostForest, scores: Scores, values: Values, spans: Ints, root: int) -> Bools:
    """Which terms, from the first of the `spans` [K + 1] on, any best derivation of `root` uses. For whole scores."""
    low = spans[0]
    high = spans[-1]
    first_place = first_place_of(forest, low)
    first_term = forest.edge_terms[forest.item_edges[low]]
    used = np.zeros(forest.edge_terms[forest.item_edges[high]] - first_term, np.bool_)
    # Where some best derivation stays in a fragment, by place, and where one substitutes, by site.
    entered = np.zeros(first_place_of(forest, high) - first_place, np.bool_)
    substituted = np.zeros(len(values.sites), np.bool_)
    waiting = np.zeros(high, np.bool_)  # the items at which those have changed
    value = np.empty(forest.widest)
    place = np.empty(forest.widest, np.int64)
    fresh = np.empty(forest.widest, np.int64)  # an edge's states that are reached, and whose terms are not yet used
    substituted[forest.item_sites[root]] = True
    waiting[root] = True
    item = root
    while item >= low:  # widest first, so that only unary chains make an item come up twice
        if not waiting[item]:
            item -= 1
            continue
        waiting[item] = False
        following = item - 1
        for edge in range(forest.item_edges[item], forest.item_edges[item + 1]):
            own = forest.edge_place[edge]
            term = forest.edge_terms[edge] - first_term
            count = 0
            for offset in range(forest.edge_size[edge]):
                site = forest.item_sites[item] + forest.variant[forest.edge_state[edge] + offset]
                starts = substituted[site] and starts_best(forest, scores, values, edge, offset)
                if not used[term + offset] and (starts or entered[own - first_place + offset]):
                    fresh[count] = offset
                    count += 1
            if not count:
                continue
            first = fresh[0]
            last = fresh[count - 1] + 1
            _edge_values(forest, scores, values, edge, first, last, value, place)
            for offset in fresh[:count]:
                used[term + offset] = value[offset] == values.states[own + offset]
            for side in range(2):
                child = forest.edge_children[side, edge]
                if child < 0:
                    break
                child_places(forest, edge, side, first, last, place)
                for offset in fresh[:count]:
                    if used[term + offset]:
                        site, substitute, stay = options(forest, scores, values, edge, side, offset, place[offset])
                        substituted[site] |= substitute >= stay
                        if stay >= substitute and place[offset] >= 0:
                            entered[place[offset] - first_place] = True
                        waiting[child] = True
                        following = max(following, child)
        item = following
    return used


@subroutine
def _best_start(forest: HostForest, scores: Scores, values: Values, item: int, variant: int) -> int:
    """The place of the first state at which a best derivation of a site starts."""
    best = values.sites[forest.item_sites[item] + variant]
    for bundle in range(forest.item_bundles[item], forest.item_bundles[item + 1]):
        state = forest.edge_state[forest.bundle_edges[bundle]]
        place = forest.bundle_states[bundle]
        own = values.states[place : forest.bundle_states[bundle + 1]]
        gamma = scores.gamma[state:]
        for offset in range(len(own)):
            if own[offset] + gamma[offset] == best and forest.variant[state + offset] == variant:
                return place + offset
    return -1


@kernel
def best_derivations(forest: HostForest, scores: Scores, values: Values, roots: Ints) -> Ints:
    """[V, 3] in preorder, for `roots` that have a derivation: which one, an edge, and if a fragment starts there."""
    value = np.empty(forest.widest)
    places = np.empty(forest.widest, np.int64)
    steps = [0][:0]  # an empty list from which numba can tell the type
    for number, root in enumerate(roots):
        stack = [(root, 0, -1)]  # an item, and the variant to substitute or else the place of the state to stay in
        while stack:
            item, variant, place = stack.pop()
            starts = place < 0 and not (variant and forest.interior_variants)
            if place < 0:
                place = _best_start(forest, scores, values, item, variant)
            bundle = forest.item_bundles[item]
            while forest.bundle_states[bundle + 1] <= place:
                bundle += 1
            offset = place - forest.bundle_states[bundle]
            edge = forest.bundle_edges[bundle]
            if forest.edge_children[1, edge] >= 0:  # of equal splits, the first wins
                best = -np.inf
                for other in range(edge, forest.bundle_edges[bundle + 1]):
                    _edge_values(forest, scores, values, other, offset, offset + 1, value, places)
                    if value[offset] > best:
                        edge = other
                        best = value[offset]
            steps.extend((number, edge, 1 if starts else 0))
            for side in range(1, -1, -1):
                child = forest.edge_children[side, edge]
                if child >= 0:
                    child_places(forest, edge, side, offset, offset + 1, places)
                    site, substitute, stay = options(forest, scores, values, edge, side, offset, places[offset])
                    child_place = places[offset] if stay >= substitute else -1
                    stack.append((child, site - forest.item_sites[child], child_place))
    return np.array(steps).reshape(-1, 3)
