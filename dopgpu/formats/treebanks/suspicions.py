"""Signs in training trees that their file was misread, or is of a dialect that no reader knows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from dopgpu.errors import warn
from dopgpu.trees.cleaning import TRACE_TAG
from dopgpu.trees.tree import Tree

_SAMPLE = 500  # trees, evenly spaced
_FEW = 20  # of fewer words or trees, nothing can be said
_TRACE = re.compile(r"\*(?:T\d*|ICH|pro|PRO|con|exp|arb|0)?\*-\d+|\*(?:T\d*|pro|PRO|con|exp|arb|0)\*")
_JOINERS = "-/=_|+^@#:"


def warn_if_misread(trees: Sequence[Tree]) -> None:
    if signs := list(_signs(trees[:: 1 + len(trees) // _SAMPLE])):
        warn(f"the trees may have been misread: {'; '.join(signs)}. `dopgpu convert` shows what was read")


def _signs(trees: Sequence[Tree]) -> Iterator[str]:
    leaves: list[tuple[str, str]] = []
    phrases: Counter[str] = Counter()
    last_words = []
    for tree in trees:
        for node in tree.subtrees():
            if len(node.children) != 1 or not isinstance(node.children[0], str):
                phrases[node.label] += 1
            elif node.label != TRACE_TAG:
                leaves.append((node.label, node.children[0]))
        last_words += [word for _, word in leaves[-1:]]
    tags = Counter(tag for tag, _ in leaves)
    words = Counter(word for _, word in leaves)
    for kind, labels in (("tags", tags), ("phrase labels", phrases)):
        if len(labels) > 1000 or len(labels) > max(200, labels.total() / 5):
            rare = labels.most_common()[-1][0]
            yield f"{len(trees):,} of them have {len(labels):,} different {kind}, such as {rare[:40]!r}"
    if traces := [word for word in words if _TRACE.fullmatch(word)]:
        yield f"empty categories such as {traces[0]!r} count as words"
    numbered = {word for word in last_words if re.search(r"\d", word) and re.search(r"[^\W\d]{2}|_", word)}
    if len(numbered) >= max(_FEW, 0.8 * len(trees)):
        yield f"most end in a word of their own that looks like an ID, such as {min(numbered)[:40]!r}"
    for joiner in _JOINERS if len(words) >= _FEW else ():
        joined = [word for word in words.elements() if joiner in word[1:-1]]
        if 2 * len(joined) > words.total():
            yield f"most words have parts joined by {joiner!r}, such as {joined[0][:40]!r}"
