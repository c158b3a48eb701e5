"""The Sinica Treebank of Chinese: a line such as `#1:1.[1] S(agent:NP(Head:Nh:word)|Head:VA:word)#.(PERIOD)`."""

import re
from collections.abc import Iterable, Iterator

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.crossing import Node, continuous_tree
from dopgpu.formats.treebanks.source import Located, TreeFile
from dopgpu.trees.tree import ROOT_LABEL

_NUMBER = re.compile(r"#\S*\s+")
_TREE_START = re.compile(r"(?:#\d\S*+[ \t]++)?[^\s()#]++\((?:[^\s():|]++:[^\s():|]++\()*+[^\s():|]++:[^\s():|]++:")
_ITEM = re.compile(r"([^()|]*)([()|])")


def recognizes(start: str) -> bool:
    return bool(_TREE_START.match(start.lstrip()))


def read(lines: Iterable[str], file: TreeFile) -> Iterator[Located]:
    for number, line in enumerate(lines, 1):
        if text := line.strip():
            try:
                yield Located(continuous_tree(_root(text), file), number, number)
            except DopError as error:
                file.broken(error.cause, number, number)


def _root(text: str) -> Node:
    """The mark after the "#" ends the clause, and is no part of its tree."""
    number = _NUMBER.match(text)
    position = number.end() if number else 0
    ancestors = [Node(ROOT_LABEL)]
    is_closed = False
    while item := _ITEM.match(text, position):
        name = item[1].strip()
        delimiter = item[2]
        position = item.end()
        if is_closed and (name or delimiter == "("):
            raise DopError(f"expected '|' or ')' before {name[:40] or delimiter!r}")
        if delimiter == "(":
            *roles, label = name.split(":")
            ancestors[-1].children.append(Node(label, roles[0] if roles else ""))
            ancestors.append(ancestors[-1].children[-1])
        elif not is_closed:
            leaf = re.fullmatch(r"([^:]+):(?:[Hh]ead:)?([^:]+):(.+)", name)
            if leaf is None or len(ancestors) == 1:
                raise DopError(f"expected role:tag:word inside a phrase, found {name[:40]!r}")
            role, tag, word = leaf.groups()
            ancestors[-1].children.append(Node(tag, role, word, position))
        is_closed = delimiter == ")"
        if is_closed:
            ancestors.pop()
            if len(ancestors) == 1:
                if text[position:].lstrip()[:1] not in ("", "#"):
                    raise DopError(f"expected '#' after the tree, found {text[position:][:40]!r}")
                return ancestors[0].children[0]
    if len(ancestors) == 1:
        raise DopError(f"expected a tree such as NP(Head:Nab:word), found {text[:40]!r}")
    raise DopError(f"the tree is not closed: it lacks {len(ancestors) - 1} ')'")
