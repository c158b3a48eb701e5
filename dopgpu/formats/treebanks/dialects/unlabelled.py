"""Brackets without labels, as grammar induction writes them: ( ( The otter ) ( caught ( a trout ) ) ).

Penn's notation would take each bracket's first word for its label.
"""

import re
from dataclasses import dataclass

from dopgpu.formats.treebanks.dialects.dialect import Dialect

_PHRASE_LABEL = "X"
_TAG = "XX"

_TOKEN = re.compile(r"[()]|[^\s()]+")
_FIRST_TOKEN = re.compile(r"\(\s*+([^\W_][^\s()]*)")
_NO_FIRST_TOKEN = re.compile(r"\((?=\s*+\()")
_LIKE_A_LABEL = re.compile(r"[A-Z][^a-z].*|[A-Za-z]|[nvpd]p|ad[jv]p?|det|noun|verb|root|top|.*[\d_+:].*")


@dataclass
class _Bracket:
    depth: int
    starts_with_token: bool = False
    tokens: int = 0
    subtrees: int = 0


def _brackets(start: str) -> list[_Bracket]:
    """Those of the trees that are closed."""
    finished: list[_Bracket] = []
    of_this_tree: list[_Bracket] = []
    ancestors: list[_Bracket] = []
    for token in _TOKEN.findall(start):
        if token == "(":
            if ancestors:
                ancestors[-1].subtrees += 1
            ancestors.append(_Bracket(depth=len(ancestors)))
        elif ancestors and token == ")":
            of_this_tree.append(ancestors.pop())
            if not ancestors:
                finished += of_this_tree
                of_this_tree = []
        elif ancestors:
            ancestors[-1].starts_with_token |= not ancestors[-1].subtrees
            ancestors[-1].tokens += 1
    return finished


def _start_with_words(start: str) -> bool:
    """Whether the brackets' first tokens vary too much, and look too little like labels, to be labels."""
    tokens = _FIRST_TOKEN.findall(start)
    distinct = set(tokens)
    like_labels = sum(bool(_LIKE_A_LABEL.fullmatch(token)) for token in distinct)
    return len(distinct) > min(200, len(tokens) / 2) and 2 * like_labels < len(distinct)


def _recognizes(start: str) -> bool:
    start_with_words = _start_with_words(start)
    many = max(2, start.count("(") / 10)
    if not start_with_words and len(_NO_FIRST_TOKEN.findall(start)) < many:
        return False
    brackets = _brackets(start)
    without_label = [each for each in brackets if not each.starts_with_token and each.tokens + each.subtrees > 1]
    if sum(each.depth > 0 for each in without_label) >= many:  # in Penn's notation, only a root may lack its label
        return True
    branches_right = all(each.subtrees < 2 for each in brackets) and any(each.depth > 2 for each in brackets)
    return start_with_words and (bool(without_label) or branches_right)


def _with_labels(line: str) -> str:
    """Text outside the line's brackets, such as a sentence's number, stays as it is."""
    first = max(line.find("("), 0)
    last = line.rfind(")") + 1 or len(line)
    if "(" not in line and ")" not in line:
        return line
    return line[:first] + _TOKEN.sub(lambda match: _labelled(match[0]), line[first:last]) + line[last:]


def _labelled(token: str) -> str:
    return {"(": f"({_PHRASE_LABEL} ", ")": ")"}.get(token) or f"({_TAG} {token})"


DIALECT = Dialect(
    _recognizes,
    told=f"brackets without labels, where each phrase becomes {_PHRASE_LABEL} and each word gets the tag {_TAG}",
    rewrite_line=_with_labels,
)
