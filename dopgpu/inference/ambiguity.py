"""Whether two of a grammar's binarized trees can show as the same tree."""

from collections import defaultdict
from itertools import product

import numpy as np

from dopgpu.grammar.grammar import Grammar

_MOST_PAIRS = 2_000_000  # of rules; a grammar with more is taken to be ambiguous, which only costs time


def binarizes_one_way(grammar: Grammar) -> bool:
    """Call as `grammar.derived(binarizes_one_way)`. It may miss a grammar that does, but never errs the other way.

    If hidden nodes all branch to one side, a tree has one binary shape. Two derivations then differ only in symbols,
    so it is enough to look for a pair of different symbols that can stand at the same place of the same tree.
    """
    host = grammar.host
    size = len(grammar.symbols)
    parent = host.rule_parent.numpy()
    (left, right) = host.rule_children.numpy()
    hidden = np.append(host.symbol_label.numpy() < 0, False)
    is_unary = (left >= 0) & (right < 0)
    added = np.zeros(size + 1, bool)
    added[parent[left >= 0]] = True
    added &= hidden
    if (is_unary & (hidden[parent] | hidden[left])).any() or (added[left].any() and added[right].any()):
        return False

    # A hidden symbol over a word shows as that word, and so equals no other.
    shown = [label or ("" if added[index] else f" {index}") for index, label in enumerate(grammar.symbol_labels)]
    alike = defaultdict(list)
    for rule, symbols in enumerate(zip(parent.tolist(), left.tolist(), right.tolist(), strict=True)):
        alike[tuple(shown[symbol] if symbol >= 0 else None for symbol in symbols)].append(rule)
    if sum(len(rules) ** 2 for rules in alike.values()) > _MOST_PAIRS:
        return False
    first, second = np.array([pair for rules in alike.values() for pair in product(rules, rules)]).T
    codes = np.stack([(side[first] + 1) * (size + 1) + side[second] + 1 for side in (parent, left, right)])
    pairs, places = np.unique(np.append(codes, [0, (grammar.start + 1) * (size + 2)]), return_inverse=True)
    above, *below = places[:-2].reshape(3, -1)

    derives = pairs == 0  # the pair of absent children
    while not derives[above[usable := derives[below[0]] & derives[below[1]]]].all():
        derives[above[usable]] = True
    reached = np.arange(len(pairs)) == places[-1]
    while not reached[children := np.concatenate([side[usable & reached[above]] for side in below])].all():
        reached[children] = True
    return not (first != second)[usable & reached[above]].any()
