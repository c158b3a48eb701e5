"""Double-DOP (Sangati and Zuidema 2011): the largest fragments that two trees have in common, and all of depth 1.

Two nodes with the same production have one largest common fragment, which goes on wherever their children's
productions agree. It is kept unless it is part of a larger one, as it is if the nodes stand in the same place of the
same production. A fragment's weight is its relative frequency in the whole treebank.
"""

from dataclasses import replace

import numpy as np

from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel

# Of a subtree's occurrences, two at most are kept for each tree and for each place. A node shares its tree or its place
# with at most four of those, so five tell whether any occurrence differs from it in both.
_WITNESSES = 5
_MULTIPLIER = np.uint64(0x1E3779B97F4A7C15)  # the compiler may assume that a signed product does not overflow


def _productions(subtrees: Subtrees) -> Ints:
    """[N] a number for each subtree's top level, which reaches through glue."""
    numbers: dict[tuple[int, ...], int] = {}
    glue = subtrees.glue.tolist()
    found = [-1] * len(subtrees.symbol)
    rows = np.vstack([subtrees.symbol, subtrees.word, subtrees.child_symbol, subtrees.child]).T.tolist()
    for subtree, (*top, left, right) in enumerate(rows):
        key = (*top, found[left] if glue[top[2]] else -1, found[right] if glue[top[3]] else -1)
        found[subtree] = numbers.setdefault(key, len(numbers))
    return np.array(found)


def _witnesses(subtrees: Subtrees, production: Ints) -> Ints:
    """[N, _WITNESSES, 2] the tree and the place of some occurrences of each subtree; -1 where there are fewer."""
    children = subtrees.child.T.tolist()
    productions = production.tolist()
    is_glue = subtrees.glue[subtrees.symbol].tolist()
    places: dict[tuple[int, ...], int] = {}
    kept: list[list[tuple[int, int]]] = [[] for _ in children]
    for tree, root in enumerate(subtrees.roots.tolist()):
        stack: list[tuple[int, tuple[int, ...]]] = [(root, (-1, tree))]
        while stack:
            subtree, path = stack.pop()
            place = places.setdefault(path, len(places))
            own = kept[subtree]
            if len(own) < _WITNESSES and (tree, place) not in own:
                alike = max(sum(t == tree for t, _ in own), sum(p == place for _, p in own))
                own += [(tree, place)] * (alike < 2)
            above = (-2, place) if is_glue[subtree] else (productions[subtree],)
            stack += [(child, (*above, side)) for side, child in enumerate(children[subtree]) if child >= 0]
    return np.array([own + [(-1, -1)] * (_WITNESSES - len(own)) for own in kept])


@kernel
def _largest_pairs(members: Ints, production: Ints, child: Ints, witnesses: Ints) -> Ints:
    """[F, 2] for each fragment to keep, two of `members`, the subtrees of one production, that have it in common."""
    stack = np.empty((len(child), 2), np.int64)
    seen = {0}
    pairs = [(0, 0)]
    for index, first in enumerate(members):
        for second in members[index:]:
            apart = False
            for i in range(_WITNESSES**2):
                one = witnesses[first, i // _WITNESSES]
                other = witnesses[second, i % _WITNESSES]
                apart = min(one[0], other[0]) >= 0 and one[0] != other[0] and one[1] != other[1]
                if apart:
                    break
            key, size = 1, int(apart)  # a hash of the fragment's productions and sites, in the order of the walk
            stack[0, 0] = first
            stack[0, 1] = second
            while size:
                size -= 1
                a = stack[size, 0]
                b = stack[size, 1]
                agree = production[a] == production[b]
                step = np.uint64(production[a] + 1 if agree else 0)
                key = int(np.int64(np.uint64(key ^ (key >> 29)) * _MULTIPLIER + step))
                for side in range(2):
                    if agree and child[a, side] >= 0:
                        stack[size, 0] = child[a, side]
                        stack[size, 1] = child[b, side]
                        size += 1
            if apart and key not in seen:
                seen.add(key)
                pairs.append((first, second))
    return np.array(pairs)[1:]


@kernel
def _frequencies(pairs: Ints, members: Ints, production: Ints, child: Ints, count: Floats) -> Floats:
    """[F] how often the common fragment of each pair occurs."""
    stack = np.empty((len(child), 3), np.int64)
    found = np.zeros(len(pairs))
    for index in range(len(pairs)):
        for member in members:
            stack[0, 0] = pairs[index, 0]
            stack[0, 1] = pairs[index, 1]
            stack[0, 2] = member
            size = 1
            fits = True
            while size and fits:
                size -= 1
                a = stack[size, 0]
                b = stack[size, 1]
                c = stack[size, 2]
                if production[a] == production[b]:
                    fits = production[a] == production[c]
                    for side in range(2):
                        if child[a, side] >= 0:
                            stack[size, 0] = child[a, side]
                            stack[size, 1] = child[b, side]
                            stack[size, 2] = child[c, side]
                            size += 1
            found[index] += count[member] * fits
    return found


def recurring(subtrees: Subtrees) -> Subtrees:
    """The fragments and their parts, with their `frequency`. Only those of depth 1 have a `count`."""
    production = _productions(subtrees)
    child = np.ascontiguousarray(subtrees.child.T)
    witnesses = _witnesses(subtrees, production)
    levels = subtrees.cut_at(1)
    keys = np.vstack([levels.symbol, levels.word, levels.child_symbol, levels.child]).T.tolist()
    table = {tuple(key): part for part, key in enumerate(keys)}
    tops = np.vstack([subtrees.symbol, subtrees.word, subtrees.child_symbol]).T.tolist()
    children = child.tolist()
    productions = production.tolist()
    common: dict[tuple[int, int], int] = {}

    def common_part(pair: tuple[int, int]) -> int:
        stack = [pair]
        while stack:
            a, b = stack[-1]
            below = list(zip(children[a], children[b], strict=True))
            if waiting := [
                p for p in below if p[0] >= 0 and productions[p[0]] == productions[p[1]] and p not in common
            ]:
                stack += waiting
            else:
                common[stack.pop()] = table.setdefault((*tops[a], *(common.get(p, -1) for p in below)), len(table))
        return common[pair]

    frequency = dict(enumerate((levels.count * ~levels.glue[levels.symbol]).tolist()))
    order = np.argsort(production, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(production[order])) + 1):
        if child[members[0], 0] >= 0 and not subtrees.glue[subtrees.symbol[members[0]]]:
            pairs = _largest_pairs(members, production, child, witnesses)
            counts = _frequencies(pairs, members, production, child, subtrees.count)
            frequency.update(zip((common_part((a, b)) for a, b in pairs.tolist()), counts.tolist(), strict=True))

    columns = np.array(list(table), np.int64).T
    added = (0, len(table) - len(keys))
    return replace(
        levels,
        symbol=columns[0],
        word=columns[1],
        child_symbol=columns[2:4],
        child=columns[4:6],
        count=np.pad(levels.count, added),
        initial_count=np.pad(levels.initial_count, added),
        frequency=np.bincount(list(frequency), list(frequency.values()), len(table)).astype(np.float64),
    )
