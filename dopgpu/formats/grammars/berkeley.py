"""The Berkeley parser's text grammars: rules like `S_0 -> NP_1 VP_0 0.4`, and a lexicon like `NN dog [0.1, 0.02]`."""

import re

from dopgpu.errors import DopError
from dopgpu.formats.grammars.lines import NUMBER, Lines
from dopgpu.grammar.explicit.productions import Rule, Word, read_number
from dopgpu.trees.binarize import markov_symbol

PATTERN = re.compile(rf"(\S+_\d+)(?:\s+->)?((?:\s+\S+_\d+){{1,2}})\s+({NUMBER})")
LEXICON_PATTERN = re.compile(r"(\S+)\s+(\S+)\s+\[([^\]]*)\]")


def symbol_of(name: str) -> str:
    """Binarization adds nodes like `@NP`, and some versions mark phrasal labels as in `NP^g`."""
    return markov_symbol(name) if name.startswith("@") else name.replace("^g", "", 1)


def read_rules(lines: Lines) -> list[Rule]:
    rules = []
    for place, text in lines:
        match = PATTERN.fullmatch(text)
        if not match:
            raise DopError(f"expected a rule like S_0 NP_1 VP_0 0.4, found {text[:40]!r}", *place)
        parent, children, number = match.groups()
        rule = Rule(parent, tuple(children.split()), read_number(number, place), place)
        is_placeholder = rule.children == (parent,) and rule.number == 1  # it stands for "no unary rule here"
        if not is_placeholder:
            rules.append(rule)
    return rules


def read_lexicon(lines: Lines) -> list[Rule]:
    rules = []
    for place, text in lines:
        match = LEXICON_PATTERN.fullmatch(text)
        if not match:
            raise DopError(f"expected an entry like NN dog [0.1, 0.02], found {text[:40]!r}", *place)
        tag, word, numbers = match.groups()
        for variant, number in enumerate(numbers.split(",")):
            rules.append(Rule(f"{tag}_{variant}", (Word(word),), read_number(number, place), place))
    return rules
