"""Permutation trees (Stanojević and Sima'an 2015): reading them off pairs of word orders, and applying them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from dopgpu.errors import DopError
from dopgpu.trees.sentence import as_sentence
from dopgpu.trees.tree import ROOT_LABEL, Tree, walk

_TAG = "W"  # of every word; with tags that tell roles apart, rare words move far too readily
_LABEL = re.compile(r"P([0-9]{1,99}(?:\.[0-9]{1,9})*)(?:[*_^].*)?")


class Pair(NamedTuple):
    source: tuple[str, ...]
    target: tuple[str, ...]  # the same words in another order


def checked_pair(source: Any, target: Any) -> Pair:
    pair = Pair(as_sentence(source).words, as_sentence(target).words)
    before, after = map(Counter, pair)
    if before != after:
        word = next(iter(before - after or after - before))
        raise DopError(
            f"the two orders differ in their words: {word[:40]!r} occurs {before[word]} and {after[word]} times"
        )
    if not pair.source:
        raise DopError("the pair has no words")
    return pair


def target_positions(pair: Pair) -> list[int]:
    """Where each source word goes. The longest common run is matched first, so repeated words stay in theirs."""
    free = defaultdict(list)
    for place, word in enumerate(pair.target):
        free[word].append(place)
    positions = [-1] * len(pair.source)
    while -1 in positions:
        runs: dict[tuple[int, int], int] = {}  # their lengths, by where they end on each side
        for index, word in enumerate(pair.source):
            for place in free[word] if positions[index] < 0 else ():
                runs[index, place] = runs.get((index - 1, place - 1), 0) + 1
        length = max(runs.values())
        longest = [ends for ends in runs if runs[ends] == length]
        end, target_end = min(longest, key=_distance_moved)
        for back in range(length):
            positions[end - back] = target_end - back
            free[pair.source[end - back]].remove(target_end - back)
    return positions


def _distance_moved(positions: tuple[int, int]) -> int:
    source, target = positions
    return abs(source - target)


class _Block(NamedTuple):
    """Source words that are neighbours in the target too, from position `low` to `high`."""

    low: int
    high: int
    tree: Tree


def _joined(blocks: Sequence[_Block]) -> _Block:
    order = sorted(range(len(blocks)), key=lambda child: blocks[child].low)
    separator = "." if len(order) > 9 else ""
    label = "P" + separator.join(str(child + 1) for child in order)
    return _Block(blocks[order[0]].low, blocks[order[-1]].high, Tree(label, [block.tree for block in blocks]))


def permutation_tree(source: Any, target: Any) -> Tree:
    """The tree over `source` whose labels give `target`. Its nodes are as small as can be, and branch to the left.

    >>> print(dopgpu.permutation_tree("a b", "b a"))
    (TOP (P21 (W a) (W b)))
    """
    pair = checked_pair(source, target)
    stack: list[_Block] = []
    for word, position in zip(pair.source, target_positions(pair), strict=True):
        stack.append(_Block(position, position, Tree(_TAG, [word])))
        taken = 1
        low = position
        high = position
        size = 1
        while taken < len(stack):
            taken += 1
            block = stack[-taken]
            low = min(low, block.low)
            high = max(high, block.high)
            size += block.high - block.low + 1
            if high - low + 1 == size:
                stack[-taken:] = [_joined(stack[-taken:])]
                taken = 1
    return Tree(ROOT_LABEL, [stack[0].tree])


@lru_cache(maxsize=4096)
def _child_order(label: str, children: int) -> Sequence[int]:
    match = _LABEL.fullmatch(label)
    if match is None or children == 1:  # over one child, `P21*2` only says what role that child has
        return range(children)
    digits = match[1]
    numbers = digits.split(".") if "." in digits else digits
    order = [int(number) - 1 for number in numbers]
    if sorted(order) != list(range(children)):
        hint = "; with more than 9, write dots between the numbers" if children > 9 else ""
        if sorted(order) == list(range(len(order))):
            hint = "; train with markov none, which keeps the number of children"
        raise DopError(f"the label {label} is no permutation of its node's {children} children{hint}")
    return order


def is_permutation(label: str) -> bool:
    return _LABEL.fullmatch(label) is not None


def source_positions(tree: Tree) -> list[int]:
    """The positions of the tree's words in the order that its labels give. `P231` turns x y z into y z x."""
    finished: list[list[int]] = []
    unfinished: list[tuple[Tree, int]] = []  # with the place of its first child in `finished`
    position = 0
    for item in walk(tree):
        if isinstance(item, Tree):
            unfinished.append((item, len(finished)))
        elif item is not None:
            finished.append([position])
            position += 1
        else:
            node, first = unfinished.pop()
            order = _child_order(node.label, len(node.children))
            finished[first:] = [[index for child in order for index in finished[first + child]]]
    return finished[-1]
