"""The frequent fragments of a treebank, grown from the root so that no rare one is ever looked at.

A fragment is a row of *steps*, one for each node in preorder: the node is a site, or has one of the rules that the
treebank shows there. Each step keeps only the occurrences that agree, so counts never rise, and a depth-first search
can turn back as soon as too few are left. An *occurrence* is a state at which the fragment's root stands.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

Bytes = NDArray[np.uint8]

_CLOSING, _NEWLINE = b")\n"
_NONE = -1


class Corpus(NamedTuple):
    """N states of losslessly binarized trees, in G treebanks."""

    rule: Ints  # [N] equal for states with the same symbol, word and symbols below
    child: Ints  # [2, N] or -1
    child_symbol: Ints  # [2, N] or -1
    is_glue: Bools  # [N]
    alpha: Floats  # [2, N]
    beta: Floats  # [2, N]
    gamma: Floats  # [N]
    counts: Floats  # [N, G] how often fragments start there
    count: Floats  # type: ignore[assignment]  # [N] in all
    first_site: int  # piece `rule` is how a node with that rule begins, and piece `first_site + symbol` is a site
    pieces: Bytes
    piece_bounds: Ints


class Limits(NamedTuple):
    min_count: int
    keep_depth: int  # up to which a fragment may be rarer than that
    max_depth: int
    max_fragments: int  # beyond which the search ends
    max_steps: int  # that a fragment can have


class Found(NamedTuple):
    """Room for F fragments."""

    text: Bytes  # a line for each, which starts with a space
    depth: Ints  # [F]
    counts: Floats  # [F, G]
    weight: Floats  # [F]


class _Path(NamedTuple):
    """The steps so far, for O occurrences. A *slot* is a child that waits for its step, as `2 * step + side`."""

    order: Ints  # [O] the occurrences; those that a step keeps lie together
    state: Ints  # [steps, O] at each step's node
    weight: Floats  # [steps, O] of the fragment up to there
    piece: Ints  # [steps]
    level: Ints  # [steps] how many brackets are open before the node
    level_below: Ints  # [steps] and before its children
    depth: Ints  # [steps] of the fragment up to there
    resume: Ints  # [steps] the slot that follows the node's subtree, or none


@subroutine
def _take_step(corpus: Corpus, path: _Path, step: int, slot: int, low: int, high: int, is_site: bool) -> int:
    """Fill `slot` for the occurrences `order[low:high]`, and give the next slot."""
    parent = slot >> 1
    side = slot & 1
    for at in range(low, high):
        own = path.order[at]
        above = path.state[parent, own]
        factor = corpus.alpha[side, above] if is_site else corpus.beta[side, above]
        path.state[step, own] = corpus.child[side, above]
        path.weight[step, own] = path.weight[step - 1, own] * factor
    above = path.state[parent, path.order[low]]
    state = corpus.child[side, above]
    level = path.level_below[parent]
    path.level[step] = level
    path.resume[step] = slot + 1 if side == 0 and corpus.child_symbol[1, above] >= 0 else path.resume[parent]
    if is_site:
        path.piece[step] = corpus.first_site + corpus.child_symbol[side, above]
        path.level_below[step] = level
    else:
        path.piece[step] = corpus.rule[state]
        path.level_below[step] = level if corpus.is_glue[state] else level + 1
    path.depth[step] = max(path.depth[step - 1], path.level_below[step])
    return path.resume[step] if is_site or corpus.child_symbol[0, state] < 0 else 2 * step


@subroutine
def _spell(corpus: Corpus, path: _Path, steps: int, text: Bytes, size: int) -> int:
    """Append the fragment's line to the first `size` bytes of `text`, if that has any room, and give the new size."""
    has_room = len(text) > 0
    for step in range(steps):
        for at in range(corpus.piece_bounds[path.piece[step]], corpus.piece_bounds[path.piece[step] + 1]):
            if has_room:
                text[size] = corpus.pieces[at]
            size += 1
        for _ in range(path.level_below[step] - (path.level[step + 1] if step + 1 < steps else 0)):
            if has_room:
                text[size] = _CLOSING
            size += 1
    if has_room:
        text[size] = _NEWLINE
    return size + 1


@subroutine
def _record(corpus: Corpus, path: _Path, step: int, low: int, high: int, found: Found, index: int) -> None:
    found.depth[index] = path.depth[step]
    for at in range(low, high):
        own = path.order[at]
        found.weight[index] += path.weight[step, own]
        for treebank in range(found.counts.shape[1]):
            found.counts[index, treebank] += corpus.counts[path.state[0, own], treebank]


class _Groups(NamedTuple):
    """Room to sort occurrences by the rule at a slot, into group `rule + 1`. Those that end there are group 0."""

    key: Ints  # [O] by place in `order`
    moved: Ints  # [O]
    present: Ints  # [O + 1] the groups that have any
    size: Ints  # [rules + 1] 0 between calls
    end: Ints  # [rules + 1]
    count: Floats  # type: ignore[assignment]  # [rules + 1]


@subroutine
def _group(corpus: Corpus, path: _Path, slot: int, low: int, high: int, groups: _Groups) -> int:
    """Sort `order[low:high]`, with group 0 first even if it is empty, and give the number of groups."""
    groups.present[0] = 0
    groups.count[0] = 0.0
    present = 1
    for at in range(low, high):
        own = path.order[at]
        child = corpus.child[slot & 1, path.state[slot >> 1, own]]
        key = corpus.rule[child] + 1 if child >= 0 else 0
        if key and not groups.size[key]:
            groups.present[present] = key
            groups.count[key] = 0.0
            present += 1
        groups.size[key] += 1
        groups.count[key] += corpus.count[path.state[0, own]]
        groups.key[at] = key
        groups.moved[at] = own
    place = low
    for key in groups.present[:present]:
        groups.end[key] = place
        place += groups.size[key]
        groups.size[key] = 0
    for at in range(low, high):
        path.order[groups.end[groups.key[at]]] = groups.moved[at]
        groups.end[groups.key[at]] += 1
    return present


@routine
def _grow_from(corpus: Corpus, limits: Limits, roots: Ints, found: Found, index: int, size: int) -> tuple[int, int]:
    """Add the fragments that occur at `roots` [O], which have one rule, to the `index` fragments in `size` bytes."""
    steps = limits.max_steps
    count = len(roots)
    by_step = np.zeros((5, steps), np.int64)
    state = np.empty((steps, count), np.int64)
    weight = np.empty((steps, count))
    path = _Path(np.arange(count), state, weight, by_step[0], by_step[1], by_step[2], by_step[3], by_step[4])
    by_place = np.empty((3, count + 1), np.int64)
    by_key = np.zeros((2, corpus.first_site + 1), np.int64)
    groups = _Groups(by_place[0], by_place[1], by_place[2], by_key[0], by_key[1], np.empty(corpus.first_site + 1))
    for own in range(count):
        state[0, own] = roots[own]
        weight[0, own] = corpus.gamma[roots[own]]
    path.piece[0] = corpus.rule[roots[0]]
    path.level_below[0] = 1
    path.depth[0] = 1
    path.resume[0] = _NONE

    total = 0.0
    for root in roots:
        total += corpus.count[root]
    choices = [(0, _NONE, 0, count, False, total)]  # the step, its slot, its occurrences, whether a site, their count
    while choices and index <= limits.max_fragments:
        step, slot, low, high, is_site, total = choices.pop()
        if step:
            slot = _take_step(corpus, path, step, slot, low, high, is_site)
        elif corpus.child_symbol[0, roots[0]] >= 0:
            slot = 0
        depth = path.depth[step]
        if depth > limits.max_depth or (depth > limits.keep_depth and total < limits.min_count):
            continue
        if slot == _NONE:
            size = _spell(corpus, path, step + 1, found.text, size)
            if len(found.text):
                _record(corpus, path, step, low, high, found, index)
            index += 1
            continue

        # A site may keep all the occurrences, in any order, so it is taken after the rules, which need their ranges.
        present = _group(corpus, path, slot, low, high, groups)
        if corpus.alpha[slot & 1, state[slot >> 1, path.order[high - 1]]] > 0:
            choices.append((step + 1, slot, low, high, True, total))
        elif groups.end[0] > low:
            choices.append((step + 1, slot, low, groups.end[0], True, groups.count[0]))
        for rank in range(1, present):
            key = groups.present[rank]
            if groups.count[key] >= limits.min_count or depth <= limits.keep_depth:
                first = groups.end[groups.present[rank - 1]]
                choices.append((step + 1, slot, first, groups.end[key], False, groups.count[key]))
    return index, size


@kernel
def grow(corpus: Corpus, limits: Limits, roots: Ints, bounds: Ints, found: Found) -> tuple[int, int]:
    """The number of fragments and the bytes of their text. They are put in `found`, unless that is empty.

    `roots` are the states where fragments start, and those of one rule lie between two `bounds`.
    """
    index = int(np.int64(0))  # no literal, for which numba would compile the search a second time
    size = index
    for block in range(len(bounds) - 1):
        index, size = _grow_from(corpus, limits, roots[bounds[block] : bounds[block + 1]], found, index, size)
    return index, size
