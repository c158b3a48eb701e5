"""Whether two of a grammar's binarized trees can show as the same tree."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np

from dopgpu.grammar.grammar import Grammar, structural

_MOST_PAIRS = 2_000_000  # of rules; a grammar with more is taken to be ambiguous, which only costs time


@structural
def binarizes_one_way(grammar: Grammar) -> bool:
    """Call as `grammar.derived(binarizes_one_way)`. It may miss a grammar that does, but never errs the other way.

    If hidden nodes all branch to one side, a tree has one binary shape. Two derivations then differ only in symbols,
    so it is enough to look for a pair of different symbols that can stand at the same place of the same tree.
    """
    host = grammar.host_structure
    size = len(grammar.symbols)
    parent = host.rule_parent.numpy()
    left, right = host.rule_children.numpy()
    hidden = np.append(host.symbol_label.numpy() < 0, False)
    is_unary = (left >= 0) & (right < 0)
    added = np.zeros(size + 1, bool)  # by binarization; the last entries answer for -1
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

    # The product grammar: a rule for each two rules that show alike, over pairs of symbols.
    first, second = np.array([pair for rules in alike.values() for pair in product(rules, rules)]).T

    def pair_code(one: Any, other: Any) -> Any:
        return (one + 1) * (size + 1) + other + 1

    codes = np.stack([pair_code(side[first], side[second]) for side in (parent, left, right)])
    absent = pair_code(-1, -1)
    start = pair_code(grammar.start, grammar.start)
    pairs, numbers = np.unique(np.append(codes, [absent, start]), return_inverse=True)
    parent_pair, left_pair, right_pair = numbers[:-2].reshape(3, -1)

    # Its useful rules are those whose children derive something, and whose parent the start reaches.
    derives = pairs == absent
    while True:
        usable = derives[left_pair] & derives[right_pair]
        if derives[parent_pair[usable]].all():
            break
        derives[parent_pair[usable]] = True
    reached = pairs == start
    while True:
        useful = usable & reached[parent_pair]
        children = np.concatenate([left_pair[useful], right_pair[useful]])
        if reached[children].all():
            break
        reached[children] = True
    return not (first != second)[useful].any()
