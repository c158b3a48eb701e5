"""Cutting a binarized tree into the fragments of a derivation."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from dopgpu.trees.binarize import label_of, markov_symbol, remembered, unbinarize
from dopgpu.trees.tree import Tree, escape

MarkedNode = tuple[str, int, int, bool]  # symbol, start, end, whether a fragment starts here


def fragments_of(nodes: Iterable[MarkedNode], words: Sequence[str]) -> tuple[Tree, ...]:
    """The fragments, in leftmost order, of the derivation whose `nodes` are given in preorder."""
    listed = list(nodes)
    members = _cut([(start, end, substituted) for _, start, end, substituted in listed])
    return tuple(fragment([listed[index] for index in indexes], words) for indexes in members)


def _cut(nodes: Iterable[tuple[int, int, bool]]) -> list[list[int]]:
    """From preorder `(start, end, substituted)`, the indexes of each fragment's nodes, its sites among them."""
    members: list[list[int]] = []
    open_fragments: list[list[int]] = []
    open_ends: list[int] = []
    for index, (start, end, substituted) in enumerate(nodes):
        while open_ends and open_ends[-1] <= start:
            open_ends.pop()
            open_fragments.pop()
        if open_fragments:
            open_fragments[-1].append(index)
        if substituted or not open_fragments:
            members.append([index])
            open_fragments.append(members[-1])
            open_ends.append(end)
    return members


def fragment(nodes: Sequence[MarkedNode], words: Sequence[str]) -> Tree:
    """One fragment from its nodes in preorder; those that are substituted, after the first, are its sites."""
    shown = list(words)
    _, offset, _, _ = nodes[0]
    labelled = []
    for index, (symbol, start, end, substituted) in enumerate(nodes):
        is_root = index == 0
        is_site = substituted and not is_root
        label = boundary_label(symbol) if is_root or is_site else label_of(symbol)
        labelled.append((label, start - offset, end - offset))
        if is_site:
            shown[start] = ""
    return unbinarize(labelled, shown[offset:])


@lru_cache(maxsize=4096)
def boundary_label(symbol: str) -> str:
    """A root or a site cannot be left out, so a hidden one is named after what it remembers, as in `NP|<JJ>`."""
    if label := label_of(symbol):
        return label
    if not symbol.startswith(markov_symbol("")):
        return escape(f"|<{'-'.join(symbol.split())}>")
    parent, *siblings = remembered(symbol)
    return escape(f"{parent}|<{'-'.join(siblings)}>")
