"""From a grammar that is given as Python objects to a model."""

from collections.abc import Iterable, Mapping
from typing import Any

from dopgpu.arguments import public
from dopgpu.errors import DopError
from dopgpu.formats.grammars.nltk_text import symbol_of
from dopgpu.formats.grammars.reading import check_grammar_options
from dopgpu.grammar.explicit import stsg
from dopgpu.grammar.explicit.cfg import grammar_of_rules
from dopgpu.grammar.explicit.productions import Fragment, Rule, WeightKind, Word, guess_start, read_number
from dopgpu.grammar.lexicon import UnknownWords
from dopgpu.model import Model
from dopgpu.runtime.garbage import without_collection
from dopgpu.training import checked_trees
from dopgpu.trees.tree import as_tree, checked_token


@public
def from_fragments(
    fragments: Mapping[Any, Any],
    *,
    start: str | None = None,
    weights: WeightKind | None = None,
    treebank: Iterable[Any] | None = None,
    unknown: UnknownWords | None = None,
) -> Model:
    """The tree substitution grammar with these fragments, in which `(B)` is a site, and their weights.

    With `treebank`, the model has that treebank's start symbol and its model of unknown words.

    >>> print(*dopgpu.from_fragments({"(S (A) b)": 1, "(A a)": 1}).parse(["a b"]))
    (S (A a) b)
    """
    check_grammar_options(weights, unknown)
    if not isinstance(fragments, Mapping) or not fragments:
        raise DopError("expected a mapping from one or more fragments to their weights")
    with without_collection():
        listed = []
        for fragment, weight in fragments.items():
            try:
                listed.append(Fragment(as_tree(fragment), read_number(str(weight))))
            except DopError as error:
                raise DopError(f"fragment {str(fragment)[:60]}: {error.cause}") from None
        trees = None
        if treebank is not None:
            trees, root = checked_trees(treebank)
            start = start or root
        start = start or guess_start(listed)
        kind = weights or stsg.guess_weights(listed)
        grammar, settings = stsg.grammar_of_fragments(listed, start, kind, unknown=unknown, treebank=trees)
    return Model(grammar, {"format": "fragments"} | settings)


@public
def from_nltk(
    grammar: Any, *, weights: WeightKind | None = None, latent: bool | None = None, unknown: UnknownWords | None = None
) -> Model:
    """The model of an `nltk.CFG` or `nltk.PCFG`. The options are those of `load`.

    >>> print(*dopgpu.from_nltk(nltk.CFG.fromstring("S -> 'a' S | 'b'")).parse(["a b"]))
    (S a (S b))
    """
    check_grammar_options(weights, unknown)
    if not (hasattr(grammar, "productions") and hasattr(grammar, "start")):
        raise DopError(f"expected an nltk.CFG or nltk.PCFG, not {type(grammar).__name__}; load reads a file")

    def name(nonterminal: Any) -> str:
        if not hasattr(nonterminal, "symbol") or isinstance(nonterminal, Mapping):
            raise DopError(f"{nonterminal!r} is neither a string nor a plain nonterminal; features are not supported")
        return checked_token(nonterminal.symbol(), "label")

    rules = [
        Rule(
            name(production.lhs()),
            tuple(Word(child) if isinstance(child, str) else name(child) for child in production.rhs()),
            float(production.prob()) if hasattr(production, "prob") else None,
        )
        for production in grammar.productions()
    ]
    built, settings = grammar_of_rules(
        rules, name(grammar.start()), weights or "probabilities", latent=latent, unknown=unknown, symbol_of=symbol_of
    )
    return Model(built, {"format": "nltk"} | settings)
