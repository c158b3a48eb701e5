"""The part of the backbone that one sentence can use: about a quarter of a treebank's with tags, and half without.

The test looks at where a symbol can start and where it can end, but not at both together. So it keeps too much, never
too little, and takes a few sweeps over the rules instead of one for each span.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.backbone import LEAST_WEIGHT, backbone
from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.numba_backend.layout import Indices, accumulate
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import routine, subroutine

_STARTS, _ENDS = range(2)  # the columns of a symbol's bounds: a bit for each position at which it can start, or end

# A child that the rule lacks is -1; `last` is the last that it has. A wide child can cover more than one word.
_RULE = np.dtype(
    [(name, "i4") for name in ("number", "parent", "left", "right", "last")]
    + [("weight", "f4"), ("wide_left", "?"), ("wide_last", "?")],
    align=True,
)
_CHAIN = np.dtype([("top", "i4"), ("bottom", "i4"), ("weight", "f8"), ("wide", "?")], align=True)


class Pcfg(NamedTuple):
    """The backbone, or a part of it with its symbols numbered anew in the same order."""

    symbols: int
    root: int
    rules: NDArray  # of _RULE, by parent
    symbol_rules: Ints  # [L + 1]
    by_children: Indices  # the binary rules, by left and then right child
    chains: NDArray  # of _CHAIN: the unary closure, first the chains whose bottom is wide
    symbol_count: Floats  # by the symbols of the whole
    labels: Ints  # [L] as `Grammar.symbol_label`


@structural
def backbone_arrays(grammar: Grammar) -> Pcfg:
    pcfg = grammar.derived(backbone)
    left, right = grammar.rule_children.numpy()
    is_phrasal = pcfg.is_phrasal.numpy()
    rules = np.empty(len(left), _RULE)
    rules["number"] = np.arange(len(rules))
    rules["parent"] = grammar.rule_parent.numpy()
    rules["left"] = left
    rules["right"] = right
    rules["last"] = np.where(right < 0, left, right)
    rules["wide_left"] = is_phrasal[left]
    rules["wide_last"] = is_phrasal[rules["last"]]
    rules["weight"] = pcfg.rule_weight.numpy().clip(min=LEAST_WEIGHT)
    chains = np.empty(len(pcfg.closure_weight), _CHAIN)
    chains["top"], chains["bottom"] = pcfg.closure_symbols.numpy()
    chains["weight"] = pcfg.closure_weight.numpy()
    chains["wide"] = is_phrasal[chains["bottom"]]
    chains = chains[np.argsort(~chains["wide"], kind="stable")]
    return Pcfg(
        symbols=len(grammar.symbols),
        root=grammar.start,
        rules=rules,
        symbol_rules=grammar.symbol_rules.numpy(),
        by_children=pcfg.binary_rule.numpy().astype(np.uint32),
        chains=chains,
        symbol_count=pcfg.symbol_count.numpy(),
        labels=grammar.symbol_label.numpy(),
    )


class Leaves(NamedTuple):
    """The lexical rules that are open in one sentence."""

    position: Ints  # [F] rising
    symbol: Ints
    rule: Ints
    weight: Floats


@subroutine
def _bit(position: int) -> int:
    """Positions 64 apart share one."""
    return 1 << (position & 63)


@subroutine
def _widen(bounds: Ints, symbol: int, starts: int, ends: int) -> int:
    """Add to a symbol's row of `bounds` [L, 2]; not 0 if that changed it."""
    row = np.uint32(symbol)
    new = (starts & ~bounds[row, _STARTS]) | (ends & ~bounds[row, _ENDS])
    bounds[row, _STARTS] |= starts
    bounds[row, _ENDS] |= ends
    return new


@subroutine
def _splits(possible: Ints, rule: Any) -> int:
    """Where the left child can end and the right one start; for a unary rule, not 0 if its child is possible."""
    anywhere_if_unary = rule.right >> 31  # all bits for -1, and else none
    return possible[np.uint32(rule.left), _ENDS] & (possible[np.uint32(rule.last), _STARTS] | anywhere_if_unary)


@subroutine
def _from_words(rules: NDArray, order: Indices, possible: Ints) -> None:
    """Grow `possible` [L, 2] from the leaves. A wide child counts as anywhere: its bounds would take many sweeps."""
    changed = 1
    while changed:
        changed = 0
        for index in order:
            rule = rules[index]
            if _splits(possible, rule):  # below, the negative of true has all bits set
                starts = possible[np.uint32(rule.left), _STARTS] | -np.int64(rule.wide_left)
                ends = possible[np.uint32(rule.last), _ENDS] | -np.int64(rule.wide_last)
                changed |= _widen(possible, rule.parent, starts, ends)


@subroutine
def _from_root(rules: NDArray, order: Indices, possible: Ints, needed: Ints, used: Bools) -> None:
    """Grow `needed` [L, 2] from the root, and mark the rules that it reaches."""
    changed = 1
    while changed:
        changed = 0
        for index in order:
            rule = rules[index]
            starts = needed[np.uint32(rule.parent), _STARTS] & possible[np.uint32(rule.left), _STARTS]
            ends = needed[np.uint32(rule.parent), _ENDS] & possible[np.uint32(rule.last), _ENDS]
            reached = (starts != 0) & (ends != 0)
            used[index] = reached
            if reached:
                splits = _splits(possible, rule)
                left_ends = ends if rule.right < 0 else splits
                last_starts = starts if rule.right < 0 else splits
                changed |= _widen(needed, rule.left, starts, left_ends)
                changed |= _widen(needed, rule.last, last_starts, ends)


@routine
def _used_rules(whole: Pcfg, leaves: Leaves, n: int, root: int) -> Bools:
    """[R] whether a rule can be built from the sentence's words, and be reached from its root."""
    possible = np.zeros((whole.symbols, 2), np.int64)
    needed = np.zeros((whole.symbols, 2), np.int64)
    used = np.zeros(len(whole.rules), np.bool_)
    order = np.empty(len(whole.rules), np.uint32)
    for leaf in range(len(leaves.rule)):
        _widen(possible, leaves.symbol[leaf], _bit(leaves.position[leaf]), _bit(leaves.position[leaf] + 1))
    # Here and below, a list is filtered without a branch: each element is written, and counted only if it stays.
    size = 0
    for index in range(len(whole.rules)):
        order[size] = index
        size += whole.rules[index].left >= 0
    _from_words(whole.rules, order[:size], possible)
    applicable = 0
    for index in order[:size]:
        order[applicable] = index
        applicable += _splits(possible, whole.rules[index]) != 0
    _widen(needed, root, _bit(0), _bit(n))
    _from_root(whole.rules, order[:applicable], possible, needed, used)
    for rule in leaves.rule:
        used[rule] = True
    return used


@routine
def relevant_part(whole: Pcfg, position: Ints, lexical: Ints, count: Floats, n: int, root: int) -> tuple[Pcfg, Leaves]:
    """From the columns [F] of a `Batch`'s leaves: the part, which has the root and all of them, and its `Leaves`."""
    leaves = Leaves(position, np.empty(len(lexical), np.int64), lexical, np.empty(len(lexical)))
    for leaf in range(len(lexical)):
        leaves.symbol[leaf] = whole.rules[lexical[leaf]].parent
        leaves.weight[leaf] = max(count[leaf] / whole.symbol_count[leaves.symbol[leaf]], LEAST_WEIGHT)
    used = _used_rules(whole, leaves, n, root)
    rules = np.empty_like(whole.rules)
    place = np.empty(len(used), np.uint32)  # of each rule that is used, among those
    size = 0
    for index in range(len(rules)):
        rules[size] = whole.rules[index]
        place[index] = size
        size += used[index]

    # Mark the symbols that are left, and then number them. The last entry answers for a missing child.
    number = np.zeros(whole.symbols + 1, np.int64)
    for rule in rules[:size]:
        number[rule.parent] = number[rule.left] = number[rule.right] = 1
    number[root] = 1
    number[-1] = 0
    symbols = 0
    for symbol in range(len(number)):
        remains = number[symbol]
        number[symbol] = symbols if remains else -1
        symbols += remains
    labels = np.empty(symbols, np.int64)
    for symbol in range(whole.symbols):
        if number[symbol] >= 0:
            labels[number[symbol]] = whole.labels[symbol]

    symbol_rules = np.zeros(symbols + 1, np.int64)
    for rule in rules[:size]:
        rule.parent = number[rule.parent]
        rule.left = number[rule.left]
        rule.right = number[rule.right]
        rule.last = number[rule.last]
        symbol_rules[rule.parent + 1] += 1
    accumulate(symbol_rules)
    by_children = np.empty(size + 1, np.uint32)
    binary = 0
    for index in whole.by_children:
        by_children[binary] = place[index]
        binary += used[index]
    chains = np.empty_like(whole.chains)
    kept = 0
    for old in whole.chains:
        chain = chains[kept]
        chain.top = number[old.top]
        chain.bottom = number[old.bottom]
        chain.weight = old.weight
        chain.wide = old.wide
        kept += min(chain.top, chain.bottom) >= 0
    for leaf in range(len(lexical)):
        leaves.symbol[leaf] = number[leaves.symbol[leaf]]
    parts = (rules[:size], symbol_rules, by_children[:binary], chains[:kept], whole.symbol_count, labels)
    return Pcfg(symbols, number[root], *parts), leaves
