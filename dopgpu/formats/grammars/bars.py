"""Rules like `[VP] ||| [V] up ||| -0.36`, with log or plain weights, as in cdec and Aziz's pcfg-sampling."""

import re

from dopgpu.errors import DopError
from dopgpu.formats.grammars.lines import Lines, without_comments
from dopgpu.grammar.explicit.productions import Rule, WeightKind, Word, read_number

PATTERN = re.compile(r"\[\S+\]\s*\|\|\|.*")

_NONTERMINAL = re.compile(r"\[([^\s\[\]]+)\]")


def read(lines: Lines) -> list[Rule]:
    rules = []
    for place, text in without_comments(lines):
        head, *fields = (field.strip() for field in text.split("|||"))
        parent = _NONTERMINAL.fullmatch(head)
        if not parent or len(fields) not in (1, 2):
            raise DopError(f"expected a rule like [S] ||| [NP] sleeps ||| 0.5, found {text[:40]!r}", *place)
        children = tuple(map(_symbol, fields[0].split()))
        number = read_number(fields[1], place) if len(fields) == 2 else None
        rules.append(Rule(parent[1], children, number, place))
    # One dialect quotes its words. Only if all are quoted are the quotes no part of them.
    words = (child.text for rule in rules for child in rule.children if isinstance(child, Word))
    if not all(re.fullmatch("'.+'", word) for word in words):
        return rules
    return [rule._replace(children=tuple(map(_unquoted, rule.children))) for rule in rules]


def _symbol(token: str) -> str | Word:
    nonterminal = _NONTERMINAL.fullmatch(token)
    return nonterminal[1] if nonterminal else Word(token)


def _unquoted(child: str | Word) -> str | Word:
    return Word(child.text[1:-1]) if isinstance(child, Word) else child


def guess_weights(rules: list[Rule]) -> WeightKind:
    """Logarithms if none is positive, and plain weights if none is negative."""
    numbers = [rule.number for rule in rules if rule.number is not None]
    if not any(number > 0 for number in numbers):
        return "log"
    # Among weights that cannot be probabilities, a zero may as well be the log of 1.
    has_large = any(number > 1 for number in numbers)
    for rule in rules:
        if rule.number is not None and (rule.number < 0 or (rule.number == 0 and has_large)):
            raise DopError(
                f"{rule} has the weight {rule.number:g} and others are positive, so they may or may not be "
                "logarithms; set weights to log, probabilities or frequencies",
                *rule.place,
            )
    return "probabilities"
