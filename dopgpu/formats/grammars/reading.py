"""From a grammar file in any format to a grammar."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

from dopgpu.arguments import check_choice
from dopgpu.errors import DopError
from dopgpu.formats.grammars import bars, berkeley, bitpar, fragment_text, lines, nltk_text
from dopgpu.formats.grammars.companions import companion, role_of
from dopgpu.formats.grammars.lines import Lines
from dopgpu.grammar.explicit import stsg
from dopgpu.grammar.explicit.cfg import grammar_of_rules
from dopgpu.grammar.explicit.productions import Place, Rule, WeightKind, at, guess_start
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import UnknownWords

_SAMPLE = 200  # lines, by which a format is recognised


class Format(NamedTuple):
    """How to recognise and read one format. NLTK's syntax and fragments say more than rules, and are read apart."""

    pattern: re.Pattern[str]  # of a line
    read_rules: Callable[[Lines], list[Rule]] | None = None
    symbol_of: Callable[[str], str] = nltk_text.symbol_of
    guess_weights: Callable[[list[Rule]], WeightKind] = lambda _: "probabilities"
    read_lexicon: Callable[[Lines], list[Rule]] | None = None  # where the words are in a file of their own


_AS_BITPAR = (bitpar.symbol_of, bitpar.guess_weights, bitpar.read_lexicon)

# Where as many lines fit two patterns, the earlier wins.
FORMATS = {
    "bars": Format(bars.PATTERN, bars.read, guess_weights=bars.guess_weights),
    "berkeley": Format(berkeley.PATTERN, berkeley.read_rules, berkeley.symbol_of, read_lexicon=berkeley.read_lexicon),
    "nltk": Format(nltk_text.PATTERN),
    "fragments": Format(fragment_text.PATTERN),
    "discodop": Format(bitpar.DISCODOP_PATTERN, bitpar.read_discodop_rules, *_AS_BITPAR),
    "bitpar": Format(bitpar.PATTERN, bitpar.read_rules, *_AS_BITPAR),
}
_NO_GRAMMARS = [
    ("lexicon", bitpar.LEXICON_PATTERN),
    ("lexicon", berkeley.LEXICON_PATTERN),
    ("treebank", re.compile(r"[^(]*\)|\(.*\)|\([^)]*")),
]


def check_grammar_options(weights: str | None, unknown: str | None) -> None:
    if weights is not None:
        check_choice("weights", weights, get_args(WeightKind))
    if unknown is not None:
        check_choice("unknown", unknown, get_args(UnknownWords))


def _recognised(path: str, content: Lines) -> str:
    sample = [text[:2000] for _, text in lines.without_comments(content)][:_SAMPLE]
    patterns = [*((name, format.pattern) for name, format in FORMATS.items()), *_NO_GRAMMARS]
    if role_of(path) == "lexicon":  # its name breaks a tie
        patterns = [(name, pattern) for name, pattern in patterns if name == "lexicon"] + patterns
    fits = [sum(bool(pattern.fullmatch(text)) for text in sample) for _, pattern in patterns]
    name, pattern = patterns[fits.index(max(fits))]
    # One rule in NLTK's syntax may run over many lines, and its arrow is a strong sign.
    if 2 * max(fits) < len(sample) and not (name == "nltk" and pattern.fullmatch(sample[0])):
        raise DopError("this is neither a dopgpu model nor a grammar in a known format", path)
    if name == "treebank":
        raise DopError("this is a treebank, or fragments without weights; train a model on it first", path)
    return name


def _content(path: str, encoding: str | None) -> Lines:
    content = lines.read(path, encoding)
    if not any(lines.without_comments(content)):
        raise DopError("the file holds no model and no rules", path)
    return content


def _rules(format: str, path: str, content: Lines, lexicon: str | None, encoding: str | None) -> list[Rule]:
    read_rules = FORMATS[format].read_rules
    read_lexicon = FORMATS[format].read_lexicon
    assert read_rules is not None
    if read_lexicon is None:
        return read_rules(content)
    lexicon = lexicon or companion(path, "lexicon")
    if lexicon is None:
        raise DopError(f"these look like {format} rules, but no .lex or .lexicon file goes with them; name one", path)
    entries = lines.read(lexicon, encoding)
    if not entries:
        raise DopError("the lexicon is empty", lexicon)
    if format == "berkeley" and (other_role := {"binary": "unary", "unary": "binary"}.get(role_of(path) or "")):
        other = companion(path, other_role)
        if other is None:
            raise DopError(f"the .{other_role} file that goes with these rules is missing", path)
        content = content + lines.read(other, encoding)
    return read_rules(content) + read_lexicon(entries)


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
    check_grammar_options(weights, unknown)
    if format is not None:
        check_choice("format", format, FORMATS)
    try:
        content = _content(path, encoding)
    except DopError as error:
        if "not text" in error.cause:
            raise DopError(f"this is neither a dopgpu model nor a grammar: {error.cause}", path, error.line) from None
        raise
    detected = format or _recognised(path, content)
    if format and role_of(path) == "lexicon":
        detected = "lexicon"
    if detected == "lexicon":
        rules_path = companion(path, "rules", "binary")
        if rules_path is None or lexicon is not None:
            raise DopError("this is a lexicon; give the file of rules that goes with it", path)
        lexicon = path
        path = rules_path
        content = _content(path, encoding)
        detected = format or _recognised(path, content)
        if detected == "lexicon":
            raise DopError("expected rules, but this is a lexicon", path)
    if lexicon is not None and FORMATS[detected].read_lexicon is None:
        raise DopError(f"a grammar in the {detected} format has its words in its rules, and takes no lexicon", path)

    with at(Place(path)):
        if detected == "fragments":
            if latent:
                raise DopError("latent labels are for rules, not for fragments")
            fragments = fragment_text.read(content)
            kind = weights or stsg.guess_weights(fragments)
            start = start or guess_start(fragments)
            grammar, settings = stsg.grammar_of_fragments(fragments, start, kind, unknown=unknown)
            return grammar, {"format": detected} | settings

        if detected == "nltk":
            rules, declared, exported = nltk_text.read(content)
            if latent is None and exported:
                latent = True
        else:
            rules = _rules(detected, path, content, lexicon, encoding)
            declared = None
        if not rules:
            raise DopError("the file holds no rules")
        start = start or declared or (rules[0].parent if detected == "nltk" else None)
        start = start or guess_start(rules, first_rule=detected == "bitpar")
        weights = weights or FORMATS[detected].guess_weights(rules)
        symbol_of = FORMATS[detected].symbol_of
        grammar, settings = grammar_of_rules(rules, start, weights, latent=latent, unknown=unknown, symbol_of=symbol_of)
    return grammar, {"format": detected} | settings
