"""Weighted fragments, one a line, like `(S (A x) (B))<TAB>2/9`."""

from __future__ import annotations

import re

from dopgpu.errors import DopError
from dopgpu.grammar.formats.lines import NUMBER, Lines, without_comments
from dopgpu.grammar.productions import Fragment, at, read_number
from dopgpu.trees.tree import Tree

PATTERN = re.compile(rf"{NUMBER}\s*\(.*|\(.*\s{NUMBER}")

_INDEX = re.compile(r"(?<=\s)(\d+)=(?=[^\s()]*\s*\))")


def read(lines: Lines) -> list[Fragment]:
    fragments = []
    for place, text in without_comments(lines):
        first, last = text.find("("), text.rfind(")") + 1
        before, brackets, after = text[:first].strip(), text[first:last], text[last:].strip()
        if first < 0 or not brackets or bool(before) == bool(after):
            raise DopError(f"expected a fragment and one weight, like (S (A x) (B)) 2/9, found {text[:40]!r}", *place)
        with at(place):
            fragments.append(Fragment(_tree(brackets), read_number(before or after), place))
    return fragments


def _tree(brackets: str) -> Tree:
    """disco-dop may number all the leaves, as in `(NP (DT 0=) (NN 1=dog))`."""
    tree = Tree.parse(brackets)
    indexes = [int(index) for index in _INDEX.findall(brackets)] if "=" in brackets else []
    if 0 not in indexes or not all(re.match(r"\d+=", word) for word in tree.leaves()):
        return tree
    if indexes != list(range(len(tree.leaves()))):
        raise DopError("the fragment is discontinuous, which is not supported")
    return Tree.parse(_INDEX.sub("", brackets))
