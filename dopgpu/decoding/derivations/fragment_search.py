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
    linked,
    masses,
    no_rows,
    products,
    same_entries,
    stacked,
    undominated,
)
from dopgpu.decoding.host_forest import HostForest, Scores, Values, child_places, is_unary, on_host, options
from dopgpu.grammar.grammar import Grammar
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, routine

BYTES_PER_ENTRY = 64  # with the copies that are made of it

_MOST_SWEEPS = 100  # over a span's unary edges, beyond one for each of its items; only a beam could need them


def continued_states(grammar: Grammar) -> Bools:
    """[N] whether any fragment goes on into each state."""
    continued = np.zeros(grammar.state_count, bool)
    continued[on_host(grammar.child[grammar.log_beta > -np.inf])] = True
    return continued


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


class _Best(NamedTuple):
    """[site_count] the value of the best derivation so far, and the name of its top row."""

    value: Floats
    name: Ints


@routine
def _side(
    forest: HostForest,
    scores: Scores,
    shortest: Shortest,
    best: _Best,
    below: Rows,
    edge: int,
    side: int,
    weight: Floats,
    beam: int,
) -> tuple[Rows, bool]:
    """What is worth having as one child of `edge`, as rows over the edge's states, and whether that is all."""
    child, state, size = forest.edge_children[side, edge], forest.edge_state[edge], len(weight)
    first_place = forest.node_states[forest.item_nodes[child]]
    alpha, beta, source = np.empty(size), np.empty(size), np.empty(size, np.int64)
    child_places(forest, edge, side, 0, size, source)
    for offset in range(size):
        alpha[offset] = scores.alpha[side, state + offset] + weight[offset]
        beta[offset] = scores.beta[side, state + offset] + weight[offset]
        if len(shortest.ties) and weight[offset] > -np.inf:
            _, substitute, stay = options(forest, shortest.scores, shortest.values, edge, side, offset, source[offset])
            if substitute < stay:
                alpha[offset] = -np.inf
            elif stay < substitute:
                beta[offset] = -np.inf
        source[offset] -= first_place
    columns = forest.node_states[forest.item_nodes[child + 1]] - first_place
    low, high, variant = forest.item_sites[child], forest.item_sites[child + 1], forest.child_variant[side, state:]
    rows = linked(below, source, columns, beta, variant, alpha, best.value[low:high], best.name[low:high])
    if len(rows.name) < 2:
        return rows, True
    # Substitutions are not what a beam is to save, and a latent grammar has one for each variant.
    for name in rows.name:
        beam += name & SUBSTITUTED
    return undominated(rows, size, np.argsort(-masses(rows), kind="mergesort"), beam)


@routine
def _word_rows(forest: HostForest, scores: Scores, edge: int, weight: Floats) -> Rows:
    add_matches(forest, scores, edge, weight)
    first, column, value = np.zeros(2, np.int64), np.empty(len(weight), np.int64), np.empty(len(weight))
    for offset in range(len(weight)):
        if weight[offset] > -np.inf:
            column[first[1]], value[first[1]] = offset, weight[offset]
            first[1] += 1
    return Rows(first, column[: first[1]], value[: first[1]], np.zeros(1, np.int64))


@routine
def _rename(names: Ints, sides: list[Rows], edge: int, origins: list[tuple[int, int, int]]) -> None:
    """Give new rows the next `names`. Their old ones tell how they were made of `sides`, which `origins` keeps."""
    for row in range(len(names)):
        left, right = names[row] if len(sides) else -1, -1
        if len(sides) == 2:
            lefts, rights = sides[0].name, sides[1].name
            left, right = lefts[names[row] // len(rights)], rights[names[row] % len(rights)]
        names[row] = 2 * len(origins)
        origins.append((edge, left, right))


@routine
def _started(
    forest: HostForest, scores: Scores, shortest: Shortest, continued: Bools, best: _Best, rows: Rows, edge: int
) -> tuple[Rows, bool]:
    """`completed`, which moves the rows of `edge` to the columns of its item: its states, then its variants."""
    item, state, size = forest.edge_item[edge], forest.edge_state[edge], forest.edge_size[edge]
    first_place = forest.node_states[forest.item_nodes[item]]
    gamma, slot = np.empty(size), np.empty(size, np.int64)
    for offset in rows.column if len(rows.column) < size else np.arange(size):
        starts = not len(shortest.ties) or starts_best(forest, shortest.scores, shortest.values, edge, offset)
        gamma[offset] = scores.gamma[state + offset] if starts else -np.inf
        slot[offset] = forest.edge_place[edge] + offset - first_place if continued[state + offset] else -1
    interior = forest.node_states[forest.item_nodes[item + 1]] - first_place if forest.interior_variants else -1
    low, high = forest.item_sites[item], forest.item_sites[item + 1]
    return completed(rows, gamma, forest.variant[state:], slot, interior, best.value[low:high], best.name[low:high])


@kernel
def search(
    forest: HostForest,
    scores: Scores,
    shortest: Shortest,
    continued: Bools,
    spans: Ints,
    root: int,
    beam: int,
    most_entries: int,
) -> Outcome:
    """The search over one sentence, whose `spans` [K + 1] start at these items.

    A row is named by twice its number, so that `SUBSTITUTED` can be added.
    """
    first_item, first_edge = spans[0], forest.item_edges[spans[0]]
    best = _Best(np.full(forest.item_sites[-1], -np.inf), np.zeros(forest.item_sites[-1], np.int64))
    empty = no_rows()
    edge_rows = [empty for _ in range(forest.item_edges[spans[-1]] - first_edge)]
    item_rows = [empty for _ in range(spans[-1] - first_item)]
    item_parts = [[0][:0] for _ in item_rows]  # the edges that have had rows, in the order in which they got them
    is_stacked, stale = np.ones(len(item_rows), np.bool_), np.ones(len(edge_rows), np.bool_)
    origins = [(0, 0, 0)][:0]  # of each row: its edge, and the names of its children's rows or -1
    entries, exhaustive = 0, True
    if len(shortest.ties):
        bounds = forest.edge_terms[first_edge:] - forest.edge_terms[first_edge]
        for index in range(len(stale)):
            stale[index] = shortest.ties[bounds[index] : bounds[index + 1]].any()
    wanted = stale.copy()

    for span in range(len(spans) - 1):
        low, high = forest.item_edges[spans[span]], forest.item_edges[spans[span + 1]]
        for sweep in range(1 + spans[span + 1] - spans[span] + _MOST_SWEEPS):
            for edge in range(low, high):
                if not stale[edge - first_edge] or (sweep == 0 and is_unary(forest, edge)):
                    continue
                stale[edge - first_edge], item, size = False, forest.edge_item[edge], forest.edge_size[edge]
                weight, term = np.full(size, scores.edge[edge]), forest.edge_terms[edge] - forest.edge_terms[first_edge]
                # Every path of the reduction through a shortest derivation is shortest, so no weight of one is lost.
                for offset in range(size if len(shortest.ties) else 0):
                    if not shortest.ties[term + offset]:
                        weight[offset] = -np.inf

                sides = [empty][:0]
                for side in range(2):
                    child = forest.edge_children[side, edge] - first_item
                    if child < 0:
                        break
                    if not is_stacked[child]:
                        item_rows[child] = stacked([edge_rows[part] for part in item_parts[child]])
                        is_stacked[child] = True
                    if side:
                        weight[:] = -np.inf
                        for column in sides[0].column:
                            weight[column] = 0.0
                    rows, whole = _side(forest, scores, shortest, best, item_rows[child], edge, side, weight, beam)
                    sides.append(rows)
                    exhaustive &= whole
                if len(sides) == 2:
                    rows, fits = products(sides[0], sides[1], size, most_entries - entries)
                    if not fits:
                        return Outcome(np.empty((0, 2), np.int64), -np.inf, False, False)
                else:
                    rows = sides[0] if len(sides) else _word_rows(forest, scores, edge, weight)
                _rename(rows.name, sides, edge, origins)

                rows, changed = _started(forest, scores, shortest, continued, best, rows, edge)
                if not same_entries(rows, edge_rows[edge - first_edge]):
                    entries += len(rows.value) - len(edge_rows[edge - first_edge].value)
                    edge_rows[edge - first_edge], is_stacked[item - first_item], changed = rows, False, True
                    if edge - first_edge not in item_parts[item - first_item]:
                        item_parts[item - first_item].append(edge - first_edge)
                for other in range(low, high if changed and sweep else low):
                    if forest.edge_children[0, other] == item:
                        stale[other - first_edge] = wanted[other - first_edge]
            if not stale[low - first_edge : high - first_edge].any():
                break
        else:
            exhaustive = False

    site, steps = forest.item_sites[root], [0][:0]
    stack = [best.name[site] + SUBSTITUTED if best.value[site] > -np.inf else -1]
    while stack:
        name = stack.pop()
        if name >= 0:
            edge, left, right = origins[name // 2]
            steps.extend((edge, name & SUBSTITUTED))
            stack.extend((right, left))
    return Outcome(np.array(steps).reshape(-1, 2), best.value[site], exhaustive, True)
