"""The training trees in which a fragment occurs."""

from functools import cache

import numpy as np

from dopgpu.errors import DopError
from dopgpu.explanation.patterns import Pattern, patterns
from dopgpu.grammar.grammar import Grammar
from dopgpu.runtime.arrays import Bools
from dopgpu.trees.tree import Tree


def sources(grammar: Grammar, fragment: Tree) -> dict[int, Tree]:
    training = grammar.training
    if training is None:
        raise DopError(
            "this model does not hold its training trees, as it comes from a grammar file or from a model file of "
            "format 1; train it again to see where a fragment comes from"
        )
    symbols = {symbol: number for number, symbol in enumerate(training.symbols)}
    words = {word: number for number, word in enumerate(training.words)}
    arity = (training.child >= 0).sum(0)

    @cache
    def fits(pattern: Pattern) -> Bools:
        """[N + 1] at which subtrees; the last entry answers for -1."""
        fitting = training.symbol == symbols.get(grammar.symbols[pattern.symbol], -1)
        if pattern.rule >= 0:
            fitting &= arity == len(pattern.children)
            fitting &= training.word == (words.get(pattern.word, -2) if pattern.word else -1)
        for child, below in zip(pattern.children, training.child, strict=False):
            fitting &= fits(child)[below]
        return np.append(fitting, False)

    holds = np.zeros(len(training.symbol) + 1, bool)
    for pattern in patterns(grammar, fragment):
        holds |= fits(pattern)
    # A subtree holds the fragment also if one of its children does.
    while (parents := holds[training.child].any(0) & ~holds[:-1]).any():
        holds[:-1] |= parents
    return {number: training.trees[number] for number in np.flatnonzero(holds[training.roots]).tolist()}
