"""The most probable derivation where identical fragments are one, with the summed weight of all that match them.

The reduction spreads such a derivation over many of its own, so Viterbi does not find it (Goodman 2001, end of section
1.2.2). This search builds fragments from the bottom up instead, and keeps the partial ones that might still win.
"""

from typing import NamedTuple

import numpy as np

from dopgpu.decoding.derivations.max_inside import add_matches, starts_best
from dopgpu.decoding.derivations.partial_fragments import (
    SUBSTITUTED,
    Rows,
    completed,
    end_row,
    first_rows,
    linked,
    products,
    put,
    room_for,
    same_entries,
    stacked,
    undominated,
)
from dopgpu.decoding.host_forest import (
    HostForest,
    Scores,
    Shorts,
    Values,
    child_places,
    first_place_of,
    is_unary,
    options,
)
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

BYTES_PER_ENTRY = 64  # with the copies that are made of it

_MOST_SWEEPS = 100  # over a span's unary edges, beyond one for each of its items; only a beam could need them


class Shortest(NamedTuple):
    """What holds a search to the derivations with the fewest fragments. Without any `ties` it is free."""

    scores: Scores
    values: Values
    ties: Bools


class Outcome(NamedTuple):
    steps: Ints  # [V, 2] in preorder, an edge and whether a fragment starts there; none if the beam has lost them all
    log_weight: float
    exhaustive: bool
    fits: bool


class _Columns(NamedTuple):
    """An item's rows have a column for each of its states in which some edge goes on, and then one for each variant."""

    first_item: int
    first_place: int
    width: Ints  # [items] the number of such states
    of_place: Shorts  # [states] or -1; the last stands for no state


@subroutine
def _number_columns(forest: HostForest, scores: Scores, columns: _Columns, edge: int, side: int, place: Ints) -> None:
    """Give columns to the states in which an edge goes on at one side."""
    item = forest.edge_children[side, edge] - columns.first_item
    beta = scores.beta[side, forest.edge_state[edge] :]
    child_places(forest, edge, side, 0, forest.edge_size[edge], place)
    count = columns.width[item]
    for offset in range(forest.edge_size[edge]):
        own = np.uint64(place[offset] - columns.first_place)
        if place[offset] >= 0 and beta[offset] > -np.inf and columns.of_place[own] < 0:
            columns.of_place[own] = count
            count += 1
    columns.width[item] = count


@subroutine
def _link_weights(
    forest: HostForest,
    scores: Scores,
    shortest: Shortest,
    columns: _Columns,
    edge: int,
    side: int,
    weight: Floats,
    alpha: Floats,
    beta: Floats,
    source: Ints,
) -> None:
    """The `alpha`, `beta` and `source` that `linked` takes for one side of an edge, whose states have a `weight`."""
    own_alpha = scores.alpha[side, forest.edge_state[edge] :]
    own_beta = scores.beta[side, forest.edge_state[edge] :]
    child_places(forest, edge, side, 0, len(weight), source)
    for offset in range(len(weight)):
        alpha[offset] = own_alpha[offset] + weight[offset]
        beta[offset] = own_beta[offset] + weight[offset]
    if len(shortest.ties):  # only the choices that a shortest derivation makes
        for offset in range(len(weight)):
            if weight[offset] == -np.inf:
                continue
            _, substitute, stay = options(forest, shortest.scores, shortest.values, edge, side, offset, source[offset])
            if substitute < stay:
                alpha[offset] = -np.inf
            elif stay < substitute:
                beta[offset] = -np.inf
    for offset in range(len(weight)):
        source[offset] = columns.of_place[max(source[offset] - columns.first_place, -1)]


@routine
def _rename(names: Ints, lefts: Ints, rights: Ints, edge: int, origins: list[tuple[int, int, int]]) -> None:
    """Give new rows the next `names`. Their old ones tell how they were made of their sides, which `origins` keeps."""
    for row in range(len(names)):
        left = names[row]
        right = -1
        if len(rights):
            left = lefts[names[row] // len(rights)]
            right = rights[names[row] % len(rights)]
        names[row] = 2 * len(origins)
        origins.append((edge, left, right))


@routine
def _word_rows(weight: Floats) -> Rows:
    rows = room_for(1, len(weight))
    used = 0
    for offset in range(len(weight)):
        if weight[offset] > -np.inf:
            used = put(rows, used, offset, weight[offset])
    return first_rows(rows, end_row(rows, 0, used, -1))


class _Chains(NamedTuple):
    """For each item, a linked list of its edges that have had rows, in the order in which they got them.

    Edges are counted from 1 here, and 0 ends a list.
    """

    first: Ints  # [items]
    following: Ints  # [edges + 1]


@subroutine
def _append(chains: _Chains, item: int, index: int) -> None:
    """Add the edge at `index` to its item's list, unless it is there."""
    new = index + 1
    if not chains.first[item]:
        chains.first[item] = new
    link = chains.first[item]
    while link != new:
        if not chains.following[link]:
            chains.following[link] = new
        link = chains.following[link]


@routine
def _rows_of_item(chains: _Chains, item: int, edge_rows: list[Rows]) -> Rows:
    link = chains.first[item]
    parts = [edge_rows[link - 1]]
    while chains.following[link]:
        link = chains.following[link]
        parts.append(edge_rows[link - 1])
    return stacked(parts) if len(parts) > 1 else parts[0]


@routine
def _steps(top: int, origins: list[tuple[int, int, int]]) -> Ints:
    """[V, 2] as in `Outcome`, of the derivation whose `top` row has this name; none for -1."""
    steps = [0][:0]  # an empty list from which numba can tell the type
    stack = [top]
    while stack:
        name = stack.pop()
        if name >= 0:
            edge, left, right = origins[name // 2]
            steps.append(edge)
            steps.append(name & SUBSTITUTED)
            stack.append(right)
            stack.append(left)
    return np.array(steps).reshape(-1, 2)


@kernel
def search(
    forest: HostForest, scores: Scores, shortest: Shortest, spans: Ints, root: int, beam: int, most_entries: int
) -> tuple[Ints, float, bool, bool]:
    """The `Outcome` for one sentence, whose `spans` [K + 1] start at these items.

    A row is named by twice its number, so that `SUBSTITUTED` can be added.
    """
    # Items, edges, sites and places are counted from the sentence's first.
    first_item = spans[0]
    first_edge = forest.item_edges[first_item]
    first_site = forest.item_sites[first_item]
    first_place = first_place_of(forest, first_item)
    item_count = spans[-1] - first_item
    edge_count = forest.item_edges[spans[-1]] - first_edge
    place_count = first_place_of(forest, spans[-1]) - first_place
    sites = forest.item_sites[first_item:]
    terms = forest.edge_terms[first_edge:]

    best = np.full(sites[item_count] - first_site, -np.inf)  # the log weight of each site's best derivation
    best_name = np.empty(len(best), np.int64)  # of its top row
    origins = [(0, 0, 0)][:0]  # of each row: its edge, and the names of its children's rows or -1
    empty = room_for(0, 0)
    edge_rows = [empty] * edge_count
    item_rows = [empty] * item_count
    is_changed = np.zeros(item_count, np.bool_)  # since its `item_rows` were gathered
    chains = _Chains(np.zeros(item_count, np.int64), np.zeros(edge_count + 1, np.int64))
    entries = 0
    exhaustive = True

    # Room for one edge's states.
    weights = np.empty(forest.widest)
    alpha = np.empty(forest.widest)
    beta = np.empty(forest.widest)
    source = np.empty(forest.widest, np.int64)

    of_place = np.full(place_count + 1, -1, np.int32)
    columns = _Columns(first_item, first_place, np.zeros(item_count, np.int64), of_place)
    wanted = np.zeros(edge_count, np.bool_)  # whether the search may use the edge
    for index in range(edge_count):
        own_ties = shortest.ties[terms[index] - terms[0] : terms[index + 1] - terms[0]]
        wanted[index] = not len(shortest.ties) or own_ties.any()
        for side in range(2):
            if wanted[index] and forest.edge_children[side, first_edge + index] >= 0:
                _number_columns(forest, scores, columns, first_edge + index, side, source)
    stale = wanted.copy()  # whether its rows are yet to be made from what its children have now

    for span in range(len(spans) - 1):
        low = forest.item_edges[spans[span]]
        high = forest.item_edges[spans[span + 1]]
        # The first sweep takes the lexical and binary edges, and the others the unary ones until none is stale.
        for sweep in range(1 + spans[span + 1] - spans[span] + _MOST_SWEEPS):
            for edge in range(low, high):
                index = edge - first_edge
                item = forest.edge_item[edge] - first_item
                state = forest.edge_state[edge]
                if not stale[index] or (sweep == 0 and is_unary(forest, edge)):
                    continue
                stale[index] = False
                size = forest.edge_size[edge]
                weight = weights[:size]
                tied = shortest.ties[terms[index] - terms[0] :][:size]
                weight[:] = scores.edge[edge]
                # Every path of the reduction through a shortest derivation is shortest, so no weight of one is lost.
                for offset in range(len(tied)):
                    weight[offset] = weight[offset] if tied[offset] else -np.inf

                # The rows of each side. The first carries the edge's weight, and the second needs only its states.
                left = empty
                rows = empty
                if forest.edge_children[0, edge] < 0:
                    add_matches(forest, scores, edge, weight, alpha)
                    rows = _word_rows(weight)
                for side in range(2):
                    child = forest.edge_children[side, edge] - first_item
                    if child < 0:
                        break
                    if is_changed[child]:
                        item_rows[child] = _rows_of_item(chains, child, edge_rows)
                        is_changed[child] = False
                    if side:
                        left = rows
                        weight[:] = -np.inf
                        for column in left.column:
                            weight[column] = 0.0
                    _link_weights(forest, scores, shortest, columns, edge, side, weight, alpha, beta, source)
                    own = slice(sites[child] - first_site, sites[child + 1] - first_site)
                    below = item_rows[child]
                    width = columns.width[child]
                    variant = forest.child_variant[side, state:]
                    rows = linked(below, source[:size], width, beta, variant, alpha, best[own], best_name[own])
                    if len(rows.name) > 1:
                        rows, whole = undominated(rows, size, beam)
                        exhaustive &= whole
                right = empty
                if forest.edge_children[1, edge] >= 0:
                    right = rows
                    rows, fits = products(left, right, size, most_entries - entries)
                    if not fits:
                        return np.empty((0, 2), np.int64), -np.inf, False, False
                _rename(rows.name, left.name, right.name, edge, origins)

                # Each row may end a fragment here, or be continued from above.
                gamma = scores.gamma[state:]
                variant = forest.variant[state:]
                if len(tied):
                    for column in rows.column:
                        starts = starts_best(forest, shortest.scores, shortest.values, edge, column)
                        weight[column] = gamma[column] if starts else -np.inf
                    gamma = weight
                own = slice(sites[item] - first_site, sites[item + 1] - first_site)
                slot = of_place[forest.edge_place[edge] - first_place :]
                interior = columns.width[item] if forest.interior_variants else -1
                rows, changed = completed(rows, gamma, variant, slot, interior, best[own], best_name[own])
                if not same_entries(rows, edge_rows[index]):
                    entries += len(rows.value) - len(edge_rows[index].value)
                    edge_rows[index] = rows
                    is_changed[item] = True
                    changed = True
                    _append(chains, item, index)
                if changed and sweep > 0:
                    for other in range(low, high):
                        if forest.edge_children[0, other] == first_item + item:
                            stale[other - first_edge] = wanted[other - first_edge]
            if not stale[low - first_edge : high - first_edge].any():
                break
        else:
            exhaustive = False

    site = forest.item_sites[root] - first_site
    top = best_name[site] + SUBSTITUTED if best[site] > -np.inf else -1
    return _steps(top, origins), best[site], exhaustive, True
