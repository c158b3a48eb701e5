"""From a model to an ordinary PCFG that other parsers run, and from a list of fragments to its file."""

import gzip
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from dopgpu.arguments import check_choice, public
from dopgpu.errors import DopError, warn
from dopgpu.formats.grammars import bitpar, nltk_text
from dopgpu.formats.grammars.companions import lexicon_name, role_of
from dopgpu.formats.textfile import Source, atomic_write, source_name
from dopgpu.grammar.explicit.productions import Rule, Word, guess_start, read_number
from dopgpu.grammar.explicit.reduction import MAX_RULES, reduction_rules
from dopgpu.imports import require
from dopgpu.model import Model, engine_of, single_engine_of
from dopgpu.trees.binarize import is_glue, label_of
from dopgpu.trees.tree import as_tree

Children = tuple[str | Word, ...]

EXPORT_FORMATS = ("nltk", "bitpar")

_NLTK_TOLERANCE = 0.01  # by which NLTK lets a nonterminal's probabilities miss 1
_LEFT_CORNER_RULES = 20_000  # from so many on, NLTK is not asked for its table of left corners, which is slow


@public
def export(model: Model, path: Source, format: str = "nltk", *, max_rules: int = MAX_RULES) -> list[str]:
    """Write the model as a PCFG with at most eight rules for each state, and return the paths written.

    In bitpar's format the lexicon goes beside `path`, with the suffix `.lex`. Names that end in `.gz` are compressed.

    >>> dopgpu.export(dopgpu.train(trees, unknown="none"), "demo.pcfg")
    ['demo.pcfg']
    """
    check_choice("format", format, EXPORT_FORMATS)
    name = source_name(path)
    rules, start = _rules(model, max_rules)
    if format == "nltk":
        return _write({name: nltk_text.written(_for_nltk(model, rules), start)})

    if role_of(name) == "lexicon" or path == "-" or (os.path.exists(name) and not os.path.isfile(name)):
        raise DopError("bitpar's format takes two files; give a name like grammar.rules", name)
    for label in model.labels:
        if bitpar.symbol_of(label) != label:
            raise DopError(f"the label {label} would be read back as a binarization symbol; export to nltk")
    phrasal = [rule for rule in rules if isinstance(rule.children[0], str)]
    if not phrasal:
        raise DopError("bitpar's format needs a rule that is not lexical; export to nltk")
    if unbalanced := _unbalanced(rules):
        warn(f"{unbalanced}; bitpar normalises them, and load keeps them with weights set to probabilities")
    if guess_start([*phrasal, *rules], first_rule=True) != start:
        warn(f"bitpar's format cannot say that the start symbol is {start}; give it when you load the grammar")
    return _write({name: bitpar.written_rules(rules), lexicon_name(name): bitpar.written_lexicon(rules)})


@public
def to_nltk(model: Model, *, max_rules: int = MAX_RULES) -> Any:
    """The rules that `export` writes, as an `nltk.PCFG`; an `nltk.CFG` if the model is an unweighted grammar.

    >>> dopgpu.to_nltk(dopgpu.train(trees, unknown="none")).start()
    TOP
    """
    nltk = require("nltk", "to_nltk")
    rules, start = _rules(model, max_rules)
    productions = []
    for rule in _for_nltk(model, rules):
        parent = nltk.Nonterminal(rule.parent)
        children = [child.text if isinstance(child, Word) else nltk.Nonterminal(child) for child in rule.children]
        if rule.number is None:
            productions.append(nltk.Production(parent, children))
        else:
            productions.append(nltk.ProbabilisticProduction(parent, children, prob=rule.number))
    kind = nltk.PCFG if hasattr(productions[0], "prob") else nltk.CFG
    return kind(nltk.Nonterminal(start), productions, calculate_leftcorners=len(productions) < _LEFT_CORNER_RULES)


def write_fragments(fragments: Mapping[Any, Any], path: Source) -> None:
    """Write fragments and their weights, as `list_fragments` gives them, to a file that `load` reads.

    >>> dopgpu.write_fragments({"(S (A) b)": 1, "(A a)": 1}, "tiny.fragments")
    """
    if not isinstance(fragments, Mapping):
        raise DopError("expected a mapping from fragments to their weights")
    lines = (f"{as_tree(fragment)}\t{read_number(str(weight))!r}" for fragment, weight in fragments.items())
    _write({source_name(path): lines})


def _rules(model: Model, max_rules: int) -> tuple[list[Rule], str]:
    """The reduction's rules, those of the start symbol first, and that symbol."""
    if not isinstance(model, Model):
        raise DopError(f"expected a model, not {type(model).__name__}")
    reduction = reduction_rules(single_engine_of(model, "exporting").grammar, max_rules)
    names = reduction.names
    words = [Word(word) for word in reduction.words]
    rules = [
        Rule(names[parent], tuple(below[child] for child in children), weight)
        for table, weights, below in (
            (reduction.binary, reduction.binary_weight, names),
            (reduction.unary, reduction.unary_weight, names),
            (reduction.lexical, reduction.lexical_weight, words),
        )
        for (parent, *children), weight in zip(table.tolist(), weights.tolist(), strict=True)
    ]
    # A sum of probabilities may be rounded to just above 1, which makes readers refuse it or take it for a frequency.
    rules = [rule._replace(number=1.0) if 1 < (rule.number or 0) < 1 + 1e-6 else rule for rule in rules]
    if engine_of(model).grammar.lexicon.smooths:
        warn(
            "a PCFG has no model of unknown words, so the export gives each word only the tags that it has had; "
            "a model trained with unknown set to classes keeps its own"
        )
    start = names[reduction.start]
    return sorted(rules, key=lambda rule: rule.parent != start), start


def _unbalanced(rules: list[Rule]) -> str | None:
    """A sentence about the first nonterminal whose weights are not probabilities, if there is one."""
    totals: dict[str, float] = defaultdict(float)
    for rule in rules:
        totals[rule.parent] += rule.number or 0
    for rule in rules:
        if abs(totals[rule.parent] - 1) >= _NLTK_TOLERANCE or (rule.number or 0) > 1:
            return f"the weights of {rule.parent} sum to {totals[rule.parent]:.4g}, not 1"
    return None


def _unglued(children: Children, glue: Mapping[Any, Children]) -> Children:
    while any(child in glue for child in children):
        children = tuple(part for child in children for part in glue.get(child, (child,)))
    return children


def _for_nltk(model: Model, rules: list[Rule]) -> list[Rule]:
    """Long rules whole again where only glue has split them, and without weights if the grammar has none."""
    hidden = [rule for rule in rules if nltk_text.symbol_of(rule.parent) != rule.parent]
    glue = {rule.parent: rule.children for rule in hidden if rule.number == 1}
    only_glue = all(label_of(symbol) or is_glue(symbol) for symbol in engine_of(model).grammar.symbols)
    if only_glue and len(glue) == len(hidden):
        rules = [rule._replace(children=_unglued(rule.children, glue)) for rule in rules if rule.parent not in glue]
    if unbalanced := _unbalanced(rules):
        if any(rule.number != 1 for rule in rules):
            raise DopError(f"NLTK takes only probabilities, and {unbalanced}; export to bitpar")
        return [rule._replace(number=None) for rule in rules]
    return rules


def _write(files: Mapping[str, Iterable[str]]) -> list[str]:
    """No file is replaced until all are written."""
    with ExitStack() as stack:
        for name, lines in files.items():
            data = "".join(line + "\n" for line in lines).encode()
            stream = stack.enter_context(atomic_write(name))
            stream.write(gzip.compress(data, 6, mtime=0) if name.endswith(".gz") else data)
            stream.flush()
    return list(files)
