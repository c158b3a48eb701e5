"""From weighted fragments to a grammar. Each distinct part of a fragment is a state, and offers no choice."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.assemble import States
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.explicit.completion import check_names, finish
from dopgpu.grammar.explicit.productions import Fragment, Place, WeightKind, plain_weights
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import UnknownWords
from dopgpu.runtime.arrays import Floats
from dopgpu.trees.binarize import Binarization, word_symbol
from dopgpu.trees.tree import Tree


def guess_weights(fragments: Sequence[Fragment]) -> WeightKind:
    numbers = [fragment.number for fragment in fragments]
    return "frequencies" if max(numbers) > 1 and all(map(float.is_integer, numbers)) else "probabilities"


def grammar_of_fragments(
    fragments: Sequence[Fragment],
    start: str,
    kind: WeightKind,
    *,
    unknown: UnknownWords | None,
    treebank: Sequence[Tree] | None = None,
) -> tuple[Grammar, dict[str, Any]]:
    """The grammar and its settings. The lexicon takes its counts from `treebank`, if there is one."""
    weights = plain_weights(fragments, kind)
    fragments = [fragment for fragment, weight in zip(fragments, weights, strict=True) if weight]
    sites: dict[str, Place] = {}
    for fragment in fragments:
        if not fragment.tree.children:
            raise DopError(f"the fragment {fragment} is empty, which is not supported", *fragment.place)
        for node in fragment.tree.subtrees():
            if not node.children:
                sites.setdefault(node.label, fragment.place)
    check_names(start, {fragment.parent for fragment in fragments}, sites)

    subtrees = Subtrees.of((fragment.tree for fragment in fragments), Binarization(None))
    size = len(subtrees.symbol)
    with np.errstate(divide="ignore"):
        log_gamma = np.log(np.bincount(subtrees.roots, [weight for weight in weights if weight], size))
    states = subtrees.weighted(log_alpha=np.full((2, size), -np.inf), log_beta=np.zeros((2, size)), log_gamma=log_gamma)
    # States are numbered as they are met, so each is first written in the first fragment whose root is not before it.
    written_in = np.searchsorted(np.maximum.accumulate(subtrees.roots), np.arange(size))
    written_in[subtrees.roots] = np.arange(len(fragments))
    places = [fragments[index].place for index in written_in.tolist()]
    counts = None if treebank is None else (len(treebank), *_lexical_counts(states, treebank))
    grammar, settings = finish(states, places, start, unknown, weighted=True, treebank=counts)
    return grammar, {"weights": kind, "fragments": len(np.unique(subtrees.roots))} | settings


def _lexical_counts(states: States, trees: Sequence[Tree]) -> tuple[Floats, Floats]:
    """[N] twice: how often the trees have each lexical state, anywhere and at their first word."""
    anywhere: Counter[tuple[str, str]] = Counter()
    initial: Counter[tuple[str, str]] = Counter()
    for tree in trees:
        pairs = [(tag or word_symbol(word), word) for tag, word in zip(tree.tags(), tree.leaves(), strict=True)]
        anywhere.update(pairs)
        initial.update(pairs[:1])
    counts = np.zeros(len(states.symbol))
    initial_counts = np.zeros(len(states.symbol))
    for state in np.flatnonzero(states.word >= 0).tolist():
        pair = states.symbols[states.symbol[state]], states.words[states.word[state]]
        counts[state] = anywhere[pair]
        initial_counts[state] = initial[pair]
    return counts, initial_counts
