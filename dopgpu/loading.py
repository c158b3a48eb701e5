"""From a model file, or from a grammar made elsewhere, to a model. The grammar readers are imported on demand."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dopgpu.errors import DopError
from dopgpu.grammar.model_file import looks_like_model, read_model
from dopgpu.grammar.starting import started
from dopgpu.model import Model
from dopgpu.names import check_choice
from dopgpu.trees.textfile import Source, source_name
from dopgpu.trees.tree import as_tree

if TYPE_CHECKING:
    from dopgpu.grammar.lexicon import UnknownWords
    from dopgpu.grammar.productions import WeightKind

GRAMMAR_FORMATS = ("nltk", "bitpar", "discodop", "berkeley", "bars", "fragments")
WEIGHT_KINDS = ("probabilities", "frequencies", "log")


def _check_options(weights: str | None, unknown: str | None) -> None:
    if weights is not None:
        check_choice("weights", weights, WEIGHT_KINDS)
    if unknown is not None:
        check_choice("unknown", unknown, ("signatures", "unseen", "none"))


def load(
    path: Source,
    *,
    lexicon: Source | None = None,
    format: str | None = None,
    start: str | None = None,
    encoding: str | None = None,
    weights: WeightKind | None = None,
    latent: bool | None = None,
    unknown: UnknownWords | None = None,
) -> Model:
    """The model that `Model.save` wrote, or that a grammar file, prefix or folder holds. See docs/formats.md.

    Whatever is None is told from the files. Of the options, a model file takes `start`, and ignores `encoding`.
    """
    source_name(path)
    _check_options(weights, unknown)
    if format is not None:
        check_choice("format", format, GRAMMAR_FORMATS)
    name = os.path.expanduser(path)
    if not os.path.isfile(name):
        from dopgpu.grammar.formats.companions import main_file

        name = main_file(name)
    options: dict[str, Any] = {"format": format, "weights": weights, "latent": latent, "unknown": unknown}
    options["lexicon"] = None if lexicon is None else source_name(lexicon)
    try:
        if os.path.isfile(name) and looks_like_model(name):  # a pipe cannot be read twice
            if given := [option for option, value in options.items() if value is not None]:
                raise DopError(f"this is a model file, and {given[0]} is an option for grammar files", name)
            grammar, settings = read_model(name)
            return Model(started(grammar, start), settings)
    except OSError as error:
        raise DopError(f"cannot read: {error.strerror or error}", name) from None

    from dopgpu.grammar.formats.reading import read_grammar
    from dopgpu.training import without_collection

    with without_collection():
        return Model(*read_grammar(name, start=start, encoding=encoding, **options))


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
    """
    from dopgpu.grammar import stsg
    from dopgpu.grammar.productions import Fragment, guess_start, read_number
    from dopgpu.training import checked_trees, without_collection

    _check_options(weights, unknown)
    if not isinstance(fragments, Mapping) or not fragments:
        raise DopError("expected a mapping from one or more fragments to their weights")
    with without_collection():
        listed = []
        for fragment, weight in fragments.items():
            try:
                listed.append(Fragment(as_tree(fragment), read_number(str(weight))))
            except DopError as error:
                raise DopError(f"fragment {str(fragment)[:60]}: {error.cause}") from None
        trees, root = (None, None) if treebank is None else checked_trees(treebank)
        start, kind = start or root or guess_start(listed), weights or stsg.guess_weights(listed)
        grammar, settings = stsg.grammar_of_fragments(listed, start, kind, unknown=unknown, treebank=trees)
    return Model(grammar, {"format": "fragments"} | settings)


def from_nltk(
    grammar: Any, *, weights: WeightKind | None = None, latent: bool | None = None, unknown: UnknownWords | None = None
) -> Model:
    """The model of an `nltk.CFG` or `nltk.PCFG`. The options are those of `load`."""
    from dopgpu.grammar.cfg import grammar_of_rules
    from dopgpu.grammar.formats.nltk_text import symbol_of
    from dopgpu.grammar.productions import Rule, Word
    from dopgpu.trees.tree import checked_token

    _check_options(weights, unknown)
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
