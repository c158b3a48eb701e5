"""What turns the states of a given CFG or STSG into a model: the checks, the counts and the settings."""

import dataclasses
import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from dopgpu.errors import DopError, warn
from dopgpu.grammar.assemble import States, assemble
from dopgpu.grammar.explicit.expected_counts import BranchingProcess
from dopgpu.grammar.explicit.productions import Place
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import Lexicon, UnknownWords
from dopgpu.grammar.word_classes import ANY_CLASS
from dopgpu.runtime.arrays import Floats
from dopgpu.trees.binarize import is_glue, label_of

_LARGE = 1000  # words, or rules: from here on a grammar is taken to be estimated from a corpus
_PRUNE = 1e-4
_MOST_IMBALANCE = 0.1  # beyond which the backbone, which is normalised, is a poor guide for pruning
_LONGEST_CHAIN = 3  # no treebank says how long unary chains get; Penn's have up to this many rules


def check_names(start: str, parents: Collection[str], mentioned: Mapping[str, Place]) -> None:
    """`mentioned` has the first place at which each nonterminal is to be rewritten."""
    if start not in parents:
        close = difflib.get_close_matches(start, parents, cutoff=0.5)
        raise DopError(f"the start symbol {start} has no rules" + (f"; is it {' or '.join(close)}?" if close else ""))
    missing = [name for name in mentioned if name not in parents]
    if missing:
        names = ", ".join(missing[:5]) + (f" and {len(missing) - 5} more" if len(missing) > 5 else "")
        message = DopError(f"nothing rewrites the nonterminal {names}, so no parse holds it", *mentioned[missing[0]])
        warn(message)


def finish(
    states: States,
    places: Sequence[Place],
    start: str,
    unknown: UnknownWords | None,
    *,
    weighted: bool,
    treebank: tuple[int, Floats, Floats] | None = None,
) -> tuple[Grammar, dict[str, Any]]:
    """The grammar and its settings. `places` [N] say where each state was written.

    `treebank` holds a number of trees, and for the lexical states their counts and initial counts [N] in those.
    """
    lexical = states.word >= 0
    if not lexical.any():
        raise DopError("the grammar has no words")
    process = BranchingProcess(states)
    _refuse_divergence(process, places, weighted)
    states.count = process.expected_counts(states.symbols.index(start))
    is_pcfg = weighted and process.imbalance(states.count) < _MOST_IMBALANCE
    initial_count = None
    if treebank is None:
        # Between a third and a half of a corpus's words occur once, which gives the scale that the lexicon expects.
        states.count /= np.quantile(np.bincount(states.word[lexical], states.count[lexical]), 0.25)
        if unknown == "classes" and ANY_CLASS not in states.words:
            raise DopError("the grammar has no classes of words; only the export of a model trained with them has")
        if unknown is None and ANY_CLASS in states.words:
            unknown = "classes"
        unknown = unknown or ("unseen" if is_pcfg and len(states.words) >= _LARGE else "none")
    else:
        trees, seen, initial_count = treebank
        states.count = np.where(seen > 0, seen, states.count * trees)
        unknown = unknown or "signatures"
    grammar = assemble(
        states,
        start,
        "none" if treebank is None else unknown,
        longest_chain=_LONGEST_CHAIN,
        rule_complete=_every_rule_is_free(states),
        initial_count=initial_count,
    )
    if treebank is None and unknown == "classes":
        grammar = grammar.replace(lexicon=dataclasses.replace(grammar.lexicon, unknown=unknown))
    elif treebank is None and unknown != "none":
        grammar = grammar.replace(lexicon=_with_tagger(grammar, unknown))
    prune = _PRUNE if is_pcfg and len(grammar.rule_parent) >= _LARGE else 0.0
    return grammar, {"unknown": unknown, "prune": prune}


def _refuse_divergence(process: BranchingProcess, places: Sequence[Place], weighted: bool) -> None:
    cycle = process.divergent_cycle()
    if cycle is None:
        return
    first_written = int(np.argmin([places[state].line or 0 for state in cycle]))
    cycle = np.roll(cycle, -first_written).tolist()
    symbols = (process.states.symbols[process.states.symbol[state]] for state in [*cycle, cycle[0]])
    names = " -> ".join(label_of(symbol) or symbol[2:] for symbol in symbols)
    advice = "lower them" if weighted else "give the rules weights"
    raise DopError(
        f"the weights of the unary cycle {names} sum to infinity; {advice}, or set weights to frequencies",
        *places[cycle[0]],
    )


def _every_rule_is_free(states: States) -> bool:
    """Whether each rule can be used by itself from and to variant 0, which gives every tree a derivation."""
    glue = np.array([*map(is_glue, states.symbols), False])
    opens = (states.child_symbol < 0) | np.isfinite(states.log_alpha)
    if states.child_variant is not None:
        opens &= states.child_variant == 0
    free = np.zeros(len(states.symbol), bool)  # a state whose children are all sites, perhaps below glue
    while True:
        grown = (opens | (glue[states.child_symbol] & free[states.child])).all(0)
        if (grown == free).all():
            break
        free = grown
    free &= glue[states.symbol] | np.isfinite(states.log_gamma)
    if states.variant is not None:
        free &= states.variant == 0
    _, rule = np.unique(np.vstack([states.symbol, states.child_symbol, states.word]), axis=1, return_inverse=True)
    return bool(np.bincount(rule.ravel(), free).all())


def _with_tagger(grammar: Grammar, unknown: UnknownWords) -> Lexicon:
    """Smoothed lexicons give a rare word every open tag; the tagger learns only from the tags that it was seen with."""
    lexicon = grammar.lexicon
    rule = lexicon.pair_rule
    count = lexicon.pair_count
    most = np.zeros(len(grammar.rule_parent))
    np.maximum.at(most, rule, count)
    seen = count >= np.minimum(0.5, most[rule])
    symbols = [grammar.symbols[parent] for parent in grammar.rule_parent.tolist()]
    learned = Lexicon.learn(
        lexicon.words, lexicon.pair_word[seen], rule[seen], count[seen], np.zeros(seen.sum()), symbols, unknown
    )
    return dataclasses.replace(lexicon, unknown=unknown, tagger=learned.tagger)
