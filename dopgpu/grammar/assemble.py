"""From a list of states in any order to a `Grammar`, whose order the kernels rely on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import Lexicon, UnknownWords
from dopgpu.grammar.word_classes import class_counts
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.trees.binarize import label_of


@dataclass
class States:
    """N states, in any order. The fields mean what they mean in `Grammar`."""

    symbols: Sequence[str]
    words: Sequence[str]
    symbol: Ints  # [N]
    child_symbol: Ints  # [2, N] or -1
    child: Ints  # [2, N] or -1
    word: Ints  # [N] or -1
    count: Floats  # [N] how often the state's rule is used through it; each rule's sum must be positive
    log_alpha: Floats  # [2, N]
    log_beta: Floats  # [2, N]
    log_gamma: Floats  # [N]
    variant: Ints | None = None  # [N]
    child_variant: Ints | None = None  # [2, N]

    def with_rules(self, symbol: Ints, child_symbol: Ints, word: Ints, count: Floats) -> States:
        """These states and M more, each a fragment of one rule that has been seen `count` [M] times.

        `symbol` and `word` are [M], and `child_symbol` [2, M]. A symbol's weights keep their sum; a new one's sum to 1.
        """
        size = len(self.symbols)
        starts = np.isfinite(self.log_gamma) & (True if self.variant is None else self.variant == 0)
        old = np.bincount(self.symbol[starts], self.count[starts], size)
        mass = np.where(old > 0, np.bincount(self.symbol[starts], np.exp(self.log_gamma[starts]), size), 1)
        total = old + np.bincount(symbol, count, size)
        log_gamma = self.log_gamma.copy()
        # Under limits, a symbol's counts may all lie with states that start no fragment.
        shrinks = starts & (total > old)[self.symbol]
        log_gamma[shrinks] += np.log(old[self.symbol[shrinks]] / total[self.symbol[shrinks]])
        added = {
            "symbol": symbol,
            "child_symbol": child_symbol,
            "child": np.full(child_symbol.shape, -1),
            "word": word,
            "count": count,
            "log_alpha": np.zeros(child_symbol.shape),
            "log_beta": np.full(child_symbol.shape, -np.inf),
            "log_gamma": np.log(mass[symbol] * count / total[symbol]),
            "variant": np.zeros_like(symbol),
            "child_variant": np.zeros_like(child_symbol),
        }
        fields: dict[str, Any] = {**vars(self), "log_gamma": log_gamma}
        joined = {name: np.hstack([fields[name], more]) for name, more in added.items() if fields[name] is not None}
        return States(**{**fields, **joined})


def _with_classes(states: States) -> States:
    """Let every tag give each class of words, about as often as it gave a word of that class that occurs once."""
    lexical = np.flatnonzero((states.word >= 0) & (states.count > 0))
    lexical = lexical[[bool(label_of(states.symbols[symbol])) for symbol in states.symbol[lexical].tolist()]]
    if not len(lexical):
        raise DopError("classes of unknown words need tags, and no word here is alone under a label")
    tags, tag = np.unique(states.symbol[lexical], return_inverse=True)
    word = states.word[lexical]
    once = np.bincount(word, states.count[lexical])[word] < 1.5
    rare = sorted(set(zip(word[once].tolist(), tag[once].tolist(), strict=True)))
    counts = class_counts([(states.words[number], its_tag) for number, its_tag in rare], len(tags))
    words = {name: number for number, name in enumerate(dict.fromkeys([*states.words, *counts]))}
    return replace(states, words=list(words)).with_rules(
        symbol=np.tile(tags, len(counts)),
        child_symbol=np.full((2, len(tags) * len(counts)), -1),
        word=np.repeat([words[name] for name in counts], len(tags)),
        count=np.concatenate(list(counts.values())),
    )


def _sorted_by(*keys: NDArray) -> Ints:
    """As `np.lexsort`, for keys of at least -1. numpy sorts 16 bits in linear time, so the keys are cut into those."""
    digits = []
    for key in keys:
        shifts = range(0, int(key.max() + 1).bit_length(), 16)
        digits += [((key + 1) >> shift).astype(np.uint16) for shift in shifts]
    return np.lexsort(digits)


def _ranks(order: Ints) -> Ints:
    """Each number's place in `order`, and a last entry so that -1 stays -1."""
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank


def assemble(
    states: States,
    start: str,
    unknown: UnknownWords | Lexicon,
    *,
    longest_chain: int,
    interior_variants: bool = False,
    rule_complete: bool = True,
    initial_count: Floats | None = None,
) -> Grammar:
    """Sort `states` into blocks. `initial_count` [N] says how much of `count` was at the start of a sentence.

    A lexicon for `unknown` is taken over. Its lexical rules must be those of the first symbols, in the same order.
    """
    initial = np.zeros(len(states.symbol)) if initial_count is None else initial_count
    if unknown == "classes":
        states = _with_classes(states)
        initial = np.pad(initial, (0, len(states.symbol) - len(initial)))
    size = len(states.symbol)
    symbol_order = _unary_order(states)
    if isinstance(unknown, Lexicon):
        symbol_order = list(dict.fromkeys([*np.unique(states.symbol[states.word >= 0]).tolist(), *symbol_order]))
    renamed = _ranks(np.array(symbol_order))
    symbol = renamed[states.symbol]
    child_symbol = renamed[states.child_symbol]
    variant = np.zeros(size, np.int64) if states.variant is None else states.variant
    child_variant = np.zeros((2, size), np.int64) if states.child_variant is None else states.child_variant
    left_symbol, right_symbol = child_symbol
    is_unary = (left_symbol >= 0) & (right_symbol < 0)

    def order_by(*keys: Ints) -> Ints:
        return _sorted_by(*keys, variant, right_symbol, left_symbol, is_unary, symbol)

    # Within a block, states follow their children's order, so that neighbours read neighbouring memory.
    rough_rank = _ranks(order_by(states.word))
    left_rank, right_rank = rough_rank[states.child]
    order = order_by(right_rank, left_rank, states.word)
    rank = _ranks(order)

    def ordered(array: NDArray) -> NDArray:
        return array.take(order, -1)  # several times faster than an index on the last of two axes

    changes_rule = np.diff(ordered(np.stack([symbol, *child_symbol]))).any(0)
    block_start = np.flatnonzero(np.r_[True, changes_rule, True])
    first_state = order[block_start[:-1]]
    rule_parent = symbol[first_state]
    variants = np.ones(len(symbol_order), np.int64)
    for owner, own in ((symbol, variant), (child_symbol, child_variant)):
        is_later = (own > 0) & (owner >= 0)
        np.maximum.at(variants, owner[is_later], own[is_later] + 1)

    if isinstance(unknown, Lexicon):
        lexicon = unknown.with_rules(np.flatnonzero(left_symbol[first_state] < 0))
    else:
        lexical = order[states.word[order] >= 0]
        lexicon = Lexicon.learn(
            words=states.words,
            word=states.word[lexical],
            rule=np.searchsorted(block_start, rank[lexical], side="right") - 1,
            count=states.count[lexical],
            initial_count=initial[lexical],
            rule_symbols=[states.symbols[symbol_order[parent]] for parent in rule_parent],
            unknown=unknown,
        )
    arrays = {
        "variants": variants,
        "rule_parent": rule_parent,
        "rule_children": child_symbol[:, first_state],
        "rule_count": np.add.reduceat(states.count[order], block_start[:-1]),
        "block_start": block_start,
        "child": rank[ordered(states.child)],
        "child_variant": ordered(child_variant),
        "variant": variant[order],
        "word": states.word[order],
        "log_alpha": ordered(states.log_alpha),
        "log_beta": ordered(np.where(states.child >= 0, states.log_beta, -np.inf)),
        "log_gamma": states.log_gamma[order],
    }
    symbols = tuple(states.symbols[index] for index in symbol_order)
    return Grammar(
        symbols=symbols,
        start=symbols.index(start),
        lexicon=lexicon,
        interior_variants=interior_variants,
        rule_complete=rule_complete,
        longest_chain=longest_chain,
        training=None,
        **{name: torch.from_numpy(np.ascontiguousarray(array)) for name, array in arrays.items()},
    )


def _unary_order(states: States) -> list[int]:
    """Symbols with the children of unary rules before their parents, so that one sweep over a span mostly suffices."""
    left, right = states.child_symbol
    unary = (left >= 0) & (right < 0)
    size = len(states.symbols)
    rules, which = np.unique(states.symbol[unary] * size + left[unary], return_inverse=True)
    rule_count = np.bincount(which, states.count[unary])
    below = defaultdict(list)
    # Cycles are cut at rules that are met late, so the frequent ones come first.
    for rule in rules[np.argsort(-rule_count, kind="stable")].tolist():
        parent, child = divmod(rule, size)
        below[parent].append(child)

    # A depth-first search in postorder, from a made-up symbol -1 above all others.
    order: list[int] = []
    seen = set()
    stack = [(-1, iter([*below, *range(size)]))]
    while stack:
        parent, children = stack[-1]
        child = next((child for child in children if child not in seen), None)
        if child is None:
            order.append(parent)
            stack.pop()
        else:
            seen.add(child)
            stack.append((child, iter(below[child])))
    return order[:-1]
