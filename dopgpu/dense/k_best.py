"""The k best trees of one sentence under a PCFG of tensors, by a best-first search over Viterbi's chart."""

import heapq
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from dopgpu.runtime.arrays import Floats, Ints

Item = tuple[int, int, int]  # symbol, start, end
Rules = Callable[[int], Floats]  # a parent's rules [S, S]; the search never needs those of all parents at once


class _Entry(NamedTuple):
    """On the agenda: a partial tree whose first open item is to get its `rank`th best expansion."""

    cost: float  # the log weight of the best tree that can come of it, negated
    age: int  # a tie goes to the newest, so that one tree is finished before another is begun
    score: float  # the log weight of the best tree that can come of it with the best expansion
    done: tuple[Item, ...]
    open_items: tuple[Item, ...]
    rank: int


def _children(best: Floats, start: int, end: int) -> Floats:
    """[splits, S, S] the best log weight of each pair of children."""
    return best[start, start + 1 : end, :, None] + best[start + 1 : end, end, None, :]


def _viterbi(lexical: Floats, rules: Rules, nonterminals: int, spans: Floats | None) -> Floats:
    """[n, n + 1, S] the log weight of the best subtree with each symbol over each span."""
    n, preterminals = lexical.shape
    best = np.full((n, n + 1, nonterminals + preterminals), -np.inf)
    for width in range(1, n + 1):
        starts = np.arange(n - width + 1)
        ends = starts + width
        if width == 1:
            best[starts, ends, nonterminals:] = lexical
        else:
            pairs = np.stack([_children(best, start, start + width).max(0) for start in starts])
            for parent in range(nonterminals):
                best[starts, ends, parent] = (rules(parent) + pairs).max((1, 2))
        if spans is not None:
            best[starts, ends] += spans[starts, ends]
    return best


def _expansions(best: Floats, rules: Rules, item: Item) -> tuple[Floats, Ints]:
    """An item's possible splits and children, best first: what each loses against the best, and its flat index."""
    symbol, start, end = item
    weights = (rules(symbol) + _children(best, start, end)).ravel()
    possible = np.flatnonzero(weights > -np.inf)
    order = possible[np.argsort(-weights[possible], kind="stable")]
    return weights[order[0]] - weights[order], order


def best_trees(
    lexical: Floats, rules: Rules, roots: Floats, spans: Floats | None = None
) -> Iterator[tuple[list[Item], float]]:
    """Each tree's nodes in preorder and its log weight, best first.

    From `lexical` [n, T], `rules`, `roots` [N] and extra log weights `spans` [n, n + 1, S] for the nodes. The search
    goes from the root, leftmost item first. The chart knows what the open items can still gain, so each tree that is
    completed is the best one left.
    """
    n = len(lexical)
    nonterminals = len(roots)
    best = _viterbi(lexical, rules, nonterminals, spans)
    symbols = best.shape[2]
    expansions: dict[Item, tuple[Floats, Ints]] = {}
    ages = count(0, -1)
    whole = (roots + best[0, n, :nonterminals]).tolist()
    agenda = [
        _Entry(-score, next(ages), score, (), ((root, 0, n),), 0) for root, score in enumerate(whole) if score > -np.inf
    ]
    heapq.heapify(agenda)
    while agenda:
        cost, _, score, done, open_items, rank = heapq.heappop(agenda)
        while open_items and open_items[0][0] >= nonterminals:  # a preterminal needs no expansion
            done = (*done, open_items[0])
            open_items = open_items[1:]
        if not open_items:
            yield list(done), -cost
            continue
        item = open_items[0]
        if item not in expansions:
            expansions[item] = _expansions(best, rules, item)
        loss, order = expansions[item]
        if rank + 1 < len(order):
            heapq.heappush(agenda, _Entry(loss[rank + 1] - score, next(ages), score, done, open_items, rank + 1))
        _, start, end = item
        split, left, right = map(int, np.unravel_index(order[rank], (end - start - 1, symbols, symbols)))
        middle = start + split + 1
        opened = ((left, start, middle), (right, middle, end), *open_items[1:])
        heapq.heappush(agenda, _Entry(cost, next(ages), -cost, (*done, item), opened, 0))
