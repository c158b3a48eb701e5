"""NLTK's syntax, `VP -> V NP [0.7] | 'sleeps' [0.3]`, with or without probabilities."""

import re
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dopgpu.errors import DopError
from dopgpu.formats.grammars import nltk_printed
from dopgpu.formats.grammars.lines import Lines
from dopgpu.grammar.explicit.productions import Place, Rule, Word, read_number
from dopgpu.trees.binarize import markov_symbol
from dopgpu.trees.tree import ROOT_LABEL

_FEATURES = re.compile(r"""(?:[^'"]|'[^']*'|"[^"]*")*?\w\[\s*(?:[+-](?!inf)[A-Za-z]|[\w*]+\s*=)""")

PATTERN = re.compile(rf"%\s*start\b.*|[^\s#]\S*?(?:\[.*\])?\s*->.*|{nltk_printed.HEADER.pattern}")

# NLTK takes few characters in a nonterminal, so exported names are escaped. This comment says so to the reader.
_HEADER = "# dopgpu: in a name, <2C> is the character 2C, a leading / is padding, /7 is hidden, and _7 is latent"

_NAME = r"""[^\s'"|\[\]#]+"""
_HEAD = re.compile(rf"({_NAME}?)\s*->")
_TOKEN = re.compile(
    rf"""\s*(?:(?P<word>"[^"]*"|'[^']*')|\[(?P<number>[^\]]*)\]|(?P<bar>\|)|\#.*|(?P<name>{_NAME})|(?P<stray>.))"""
)
_DIRECTIVE = re.compile(rf"%\s*start\s+({_NAME})\s*(#.*)?")
_HIDDEN = re.compile(r"\|<(\d+)>")


class Read(NamedTuple):
    rules: list[Rule]
    start: str | None
    exported: bool


def symbol_of(name: str) -> str:
    return markov_symbol(name) if _HIDDEN.match(name) else name


def read(lines: Lines) -> Read:
    rules: list[Rule] = []
    start = None
    printed = nltk_printed.printed_rules(lines)
    for place, text in _joined(lines, printed):
        if header := nltk_printed.HEADER.fullmatch(text):
            start = header[1] or ROOT_LABEL
        elif "[" in text and _FEATURES.match(text.partition(" #")[0]):
            raise DopError("feature grammars, with labels such as NP[NUM=sg], are not supported", *place)
        elif place in printed:
            rules.append(printed[place])
        elif not text.startswith("%"):
            rules += _alternatives(text, place)
        elif directive := _DIRECTIVE.fullmatch(text):
            start = directive[1]
        else:
            raise DopError("the only directive is %start and one nonterminal", *place)
    bare = [rule for rule in rules if rule.number is None and rule.children]
    if bare and any(rule.number is not None for rule in rules):
        raise DopError(f"{bare[0]} has no probability, though other rules have one", *bare[0].place)
    if not any(text == _HEADER for _, text in lines[:10]):
        return Read(rules, start, False)
    return Read(list(map(_unescaped_rule, rules)), start and _unescaped(start), True)


def _unescaped_rule(rule: Rule) -> Rule:
    children = tuple(child if isinstance(child, Word) else _unescaped(child) for child in rule.children)
    return rule._replace(parent=_unescaped(rule.parent), children=children)


def _joined(lines: Lines, printed: Container[Place]) -> Iterator[tuple[Place, str]]:
    """The lines without comments, each joined to the next if it ends in a backslash."""
    first = Place()
    pending = ""
    for place, text in lines:
        if place in printed and not pending:
            yield place, text
        elif not text.startswith("#"):
            first = first if pending else place
            pending += text.removesuffix("\\") + " "
            if not text.endswith("\\"):
                yield first, pending.strip()
                pending = ""
    if pending:
        raise DopError("the file ends after a backslash, within this rule", *first)


def _alternatives(text: str, place: Place) -> Iterator[Rule]:
    head = _HEAD.match(text)
    if not head:
        advice = "; to continue a rule, end the line before with a backslash" if text.startswith("|") else ""
        raise DopError(f"expected a rule like S -> NP VP, found {text[:40]!r}{advice}", *place)
    children: list[str | Word] = []
    number = None
    for token in _TOKEN.finditer(text, head.end()):
        if token["stray"]:
            raise DopError(f"the {token['stray']} in column {token.end()} has no partner", *place)
        if token["bar"]:
            yield Rule(head[1], tuple(children), number, place)
            children = []
            number = None
        elif token.lastgroup and number is not None:
            raise DopError(f"expected | or the end of the line after a probability, found {token[0].strip()}", *place)
        elif token["word"]:
            children.append(Word(token["word"][1:-1]))
        elif token["name"]:
            if "->" in token["name"]:
                raise DopError("there is a second arrow; put each nonterminal's rules on a line of their own", *place)
            if token["name"][0] in "‘’“”":
                raise DopError(f"{token['name']} has curly quotes; words take ' or \"", *place)
            children.append(token["name"])
        elif token["number"] is not None:
            number = read_number(token["number"], place)
    yield Rule(head[1], tuple(children), number, place)


def _escaped(name: str) -> str:
    if hidden := _HIDDEN.match(name):
        return f"/{hidden[1]}{name[hidden.end() :]}"
    name = re.sub(r"[^\w^-]", lambda match: f"<{ord(match[0]):X}>", name)
    return name if re.match(r"\w", name) else "/" + name


def _unescaped(name: str) -> str:
    if hidden := re.match(r"/(\d+)", name):
        return f"|<{hidden[1]}>{name[hidden.end() :]}"
    return re.sub(r"<((?:10|[1-9A-F])?[0-9A-F]{1,4})>", lambda match: chr(int(match[1], 16)), name.removeprefix("/"))


def _quoted(word: str) -> str:
    if "'" in word and '"' in word:
        raise DopError(f"NLTK's syntax cannot hold the word {word}, which has both kinds of quote; export to bitpar")
    return f'"{word}"' if "'" in word else f"'{word}'"


def written(rules: Iterable[Rule], start: str) -> Iterator[str]:
    yield _HEADER
    yield f"%start {_escaped(start)}"
    for rule in rules:
        children = " ".join(_quoted(each.text) if isinstance(each, Word) else _escaped(each) for each in rule.children)
        # NLTK reads no exponent.
        number = "" if rule.number is None else f" [{np.format_float_positional(rule.number, trim='0')}]"
        yield f"{_escaped(rule.parent)} -> {children}{number}"
