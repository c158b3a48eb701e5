"""The weaker models for backing off: Bonnema's model of a grammar's training trees, with children in any order.

They are made in the middle of a run. So they come from the arrays that the grammar holds, and share its lexicon.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dopgpu.grammar.assemble import States, assemble
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.estimation.weights import constant_beta
from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.grammar.training_trees import TrainingTrees
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.trees.binarize import label_of, markov_symbol

_NEW_RULE_COUNT = 0.1  # of a known child of a phrase, in a place where it has not been seen
_ANY_CHILD_COUNT = 0.001  # of any label at all below the root
_MOST_TREES = 4000  # that give fragments; the others only add their rules


def _occurrences(training: TrainingTrees, roots: Ints) -> Floats:
    """[N] how often each subtree occurs in the trees with these `roots`."""
    levels = [roots]
    while len(levels[-1]):
        below = training.child.take(levels[-1], 1).ravel()
        levels.append(below[below >= 0])
    return np.bincount(np.concatenate(levels), minlength=len(training.symbol)).astype(np.float64)


class _Children(NamedTuple):
    """The C children of the distinct phrases, without binarization: by phrase, and from its last child to its first."""

    phrase: Ints  # [C] subtrees of the training trees
    child: Ints  # [C]

    @staticmethod
    def of(training: TrainingTrees) -> "_Children":
        is_hidden = np.array([not label_of(symbol) for symbol in training.symbols])[training.symbol]
        is_inner = np.append(is_hidden & (training.word < 0), False)
        phrase = node = np.flatnonzero(~is_hidden & (training.word < 0))
        # Each node sheds a child at one end, and leaves the rest to a hidden node, until there are two.
        lasts: list[Ints] = []
        firsts: list[Ints] = []
        while len(node):
            left, right = training.child.take(node, 1)
            for found, child in ((firsts, left), (lasts, right)):
                found.append(np.stack([phrase, child]).compress((child >= 0) & ~is_inner[child], 1))
            rest = np.where(is_inner[left], left, right)
            phrase = phrase[is_inner[rest]]
            node = rest[is_inner[rest]]
        pairs = np.hstack([*lasts, *reversed(firsts)])
        return _Children(*pairs.take(np.argsort(pairs[0], kind="stable"), 1))


def _chained(grammar: Grammar) -> Subtrees:
    """The trees with each child but a phrase's first under a hidden node of its own, which knows only the phrase.

    The subtrees are the lexicon's P pairs, and then one for each of the C children. Equal ones are not merged.
    """
    training = grammar.training
    assert training is not None
    lexicon = grammar.lexicon
    lexical_rules, pair_symbol = np.unique(lexicon.pair_rule, return_inverse=True)
    lexical = [grammar.symbols[symbol] for symbol in grammar.host_structure.rule_parent.numpy()[lexical_rules]]
    phrase, child = _Children.of(training)
    labels = {label_of(training.symbols[symbol]) for symbol in np.flatnonzero(np.bincount(training.symbol[phrase]))}
    names = list(dict.fromkeys([*lexical, *sorted(labels), *map(markov_symbol, sorted(labels))]))
    number = {name: place for place, name in enumerate(names)}

    def renamed(symbols: Iterable[str]) -> Ints:
        return np.array([number.get(name, -1) for name in symbols])

    labels_of = list(map(label_of, training.symbols))
    is_first = np.diff(phrase, append=-1) != 0
    is_last = np.roll(is_first, 1)
    owner = training.symbol[phrase]
    symbol = np.where(is_first, renamed(labels_of)[owner], renamed(map(markov_symbol, labels_of))[owner])

    # Where each subtree of the training trees has gone. The lexicon numbers their words as they do.
    place = len(pair_symbol) + np.arange(len(phrase))
    moved = np.empty(len(training.symbol), np.int64)
    moved[phrase[is_first]] = place[is_first]
    leaves = np.flatnonzero(training.word >= 0)
    leaf_rule = lexical_rules[renamed(training.symbols)[training.symbol[leaves]]]
    moved[leaves] = lexicon.find_pairs(training.word[leaves], leaf_rule)

    sample = training.roots[:: math.ceil(len(training.roots) / _MOST_TREES)]
    count = _occurrences(training, sample)[phrase] * (len(training.roots) / len(sample))
    children = np.hstack([np.full((2, len(pair_symbol)), -1), [moved[child], np.where(is_last, -1, place - 1)]])
    symbol = np.concatenate([pair_symbol, symbol])
    whole = Subtrees(
        symbols=names,
        words=list(lexicon.words),
        symbol=symbol,
        word=np.pad(lexicon.pair_word, (0, len(phrase)), constant_values=-1),
        child_symbol=np.append(symbol, -1)[children],
        child=children,
        count=np.concatenate([lexicon.pair_count, count]),
        initial_count=np.zeros(len(symbol)),
        roots=moved[sample],
        longest_chain=grammar.longest_chain,
    )
    return whole if len(sample) == len(training.roots) else _with_all_rules(whole)


def _with_all_rules(subtrees: Subtrees) -> Subtrees:
    """Those that have a count, and one with the count 1 for each rule that they lack."""
    size = len(subtrees.symbols) + 1
    left, right = subtrees.child_symbol
    rule = 2 * (subtrees.symbol * size + left + 1) + (right >= 0)  # the right child follows from the parent
    is_kept = (subtrees.count > 0) | (subtrees.word >= 0)
    lacking = np.flatnonzero(~np.isin(rule, rule[is_kept]))
    added = lacking[np.unique(rule[lacking], return_index=True)[1]]
    is_kept[added] = True
    return replace(subtrees, count=np.where(is_kept & (subtrees.count == 0), 1, subtrees.count)).only(is_kept)


@structural
def _bonnema(grammar: Grammar) -> States:
    return constant_beta(_chained(grammar), 0.5)


def _with_any_order(states: States, root: str, permissive: bool) -> States:
    """Let each phrase have two or more of its known children, in any order.

    If `permissive`, the root may have two or more of any label, and a phrase that has had an only child any known one.
    A tag at the root stays a tag, over one word.
    """
    symbols = {name: number for number, name in enumerate(states.symbols)}
    rest = {number: symbols[markov_symbol(name)] for name, number in symbols.items() if markov_symbol(name) in symbols}
    owner = {hidden: phrase for phrase, hidden in rest.items()}
    left, right = states.child_symbol
    codes = np.unique((states.symbol * len(symbols) + left)[left >= 0])
    pairs = (divmod(code, len(symbols)) for code in codes.tolist())
    known = {(owner.get(parent, parent), child): _NEW_RULE_COUNT for parent, child in pairs}
    opens_root = permissive and symbols[root] in rest
    others = [number for name, number in symbols.items() if opens_root and label_of(name) and name != root]
    counts = {(symbols[root], number): _ANY_CHILD_COUNT for number in others} | known
    unary = set(np.unique(states.symbol[(left >= 0) & (right < 0)]).tolist())
    rules = []
    for (phrase, child), count in counts.items():
        hidden = rest[phrase]
        rules += [(phrase, child, hidden, count), (hidden, child, hidden, count), (hidden, child, -1, count)]
        if permissive and phrase in unary and (phrase, child) in known:
            rules.append((phrase, child, -1, count))
    columns = np.array(rules).reshape(-1, 4).T
    parent = columns[0].astype(np.int64)
    children = columns[1:3].astype(np.int64)
    return states.with_rules(parent, children, np.full(len(rules), -1), columns[3])


def any_order(grammar: Grammar, *, permissive: bool) -> Grammar:
    """A model of the grammar's training trees in which a child depends on no sibling."""
    root = grammar.symbol_labels[grammar.start]
    states = _with_any_order(grammar.derived(_bonnema), root, permissive)
    lexicon = replace(grammar.lexicon, unknown="signatures")
    weaker = assemble(states, root, lexicon, longest_chain=grammar.longest_chain + 1)
    return weaker.to(grammar.device, grammar.dtype)
