"""Weighted fragments, one a line, like `(S (A x) (B))<TAB>2/9`."""

import re

from dopgpu.errors import DopError
from dopgpu.formats.grammars.lines import NUMBER, Lines, without_comments
from dopgpu.grammar.explicit.productions import Fragment, at, read_number
from dopgpu.trees.tree import Tree

# A decimal comma is recognised only to be refused with its line.
PATTERN = re.compile(rf"{NUMBER}(,\d+)?\s*\(.*|\(.*[\s)]{NUMBER}(,\d+)?")

_INDEX = re.compile(r"(?<!\S)\d+=")


def read(lines: Lines) -> list[Fragment]:
    fragments = []
    for place, text in without_comments(lines):
        first = text.find("(")
        last = text.rfind(")") + 1
        before = text[:first].strip()
        brackets = text[first:last]
        after = text[last:].strip()
        if first < 0 or not brackets or bool(before) == bool(after):
            raise DopError(f"expected a fragment and one weight, like (S (A x) (B)) 2/9, found {text[:40]!r}", *place)
        with at(place):
            fragments.append(Fragment(Tree.parse(brackets), read_number(before or after), place))
    # disco-dop may number the leaves, as in `(NP (DT 0=) (NN 1=dog))`. Only if all are is the number no part of a word.
    if all(_INDEX.match(word) for fragment in fragments for word in fragment.tree.leaves()):
        return [_without_indexes(fragment) for fragment in fragments]
    return fragments


def _without_indexes(fragment: Fragment) -> Fragment:
    if not all(word.startswith(f"{index}=") for index, word in enumerate(fragment.tree.leaves())):
        raise DopError("the fragment is discontinuous, which is not supported", *fragment.place)
    return fragment._replace(tree=Tree.parse(_INDEX.sub("", str(fragment.tree))))
