"""A factored grammar multiplied out into an ordinary weighted CFG: Goodman's (2001) eight rules for each node."""

import re
from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.runtime.arrays import Bools, Floats, Ints

MAX_RULES = 5_000_000


class Reduction(NamedTuple):
    """K nonterminals; B binary, U unary and X lexical rules, each kind sorted and without repeats.

    The weights are those of known words without smoothing. A nonterminal that only a site mentions has no rules.
    """

    names: tuple[str, ...]  # [K] distinct: `NP`, its variants `NP_1`, `NP_2`, and `|<7>` for a hidden symbol
    labels: tuple[str, ...]  # [K] what trees show; empty if hidden
    words: tuple[str, ...]
    start: int
    binary: Ints  # [B, 3] parent, left, right
    binary_weight: Floats  # [B]
    unary: Ints  # [U, 2] parent, child
    unary_weight: Floats  # [U]
    lexical: Ints  # [X, 2] parent, word
    lexical_weight: Floats  # [X]


class _Option(NamedTuple):
    """What each of the N states may have at one position of a rule."""

    nonterminal: Ints  # [N] or a word
    weight: Floats  # [N] 0 where it may not


class _Kind(NamedTuple):
    """The states of one arity. Each gives a rule for every choice of one option at each position."""

    states: Bools  # [N]
    positions: list[list[_Option]]

    def rule_count(self) -> int:
        """Before equal ones are summed."""
        choices = [np.sum([option.weight > 0 for option in options], 0) for options in self.positions]
        return int(np.prod(choices, 0)[self.states].sum())

    def multiplied(self) -> tuple[Ints, Floats]:
        """The distinct rules [rules, positions], and their weights."""
        rows = []
        weights = []
        for choice in product(*self.positions):
            weight = np.prod([option.weight for option in choice], 0)
            kept = self.states & (weight > 0)
            rows.append(np.stack([option.nonterminal[kept] for option in choice], 1))
            weights.append(weight[kept])
        rules, which = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
        return rules, np.bincount(which.ravel(), np.concatenate(weights), len(rules)).astype(np.float64)


def reduction_rules(grammar: Grammar, max_rules: int = MAX_RULES) -> Reduction:
    """The rules of `grammar`, unless there are more than `max_rules` before equal ones are summed."""
    host = grammar.host
    alpha, beta, gamma = (t.detach().exp().numpy() for t in (host.log_alpha, host.log_beta, host.log_gamma))
    child = host.child.numpy()
    rule = host.state_rule.numpy()
    symbol = host.rule_parent.numpy()[rule]
    child_symbol = host.rule_children.numpy()[:, rule]
    arity = (child_symbol >= 0).sum(0)

    # A nonterminal is a variant of a symbol, or a state at which some fragment goes on.
    first_site = np.append(0, host.variants.numpy().cumsum())
    interior = np.isin(np.arange(len(rule)), child[beta > 0]).astype(np.float64)
    first_interior = first_site[-1]
    sites = first_site[child_symbol] + host.child_variant.numpy()
    parent = [
        _Option(first_site[symbol] + host.variant.numpy(), gamma),
        _Option(first_interior + np.arange(len(rule)), interior),
    ]
    left, right = (
        [_Option(sites[side], alpha[side]), _Option(first_interior + child[side], beta[side])] for side in range(2)
    )
    word = [_Option(host.word.numpy(), np.ones(len(rule)))]
    binary_states = _Kind(arity == 2, [parent, left, right])
    unary_states = _Kind(arity == 1, [parent, left])
    lexical_states = _Kind(arity == 0, [parent, word])

    size = binary_states.rule_count() + unary_states.rule_count() + lexical_states.rule_count()
    if size > max_rules:
        raise DopError(
            f"the reduction has {size:,} rules, and the limit is {max_rules:,}; "
            "raise max_rules, or train on fewer trees or with a depth limit"
        )
    binary, binary_weight = binary_states.multiplied()
    unary, unary_weight = unary_states.multiplied()
    lexical, lexical_weight = lexical_states.multiplied()
    start = first_site[grammar.start]
    used = np.unique(np.concatenate([[start], binary.ravel(), unary.ravel(), lexical[:, 0]]))
    site_symbol = np.repeat(np.arange(len(grammar.symbols)), np.diff(first_site))
    owner = np.concatenate([site_symbol, symbol])[used].tolist()
    lexical[:, 0] = np.searchsorted(used, lexical[:, 0])
    return Reduction(
        _names(grammar, owner),
        tuple(grammar.symbol_labels[index] for index in owner),
        grammar.lexicon.words,
        int(np.searchsorted(used, start)),
        np.searchsorted(used, binary),
        binary_weight,
        np.searchsorted(used, unary),
        unary_weight,
        lexical,
        lexical_weight,
    )


def _names(grammar: Grammar, symbols: list[int]) -> tuple[str, ...]:
    # If a label could pass for a variant, every name gets a number, which a reader can then always take off.
    number_all = any(re.search(r"[_@]\d+$", label) for label in grammar.labels)
    seen: Counter[str] = Counter()
    names = []
    for symbol in symbols:
        base = grammar.symbol_labels[symbol] or f"|<{symbol}>"
        names.append(f"{base}_{seen[base]}" if seen[base] or number_all else base)
        seen[base] += 1
    return tuple(names)
