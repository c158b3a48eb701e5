"""The k best trees of one sentence under a dense PCFG, by a best-first search over Viterbi's chart."""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from dopgpu.runtime.arrays import Floats

Item = tuple[int, int, int]  # symbol, start, end


def best_trees(
    lexical: Floats, rules: Floats, roots: Floats, spans: Floats | None = None
) -> Iterator[tuple[list[Item], float]]:
    """Each tree's nodes in preorder and its log weight, best first.

    From `lexical` [n, T], `rules` [N, S, S], `roots` [N] and extra log weights `spans` [n, n + 1, S] for the nodes.
    """
    n = len(lexical)
    phrases = len(rules)
    symbols = rules.shape[1]
    extra = np.zeros((n, n + 1, symbols)) if spans is None else spans
    best = np.full((n, n + 1, symbols), -np.inf)
    best[range(n), range(1, n + 1), phrases:] = lexical + extra[range(n), range(1, n + 1), phrases:]

    def children(start: int, end: int) -> Floats:
        """[splits, S, S]"""
        return best[start, start + 1 : end, :, None] + best[start + 1 : end, end, None, :]

    for width in range(2, n + 1):
        for start in range(n - width + 1):
            end = start + width
            best[start, end, :phrases] = (rules + children(start, end).max(0)).max((1, 2)) + extra[start, end, :phrases]

    # A search from the root, leftmost item first. The chart knows what the open items can still gain, so each tree
    # that is completed is the best one left. An entry stands for the `rank`th best way to expand its first item.
    ways: dict[Item, tuple[Floats, np.ndarray]] = {}
    tie = count()
    whole = (roots + best[0, n, :phrases]).tolist()
    agenda: list[tuple[float, int, float, tuple[Item, ...], tuple[Item, ...], int]] = [
        (-score, -next(tie), score, (), ((root, 0, n),), 0) for root, score in enumerate(whole) if score > -np.inf
    ]
    heapq.heapify(agenda)
    while agenda:
        priority, _, score, done, waiting, rank = heapq.heappop(agenda)
        while waiting and waiting[0][0] >= phrases:
            done = (*done, waiting[0])
            waiting = waiting[1:]
        if not waiting:
            yield list(done), -priority
            continue
        item = symbol, start, end = waiting[0]
        if item not in ways:
            weights = (rules[symbol] + children(start, end)).ravel()
            possible = np.flatnonzero(weights > -np.inf)
            order = possible[np.argsort(-weights[possible], kind="stable")]
            ways[item] = weights[order] - weights[order[0]], order
        loss, order = ways[item]
        split, left, right = map(int, np.unravel_index(order[rank], (end - start - 1, symbols, symbols)))
        if rank + 1 < len(order):
            heapq.heappush(agenda, (-score - loss[rank + 1], -next(tie), score, done, waiting, rank + 1))
        opened = ((left, start, start + split + 1), (right, start + split + 1, end), *waiting[1:])
        heapq.heappush(agenda, (priority, -next(tie), -priority, (*done, item), opened, 0))
