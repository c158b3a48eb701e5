"""Double-DOP (Sangati and Zuidema 2011): the largest fragments that two trees have in common, and all of depth 1.

Two nodes with the same production have one largest common fragment, which goes on wherever their children's
productions agree. It is kept unless it is part of a larger one, as it is if the nodes stand in the same place of the
same production. A fragment's weight is its relative frequency in the whole treebank.

Comparing all pairs of nodes would take quadratic time, and find most fragments many times. So the search grows
fragments instead, breadth first. Each open node becomes a substitution site, or takes a production, and the subtrees
that still match are carried along. A branch is followed only if two of them differ at all of its sites. It then leads
to their common fragment, so no branch is a dead end, and the subtrees that are left give the frequency.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dopgpu.grammar.estimation.subtrees import Subtrees, row_numbers
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.progress import with_progress

# Of a subtree's occurrences, two at most are kept for each tree and for each place. A node shares its tree or its place
# with at most four of those, so five tell whether any occurrence differs from it in both.
_WITNESSES = 5


class _Treebank(NamedTuple):
    """N distinct subtrees. A *place* is a position among the children of a production, or the root of one tree."""

    production: Ints  # [N]
    child: Ints  # [N, 2] or -1
    occurrences: Floats  # [N]
    witness_tree: Ints  # [N, _WITNESSES] the trees of some occurrences; -1 where there are fewer
    witness_place: Ints  # [N, _WITNESSES] and their places
    only_place: Ints  # [N] the place of all occurrences; if they have several, a number that no other subtree has


class _Matches(NamedTuple):
    """How the M subtrees of one production, its *members*, match the fragment that is being grown.

    The fragment's nodes are numbered breadth first. `nodes[member + node]` is the member's subtree at that node: a
    member is named by where its nodes start, and has room for as many as it has itself.
    """

    members: Ints  # [M] those that match a branch of the search are next to each other
    nodes: Ints
    sites: Ints  # the nodes that are substitution sites


def _productions(subtrees: Subtrees) -> Ints:
    """[N] a number for each subtree's top level, which reaches through glue."""
    numbers: dict[tuple[int, ...], int] = {}
    glue = subtrees.glue.tolist()
    found = [-1] * len(subtrees.symbol)
    for subtree, (symbol, word, left_symbol, right_symbol, left, right) in enumerate(subtrees.rows()):
        left_glue = found[left] if glue[left_symbol] else -1
        right_glue = found[right] if glue[right_symbol] else -1
        key = (symbol, word, left_symbol, right_symbol, left_glue, right_glue)
        found[subtree] = numbers.setdefault(key, len(numbers))
    return np.array(found)


@subroutine
def _offer_witness(trees: Ints, places: Ints, tree: int, place: int) -> None:
    same_tree = 0
    same_place = 0
    for witness in range(_WITNESSES):
        if trees[witness] < 0:
            trees[witness] = tree
            places[witness] = place
            return
        same_tree += trees[witness] == tree
        same_place += places[witness] == place
        if same_tree == 2 or same_place == 2 or (trees[witness] == tree and places[witness] == place):
            return


@kernel
def _find_witnesses(roots: Ints, production: Ints, child: Ints, is_glue: Bools, trees: Ints, places: Ints) -> None:
    """Fill `trees` and `places` [N, _WITNESSES], by a walk over every node of the treebank."""
    numbers = {(-1, -1): 0}  # of places, by what is above and the side; a first entry tells numba the type
    for tree, root in enumerate(roots):
        stack = [(root, -2 - tree)]  # each root has a place of its own
        while stack:
            subtree, place = stack.pop()
            _offer_witness(trees[subtree], places[subtree], tree, place)
            for side in range(2):
                if child[subtree, side] >= 0:
                    path = (place, 2 + side) if is_glue[subtree] else (production[subtree], side)
                    if path not in numbers:
                        numbers[path] = len(numbers)
                    stack.append((child[subtree, side], numbers[path]))


def _treebank(subtrees: Subtrees) -> _Treebank:
    production = _productions(subtrees)
    child = np.ascontiguousarray(subtrees.child.T)
    trees = np.full((len(production), _WITNESSES), -1)
    places = np.full((len(production), _WITNESSES), -1)
    _find_witnesses(subtrees.roots, production, child, subtrees.glue[subtrees.symbol], trees, places)
    has_one_place = ((places == places[:, :1]) | (trees < 0)).all(1)
    only_place = np.where(has_one_place, places[:, 0], places.max() + 1 + np.arange(len(production)))
    return _Treebank(production, child, subtrees.count, trees, places, only_place)


@subroutine
def _are_apart(bank: _Treebank, first: int, second: int) -> bool:
    """Whether the subtrees occur in different trees at different places."""
    for i in range(_WITNESSES):
        for j in range(_WITNESSES):
            if bank.witness_tree[first, i] < 0 or bank.witness_tree[second, j] < 0:
                break
            other_tree = bank.witness_tree[first, i] != bank.witness_tree[second, j]
            if other_tree and bank.witness_place[first, i] != bank.witness_place[second, j]:
                return True
    return False


@subroutine
def _partner(bank: _Treebank, matches: _Matches, members: Ints, sites: Ints, member: int) -> int:
    """One of `members` that is apart from `member` and differs from it at all `sites`, or -1."""
    nodes = matches.nodes
    for other in members:
        differs = True
        for site in sites:
            if bank.production[nodes[member + site]] == bank.production[nodes[other + site]]:
                differs = False
                break
        if differs and _are_apart(bank, nodes[member], nodes[other]):
            return other
    return -1


@subroutine
def _mark(bank: _Treebank, matches: _Matches, member: int, node: int) -> int:
    """What two partners cannot share: the production at a site, and at the root, node 0, their only place."""
    subtree = matches.nodes[member + node]
    return bank.production[subtree] if node else bank.only_place[subtree]


@subroutine
def _find_partners(bank: _Treebank, matches: _Matches, members: Ints, sites: Ints) -> tuple[int, int]:
    """Two `members` that are partners; the second is -1 if there are none."""
    pivot = members[0]
    partner = _partner(bank, matches, members, sites, pivot)
    if partner >= 0:
        return pivot, partner
    # One of two partners differs from the pivot at any given node. Take the node at which the fewest do.
    best_node = 0
    most_alike = -1
    for index in range(-1, len(sites)):
        node = sites[index] if index >= 0 else 0
        alike = 0
        for member in members:
            alike += _mark(bank, matches, member, node) == _mark(bank, matches, pivot, node)
        if alike > most_alike:
            most_alike = alike
            best_node = node
    for member in members:
        if _mark(bank, matches, member, best_node) != _mark(bank, matches, pivot, best_node):
            partner = _partner(bank, matches, members, sites, member)
            if partner >= 0:
                return member, partner
    return pivot, -1


@subroutine
def _group(bank: _Treebank, matches: _Matches, members: Ints, node: int, tally: Ints, copy: Ints, ends: Ints) -> int:
    """Sort `members` by their production at `node`, and write where each group ends; the number of groups.

    This is a counting sort. `tally` [productions] is 0 before and after, and `copy` is room for the members.
    """
    groups = 0
    for index, member in enumerate(members):
        copy[index] = member
        production = bank.production[matches.nodes[member + node]]
        ends[groups] = production
        groups += tally[production] == 0
        tally[production] += 1
    start = 0
    for production in ends[:groups]:
        size = tally[production]
        tally[production] = start
        start += size
    for member in copy[: len(members)]:
        production = bank.production[matches.nodes[member + node]]
        members[tally[production]] = member
        tally[production] += 1
    for group in range(groups):
        production = ends[group]
        ends[group] = tally[production]
        tally[production] = 0
    return groups


@kernel
def _largest_fragments(bank: _Treebank, matches: _Matches, tally: Ints) -> tuple[Ints, Floats]:
    """For each fragment to keep, two subtrees [F, 2] whose common fragment it is, and its frequency [F]."""
    nodes = matches.nodes
    copy = np.empty(len(matches.members), np.int64)
    ends = np.empty(len(matches.members) + 1, np.int64)
    pairs = [(0, 0)]  # a first entry tells numba the type
    frequencies = [0.0]
    # A branch: its range of members, the node that it decides and whether that is a site, and the counts before it.
    branches = [(0, len(matches.members), 0, False, 1, 0)]
    while branches:
        low, high, node, is_site, node_count, site_count = branches.pop()
        members = matches.members[low:high]
        if is_site:
            matches.sites[site_count] = node
            site_count += 1
        first, second = _find_partners(bank, matches, members, matches.sites[:site_count])
        if second < 0:
            continue
        for side in range(2):
            if not is_site and bank.child[nodes[first + node], side] >= 0:
                for member in members:
                    nodes[member + node_count] = bank.child[nodes[member + node], side]
                node_count += 1
        node += 1
        if node == node_count:
            frequency = 0.0
            for member in members:
                frequency += bank.occurrences[nodes[member]]
            pairs.append((nodes[first], nodes[second]))
            frequencies.append(frequency)
            continue
        groups = _group(bank, matches, members, node, tally, copy, ends)
        if groups > 1:  # taken after the groups, as it reorders the members of them all
            branches.append((low, high, node, True, node_count, site_count))
        start = low
        for end in ends[:groups]:
            branches.append((start, low + end, node, False, node_count, site_count))
            start = low + end
    return np.array(pairs)[1:], np.array(frequencies)[1:]


@kernel
def _common_parts(bank: _Treebank, pairs: Ints, rule: Ints, known: Ints) -> tuple[Ints, Ints]:
    """Number the common fragments of `pairs` [F, 2] and all their parts, after the `known` ones [K, 3].

    A part is a `rule` and its two parts, or -1. The result is all parts [P, 3], and which each fragment is [F].
    """
    parts = [(known[part, 0], known[part, 1], known[part, 2]) for part in range(len(known))]
    numbers = {key: part for part, key in enumerate(parts)}
    fragments = np.empty(len(pairs), np.int64)
    for index in range(len(pairs)):
        nodes = [(pairs[index, 0], pairs[index, 1])]  # breadth first, in both subtrees
        node = 0
        while node < len(nodes):
            first, second = nodes[node]
            for side in range(2):
                if bank.production[first] == bank.production[second] and bank.child[first, side] >= 0:
                    nodes.append((bank.child[first, side], bank.child[second, side]))
            node += 1
        # Going backwards, each node finds its children at the end of those that no parent has taken yet.
        part_of = np.full(len(nodes), -1)
        untaken = len(nodes)
        for node in range(len(nodes) - 1, -1, -1):
            first, second = nodes[node]
            if bank.production[first] == bank.production[second]:
                is_binary = bank.child[first, 1] >= 0
                untaken -= 1 + is_binary if bank.child[first, 0] >= 0 else 0
                left = part_of[untaken] if bank.child[first, 0] >= 0 else -1
                right = part_of[untaken + 1] if is_binary else -1
                key = (rule[first], left, right)
                if key not in numbers:
                    numbers[key] = len(parts)
                    parts.append(key)
                part_of[node] = numbers[key]
        fragments[index] = part_of[0]
    return np.array(parts), fragments


def _search(subtrees: Subtrees, bank: _Treebank) -> tuple[Ints, Floats]:
    """What `_largest_fragments` finds for all productions that can be the top of a deeper fragment."""
    node_count = np.zeros(len(bank.production) + 1, np.int64)  # the last answers for -1
    for group in subtrees.by_height():
        node_count[group] = 1 + node_count[bank.child[group]].sum(1)
    is_phrase = (bank.child[:, 0] >= 0) & ~subtrees.glue[subtrees.symbol]
    recurs = np.bincount(bank.production, bank.occurrences)[bank.production] > 1
    order = np.flatnonzero(is_phrase & recurs)
    order = order[np.argsort(bank.production[order], kind="stable")]
    productions = np.split(order, np.flatnonzero(np.diff(bank.production[order])) + 1) if len(order) else []

    tally = np.zeros(len(bank.production), np.int64)
    pairs = [np.zeros((0, 2), np.int64)]
    frequencies = [np.zeros(0)]
    for roots in with_progress(productions, "finding fragments", "rules"):
        sizes = node_count[roots]
        members = sizes.cumsum() - sizes
        nodes = np.empty(sizes.sum(), np.int64)
        nodes[members] = roots
        found, frequency = _largest_fragments(bank, _Matches(members, nodes, np.empty(sizes.max(), np.int64)), tally)
        pairs.append(found)
        frequencies.append(frequency)
    return np.concatenate(pairs), np.concatenate(frequencies)


def recurring(subtrees: Subtrees) -> Subtrees:
    """The fragments and their parts, with their `frequency`. Only those of depth 1 have a `count`."""
    bank = _treebank(subtrees)
    pairs, pair_frequency = _search(subtrees, bank)

    levels = subtrees.cut_at(1)
    level_count = len(levels.symbol)
    tops = np.hstack([np.vstack([each.symbol, each.word, each.child_symbol]) for each in (levels, subtrees)])
    _, first_use, rule = np.unique(row_numbers(*tops), return_index=True, return_inverse=True)
    known = np.column_stack([rule[:level_count], *levels.child])
    parts, fragments = _common_parts(bank, pairs, rule[level_count:], np.ascontiguousarray(known))
    part_rule, *children = parts.T
    symbol, word, *child_symbols = tops[:, first_use[part_rule]]

    added = (0, len(parts) - level_count)
    frequency = np.pad(levels.count * ~levels.glue[levels.symbol], added)
    frequency[fragments] = pair_frequency
    return replace(
        levels,
        symbol=symbol,
        word=word,
        child_symbol=np.stack(child_symbols),
        child=np.stack(children),
        count=np.pad(levels.count, added),
        initial_count=np.pad(levels.initial_count, added),
        frequency=frequency,
    )
