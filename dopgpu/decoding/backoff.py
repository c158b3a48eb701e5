"""Backing off: a sentence that has no parse under a model is parsed by weaker and weaker ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dopgpu.decoding.fallback import without_parse
from dopgpu.decoding.result import Backoff, Parse
from dopgpu.grammar.assemble import States, assemble
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.estimation.weights import constant_beta
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import Lexicon
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.batch import Batch
from dopgpu.trees.binarize import Binarization, label_of, markov_symbol
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

_NEW_RULE_COUNT = 0.1  # of a known child of a phrase, in a place where it has not been seen
_ANY_CHILD_COUNT = 0.001  # of any label at all below the root
_PRUNE = 1e-3  # for a weaker model, where the model itself is parsed exactly


def may_back_off(grammar: Grammar, settings: Mapping[str, Any]) -> bool:
    """Not a given grammar, nor a model that asks for exact DOP, nor one whose file has no trees."""
    return grammar.training is not None and settings.get("markov") is not None and grammar.lexicon.unknown != "none"


def _smoothed(grammar: Grammar) -> Grammar:
    """The model itself, with a lexicon that can give a word any tag."""
    if grammar.lexicon.smooths:
        return grammar
    return grammar.replace(lexicon=replace(grammar.lexicon, unknown="signatures"))


def _chained(tree: Tree) -> Tree:
    """The tree with each child but a phrase's first under a hidden node of its own, which knows only the phrase."""
    done: dict[int, Tree] = {}
    for node in reversed(list(tree.subtrees())):
        first, *others = (child if isinstance(child, str) else done[id(child)] for child in node.children)
        rest: tuple[Tree, ...] = ()
        for child in reversed(others):
            rest = (Tree(markov_symbol(node.label), (child, *rest)),)
        done[id(node)] = Tree(node.label, (first, *rest))
    return done[id(tree)]


def _with_any_order(states: States, root: str, permissive: bool) -> States:
    """Let each phrase have two or more of its known children, in any order.

    If `permissive`, the root may have two or more of any label, and a phrase that has had an only child any known one.
    A tag at the root stays a tag, over one word.
    """
    symbols = {name: number for number, name in enumerate(states.symbols)}
    owner = {symbols[markov_symbol(name)]: number for name, number in symbols.items() if markov_symbol(name) in symbols}
    pairs = zip(states.symbol.tolist(), states.child_symbol[0].tolist(), strict=True)
    known = {(owner.get(parent, parent), child): _NEW_RULE_COUNT for parent, child in pairs if child >= 0}
    opens_root = permissive and any(phrase == symbols[root] for phrase, _ in known)
    others = [number for name, number in symbols.items() if opens_root and label_of(name) and name != root]
    counts = {(symbols[root], number): _ANY_CHILD_COUNT for number in others} | known
    unary = set(states.symbol[(states.child_symbol[0] >= 0) & (states.child_symbol[1] < 0)].tolist())
    rules = []
    for (phrase, child), count in counts.items():
        rest = symbols.setdefault(markov_symbol(states.symbols[phrase]), len(symbols))
        rules += [(phrase, child, rest, count), (rest, child, rest, count), (rest, child, -1, count)]
        if permissive and phrase in unary and (phrase, child) in known:
            rules.append((phrase, child, -1, count))
    columns = np.array(rules).reshape(-1, 4).T
    parent = columns[0].astype(np.int64)
    children = columns[1:3].astype(np.int64)
    return replace(states, symbols=list(symbols)).with_rules(parent, children, np.full(len(rules), -1), columns[3])


@dataclass(frozen=True)
class _Retrained:
    """Makes Bonnema's model of a grammar's training trees, in which a child depends on no sibling."""

    permissive: bool

    def __call__(self, grammar: Grammar) -> Grammar:
        assert grammar.training is not None
        trees = grammar.training.trees
        root = grammar.symbol_labels[grammar.start]
        subtrees = Subtrees.of(map(_chained, trees), Binarization(None))
        states = _with_any_order(constant_beta(subtrees, 0.5), root, self.permissive)
        initial = np.pad(subtrees.initial_count, (0, len(states.symbol) - len(subtrees.symbol)))
        weaker = assemble(states, root, "signatures", longest_chain=subtrees.longest_chain, initial_count=initial)
        return weaker.to(grammar.device, grammar.dtype)


_WEAKER: dict[Backoff, Callable[[Grammar], Grammar]] = {
    "tags": _smoothed,
    "markov": _Retrained(permissive=False),
    "permissive": _Retrained(permissive=True),
}


def _could_help(step: Backoff, sentence: Sentence, lexicon: Lexicon) -> bool:
    if len(sentence) == 1 and not sentence.tags:  # it would get whichever tag makes a sentence, and no context objects
        return False
    # A given tag stays, and is always possible where the lexicon smooths.
    return step != "tags" or not (lexicon.smooths and set(sentence.tags or (None,)) <= set(lexicon.tags))


def _reparsed(parsed: ParsedBatch, lost: list[int], step: Backoff, prune: float) -> ParsedBatch:
    """The `lost` sentences under a weaker model, and under the potentials that still hold there."""
    grammar = parsed.engine.grammar.derived(_WEAKER[step])
    batch = Batch.of(grammar, [parsed.batch.sentences[index] for index in lost], any_tag=step == "tags")
    carried = (potential.for_backoff(lost, batch.longest) for potential in parsed.potentials)
    engine = parsed.engine._replace(grammar=grammar, potentials=tuple(each for each in carried if each is not None))
    return ParsedBatch(engine, batch, prune or _PRUNE)


def with_backoff(
    parsed: ParsedBatch, *, decode: Callable[[ParsedBatch], list[Parse]], prune: float, backoff: bool, fallback: bool
) -> list[Parse]:
    """What `decode` gives, which makes no fallback trees, and the best that can be done where that is no parse."""
    parses = decode(parsed)
    lexicon = parsed.engine.grammar.lexicon
    lost = [index for index, parse in enumerate(parses) if parse.status == "no-parse"]
    for step in _WEAKER if backoff else ():
        hopeful = (index for index in lost if index not in parsed.impossible)
        tried = [index for index in hopeful if _could_help(step, parsed.batch.sentences[index], lexicon)]
        for index, parse in zip(tried, decode(_reparsed(parsed, tried, step, prune)) if tried else (), strict=True):
            if parse.status == "ok":
                parses[index] = replace(parse, backoff=step)
                lost.remove(index)
    for index in lost:
        parses[index] = without_parse(parsed, index, prune, fallback)
    return parses
