"""Rules as NLTK prints them, which is not quite the syntax that it reads.

There is one rule on a line, and words are Python's strings. A nonterminal is printed as it is, so a treebank's grammar
has names such as '', # and NP|<JJ-NN>, and an empty one for a root without a label.
"""

import ast
import re
from collections.abc import Container

from dopgpu.formats.grammars.lines import Lines
from dopgpu.grammar.explicit.productions import Place, Rule, Word, read_number
from dopgpu.trees.tree import ROOT_LABEL

HEADER = re.compile(r"Grammar with \d+ productions \(start state = (\S*)\)")

_RULE = re.compile(r"(?:(?P<parent>\S+) )?->(?P<children>(?: .*?)??)(?: \[(?P<number>[-+.\de]+)\])?")
_NAME = re.compile(r"\S+")
_ESCAPE = r"""\\(?:[\\'"nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4})"""
_STRING = re.compile(rf"""(?:'(?:[^'\\]|{_ESCAPE})*'|"(?:[^"\\]|{_ESCAPE})*")(?!\S)""")


def printed_rules(lines: Lines) -> dict[Place, Rule]:
    """The rules of the lines that NLTK may have printed. There are none unless the file shows that it did."""
    if not any(HEADER.fullmatch(text) or _has_unreadable_parent(text) for _, text in lines):
        return {}
    matches = {place: match for place, text in lines if (match := _RULE.fullmatch(text))}
    used = {name for match in matches.values() for name in match["children"].split()}
    parents = {match["parent"] or ROOT_LABEL for match in matches.values()}
    nonterminals = {name for name in parents if name in used or not name.startswith("#")}  # the rest are comments
    rules = {}
    for place, match in matches.items():
        parent = match["parent"] or ROOT_LABEL
        children = _children(match["children"], nonterminals)
        if parent in nonterminals and children is not None:
            number = None if match["number"] is None else read_number(match["number"], place)
            rules[place] = Rule(parent, children, number, place)
    return rules


def _has_unreadable_parent(text: str) -> bool:
    """For rules that were printed one by one, without the header."""
    parent, arrow, _ = text.partition(" -> ")
    return bool(arrow) and not parent.startswith("#") and (parent == "''" or "|<" in parent)


def _children(text: str, nonterminals: Container[str]) -> tuple[str | Word, ...] | None:
    """None where someone has written more than NLTK prints, such as an alternative or a comment."""
    children: list[str | Word] = []
    position = 0
    while name := _NAME.search(text, position):
        if name[0] in nonterminals:
            children.append(name[0])
            position = name.end()
        elif string := _STRING.match(text, name.start()):
            children.append(Word(ast.literal_eval(string[0])))
            position = string.end()
        else:
            return None
    return tuple(children)
