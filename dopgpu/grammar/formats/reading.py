"""From a grammar file in any format to a grammar."""

from __future__ import annotations

import re
from typing import Any

from dopgpu.errors import DopError
from dopgpu.grammar import stsg
from dopgpu.grammar.cfg import grammar_of_rules
from dopgpu.grammar.formats import bars, berkeley, bitpar, fragment_text, lines, nltk_text
from dopgpu.grammar.formats.companions import companion, role_of
from dopgpu.grammar.formats.lines import Lines
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import UnknownWords
from dopgpu.grammar.productions import Place, Rule, WeightKind, at, guess_start

_SAMPLE = 200  # lines, by which a format is recognised

# Where as many lines fit two patterns, the earlier wins.
_PATTERNS = [
    ("bars", bars.PATTERN),
    ("berkeley", berkeley.PATTERN),
    ("nltk", nltk_text.PATTERN),
    ("fragments", fragment_text.PATTERN),
    ("discodop", bitpar.DISCODOP_PATTERN),
    ("bitpar", bitpar.PATTERN),
    ("lexicon", bitpar.LEXICON_PATTERN),
    ("lexicon", berkeley.LEXICON_PATTERN),
    ("treebank", re.compile(r"[^(]*\)|\(.*\)|\([^)]*")),
]


def _recognised(path: str, content: Lines) -> str:
    sample = [text[:2000] for _, text in lines.without_comments(content)][:_SAMPLE]
    fits = [(name, [bool(pattern.fullmatch(text)) for text in sample]) for name, pattern in _PATTERNS]
    if role_of(path) == "lexicon":
        fits.sort(key=lambda pair: pair[0] != "lexicon")
    name, fitting = max(fits, key=lambda pair: sum(pair[1]))
    # One rule in NLTK's syntax may run over many lines, and its arrow is a strong sign.
    if 2 * sum(fitting) < len(sample) and not (name == "nltk" and fitting[0]):
        raise DopError("this is neither a dopgpu model nor a grammar in a known format", path)
    if name == "treebank":
        raise DopError("this is a treebank, or fragments without weights; train a model on it first", path)
    return name


def _content(path: str, encoding: str | None) -> Lines:
    content = lines.read(path, encoding)
    if not any(lines.without_comments(content)):
        raise DopError("the file holds no model and no rules", path)
    return content


def _rules_with_lexicon(
    format: str, path: str, content: Lines, lexicon: str | None, encoding: str | None
) -> list[Rule]:
    lexicon = lexicon or companion(path, "lexicon")
    if lexicon is None:
        raise DopError(f"these look like {format} rules, but no .lex or .lexicon file goes with them; name one", path)
    entries = lines.read(lexicon, encoding)
    if not entries:
        raise DopError("the lexicon is empty", lexicon)
    if format != "berkeley":
        read_rules = bitpar.read_rules if format == "bitpar" else bitpar.read_discodop_rules
        return read_rules(content) + bitpar.read_lexicon(entries)
    if other_role := {"binary": "unary", "unary": "binary"}.get(role_of(path) or ""):
        other = companion(path, other_role)
        if other is None:
            raise DopError(f"the .{other_role} file that goes with these rules is missing", path)
        content = content + lines.read(other, encoding)
    return berkeley.read_rules(content) + berkeley.read_lexicon(entries)


def read_grammar(
    path: str,
    *,
    lexicon: str | None,
    format: str | None,
    start: str | None,
    encoding: str | None,
    weights: WeightKind | None,
    latent: bool | None,
    unknown: UnknownWords | None,
) -> tuple[Grammar, dict[str, Any]]:
    """The grammar and its settings. The arguments are those of `load`."""
    try:
        content = _content(path, encoding)
    except DopError as error:
        if "not text" in error.cause:
            raise DopError(f"this is neither a dopgpu model nor a grammar: {error.cause}", path, error.line) from None
        raise
    found = "lexicon" if format and role_of(path) == "lexicon" else format or _recognised(path, content)
    if found == "lexicon":
        rules_path = companion(path, "rules", "binary")
        if rules_path is None or lexicon is not None:
            raise DopError("this is a lexicon; give the file of rules that goes with it", path)
        path, lexicon, content = rules_path, path, _content(rules_path, encoding)
        found = format or _recognised(path, content)
        if found == "lexicon":
            raise DopError("expected rules, but this is a lexicon", path)
    if lexicon is not None and found in ("nltk", "bars", "fragments"):
        raise DopError(f"a grammar in the {found} format has its words in its rules, and takes no lexicon", path)

    with at(Place(path)):
        if found == "fragments":
            if latent:
                raise DopError("latent labels are for rules, not for fragments")
            fragments = fragment_text.read(content)
            kind = weights or stsg.guess_weights(fragments)
            built = stsg.grammar_of_fragments(fragments, start or guess_start(fragments), kind, unknown=unknown)
            return built[0], {"format": found} | built[1]

        if found == "nltk":
            rules, declared, exported = nltk_text.read(content)
        else:
            rules = (
                bars.read(content) if found == "bars" else _rules_with_lexicon(found, path, content, lexicon, encoding)
            )
        if not rules:
            raise DopError("the file holds no rules")
        if found == "nltk":
            start, symbol_of = start or declared or rules[0].parent, nltk_text.symbol_of
            latent = (exported or None) if latent is None else latent
        elif found == "bars":
            weights, symbol_of = weights or bars.guess_weights(rules), nltk_text.symbol_of
        elif found == "berkeley":
            symbol_of = berkeley.symbol_of
        else:
            weights, symbol_of = weights or bitpar.guess_weights(rules), bitpar.symbol_of
        start = start or guess_start(rules, first_rule=found == "bitpar")
        grammar, settings = grammar_of_rules(
            rules, start, weights or "probabilities", latent=latent, unknown=unknown, symbol_of=symbol_of
        )
    return grammar, {"format": found} | settings
