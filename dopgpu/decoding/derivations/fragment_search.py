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
from dopgpu.decoding.host_forest import HostForest, Scores, Shorts, Values, child_places, is_unary, options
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
            count = count + 1
    columns.width[item] = count


@subroutine
def _ways(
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
    for offset in range(len(weight) if len(shortest.ties) else 0):
        if weight[offset] > -np.inf:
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


@kernel
def search(
    forest: HostForest, scores: Scores, shortest: Shortest, spans: Ints, root: int, beam: int, most_entries: int
) -> tuple[Ints, float, bool, bool]:
    """The `Outcome` for one sentence, whose `spans` [K + 1] start at these items.

    A row is named by twice its number, so that `SUBSTITUTED` can be added.
    """
    first_item = spans[0]
    first_edge = forest.item_edges[spans[0]]
    first_site = forest.item_sites[spans[0]]
    item_count = spans[-1] - first_item
    edge_count = forest.item_edges[spans[-1]] - first_edge
    first_place = forest.bundle_states[forest.item_bundles[first_item]]
    sites = forest.item_sites[first_item:]
    best = np.empty(sites[item_count] - first_site)
    best_name = np.empty(len(best), np.int64)  # of the top row of each site's best derivation
    of_place = np.empty(forest.bundle_states[forest.item_bundles[spans[-1]]] - first_place + 1, np.int32)
    columns = _Columns(first_item, first_place, np.zeros(item_count, np.int64), of_place)
    best[:] = -np.inf
    of_place[:] = -1
    empty = room_for(0, 0)
    edge_rows = [empty] * edge_count
    item_rows = [empty] * item_count
    # Each item has a chain of the edges that have had rows, in the order in which they got them, counted from 1.
    first_part = np.zeros(item_count, np.int64)
    next_part = np.zeros(edge_count + 1, np.int64)
    wanted = np.zeros(edge_count, np.bool_)
    stale = np.zeros(edge_count, np.bool_)
    is_changed = np.zeros(item_count, np.bool_)
    origins = [(0, 0, 0)][:0]  # of each row: its edge, and the names of its children's rows or -1
    weights = np.empty(forest.widest)
    alpha = np.empty(forest.widest)
    beta = np.empty(forest.widest)
    source = np.empty(forest.widest, np.int64)
    terms = forest.edge_terms[first_edge:]
    entries = 0
    exhaustive = True
    for index in range(edge_count):
        is_tied = not len(shortest.ties) or shortest.ties[terms[index] - terms[0] : terms[index + 1] - terms[0]].any()
        wanted[index] = stale[index] = is_tied
        for side in range(2 if is_tied else 0):
            if forest.edge_children[side, first_edge + index] >= 0:
                _number_columns(forest, scores, columns, first_edge + index, side, source)

    for span in range(len(spans) - 1):
        low = forest.item_edges[spans[span]]
        high = forest.item_edges[spans[span + 1]]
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

                left = rows = empty
                if forest.edge_children[0, edge] < 0:
                    add_matches(forest, scores, edge, weight, alpha)
                    rows = _word_rows(weight)
                for side in range(2):
                    child = forest.edge_children[side, edge] - first_item
                    if child < 0:
                        break
                    if is_changed[child]:
                        parts = [empty][:0]
                        part = first_part[child]
                        while part:
                            parts.append(edge_rows[part - 1])
                            part = next_part[part]
                        item_rows[child] = stacked(parts) if len(parts) > 1 else parts[0]
                        is_changed[child] = False
                    if side:
                        left = rows
                        weight[:] = -np.inf
                        for column in left.column:
                            weight[column] = 0.0
                    _ways(forest, scores, shortest, columns, edge, side, weight, alpha, beta, source)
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
                    # Append the edge to its item's chain, unless it is there.
                    part = first_part[item] = first_part[item] or index + 1
                    while part != index + 1:
                        next_part[part] = next_part[part] or index + 1
                        part = next_part[part]
                for other in range(low, high if changed and sweep else low):
                    if forest.edge_children[0, other] == first_item + item:
                        stale[other - first_edge] = wanted[other - first_edge]
            if not stale[low - first_edge : high - first_edge].any():
                break
        else:
            exhaustive = False

    site = forest.item_sites[root] - first_site
    names = [0][:0]
    stack = [best_name[site] + SUBSTITUTED if best[site] > -np.inf else -1]
    while stack:
        name = stack.pop()
        if name >= 0:
            names.append(name)
            stack.append(origins[name // 2][2])
            stack.append(origins[name // 2][1])
    steps = np.empty((len(names), 2), np.int64)
    for index, name in enumerate(names):
        steps[index, 0] = origins[name // 2][0]
        steps[index, 1] = name & SUBSTITUTED
    return steps, best[site], exhaustive, True
