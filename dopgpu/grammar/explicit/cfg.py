"""From weighted context-free rules of any length to a grammar. Each distinct rule is a state, on top of its glue."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.assemble import States
from dopgpu.grammar.explicit.completion import check_names, finish
from dopgpu.grammar.explicit.productions import Place, Rule, WeightKind, Word, at, plain_weights
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import UnknownWords
from dopgpu.trees.binarize import label_of, sequence_symbol, word_symbol
from dopgpu.trees.tree import Tree, as_tree, checked_token, normalize_word

_NUMBERED = re.compile(r"(.+)[_@](\d{1,18})")


class _Child(NamedTuple):
    """How a rule refers to a child: by a variant that is substituted or, for glue and words, by its state."""

    symbol: int
    variant: int = 0
    state: int = -1


_NO_CHILD = _Child(-1)


def _split(name: str) -> tuple[str, int]:
    """`NP_3` as its label and its number, which is -1 if there is none."""
    match = _NUMBERED.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, -1)


def _looks_latent(names: Iterable[str], start: str) -> bool:
    """Whether some label comes in two forms, or all but the start are numbered."""
    parts = {name: _split(name) for name in names}
    numbered = [number >= 0 for name, (_, number) in parts.items() if name != start]
    return len({base for base, _ in parts.values()}) < len(parts) or (bool(numbered) and all(numbered))


class _Table:
    """The distinct states of the rules that have been added."""

    def __init__(self) -> None:
        self.symbols: dict[str, int] = {}
        self.words: dict[str, int] = {}
        self.nonterminals: dict[str, tuple[str, _Child]] = {}  # by name: the symbol, and how a rule refers to it
        self.rows: dict[tuple[int, ...], int] = {}  # symbol, variant, word, left child, right child
        self.weights: list[float] = []
        self.places: list[Place] = []

    def symbol(self, name: str) -> int:
        return self.symbols.setdefault(name, len(self.symbols))

    def add(self, rule: Rule) -> int:
        """The state of `rule`."""
        _, (symbol, variant, _) = self.nonterminals[rule.parent]
        first, *others = rule.children
        if isinstance(first, Word) and not others:
            return self._state(rule, symbol, variant, word=self._word(first, rule.place))
        names, children = zip(*(self._child(rule, child) for child in rule.children), strict=True)
        right = children[-1] if others else _NO_CHILD
        for index in range(len(children) - 2, 0, -1):
            glue = self.symbol(sequence_symbol(list(names[index:])))
            right = _Child(glue, state=self._state(rule, glue, 0, children[index], right))
        return self._state(rule, symbol, variant, children[0], right)

    def _child(self, rule: Rule, child: str | Word) -> tuple[str, _Child]:
        if not isinstance(child, Word):
            return self.nonterminals[child]
        word = self._word(child, rule.place)
        name = word_symbol(normalize_word(child.text))
        symbol = self.symbol(name)
        return name, _Child(symbol, state=self._state(rule, symbol, 0, word=word))

    def _word(self, word: Word, place: Place) -> int:
        if word.text not in self.words:
            with at(place):
                checked_token(word.text, "word")
        return self.words.setdefault(normalize_word(word.text), len(self.words))

    def _state(
        self, rule: Rule, symbol: int, variant: int, left: _Child = _NO_CHILD, right: _Child = _NO_CHILD, word: int = -1
    ) -> int:
        state = self.rows.setdefault((symbol, variant, word, *left, *right), len(self.rows))
        if state == len(self.weights):
            self.weights.append(0.0)
            self.places.append(rule.place)
        return state

    def states(self) -> States:
        symbol, variant, word, *of_children = np.array(list(self.rows), np.int64).T
        by_side = np.reshape(of_children, (2, len(_Child._fields), -1))
        child_symbol, child_variant, child = by_side.swapaxes(0, 1)
        with np.errstate(divide="ignore"):
            log_gamma = np.log(self.weights)
        return States(
            list(self.symbols),
            list(self.words),
            symbol=symbol,
            child_symbol=child_symbol,
            child=child,
            word=word,
            count=np.zeros(len(self.rows)),
            log_alpha=np.where(child < 0, 0.0, -np.inf),
            log_beta=np.where(child < 0, -np.inf, 0.0),
            log_gamma=log_gamma,
            variant=variant,
            child_variant=child_variant,
        )


def grammar_of_rules(
    rules: Sequence[Rule],
    start: str,
    kind: WeightKind,
    *,
    latent: bool | None,
    unknown: UnknownWords | None,
    symbol_of: Callable[[str], str],
) -> tuple[Grammar, dict[str, Any]]:
    """The grammar and its settings. `symbol_of` knows which names the rules' format hides or annotates."""
    for rule in rules:
        if not rule.children or Word("") in rule.children:
            raise DopError(f"{rule.parent} has an empty rule, which is not supported; multiply it out", *rule.place)
    weighted = any(rule.number is not None for rule in rules)
    if not weighted:  # to say a rule twice is not to weight it
        distinct = {(rule.parent, rule.children): rule for rule in reversed(rules)}
        rules = list(distinct.values())[::-1]
    weights = plain_weights(rules, kind)
    used = [(rule, weight) for rule, weight in zip(rules, weights, strict=True) if weight]
    parents = {rule.parent: rule.place for rule, _ in reversed(used)}
    mentioned: dict[str, Place] = {}
    for rule, _ in used:
        for child in rule.children:
            if not isinstance(child, Word):
                mentioned.setdefault(child, rule.place)
    if start not in parents and f"{start}_0" in parents and f"{start}_1" not in parents:
        start = f"{start}_0"
    check_names(start, parents, mentioned)

    places = mentioned | parents
    if latent is None:
        latent = weighted and _looks_latent(places, start)
    table = _Table()
    variants: dict[str, int] = defaultdict(int)
    # Parses start from variant 0, so the start is named first.
    for name in sorted(places, key=lambda name: (name != start, _split(name), name)):
        base, _ = _split(name)
        symbol = symbol_of(base if latent else name)
        if label := label_of(symbol):
            with at(places[name]):
                symbol = as_tree(Tree(label)).label + symbol[len(label) :]
        elif name == start:
            raise DopError(f"the start symbol {start} is a hidden symbol")
        table.nonterminals[name] = symbol, _Child(table.symbol(symbol), variants[symbol])
        variants[symbol] += 1
    for rule, weight in used:
        state = table.add(rule)
        table.weights[state] += weight
    start_symbol, _ = table.nonterminals[start]
    grammar, settings = finish(table.states(), table.places, start_symbol, unknown, weighted=weighted)
    return grammar, {"weights": kind if weighted or kind == "frequencies" else None, "latent": latent} | settings
