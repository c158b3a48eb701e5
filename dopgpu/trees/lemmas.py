"""Telling a word with its lemma, (NN dogs dog), from a phrase of two bare words, (NP PN PN)."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Iterator

from dopgpu.errors import DopWarning
from dopgpu.trees.cleaning import TRACE_TAG
from dopgpu.trees.layout import Located
from dopgpu.trees.tree import Tree

_TREES_TO_DECIDE = 200
_MISSING_LEMMAS = ("_", "-", "--", "<unknown>")


def resolve_lemmas(entries: Iterator[Located], path: str, lemmas: bool | None) -> Iterator[Located]:
    """Drop the lemmas from the freshly read trees of one file. If `lemmas` is None, its first trees decide."""
    if lemmas is None:
        head, pairs, others = [], [], 0
        for entry in entries:
            head.append(entry)
            for node in _nodes_with_words(entry.tree):
                if _is_pair(node):
                    pairs.append((str(node.children[0]), str(node.children[1])))
                else:
                    others += 1
            if others > len(pairs) or len(head) == _TREES_TO_DECIDE:
                break
        entries = itertools.chain(head, entries)
        if len(pairs) > 4 * others:
            lemmas = _are_lemmas(pairs)
            word, second = next((pair for pair in pairs if pair[0] != pair[1]), pairs[0])
            reading = "a word and its lemma, which is dropped" if lemmas else "two words"
            flag = "--no-lemmas" if lemmas else "--lemmas"
            message = f"{path}: read leaves such as '{word} {second}' as {reading}; if that is wrong, give {flag}"
            warnings.warn(message, DopWarning, stacklevel=2)
    for entry in entries:
        if lemmas:
            for node in entry.tree.subtrees():
                if _is_pair(node):
                    node.children = node.children[:1]  # nobody else holds this tree yet
        yield entry


def _nodes_with_words(tree: Tree) -> Iterator[Tree]:
    """Traces and punctuation are no evidence, since treebanks with lemmas often give them none."""
    for node in tree.subtrees():
        words = "".join(child for child in node.children if isinstance(child, str))
        if node.label != TRACE_TAG and any(map(str.isalnum, words)):
            yield node


def _is_pair(node: Tree) -> bool:
    return len(node.children) == 2 and all(isinstance(child, str) for child in node.children)


def _are_lemmas(pairs: list[tuple[str, str]]) -> bool:
    """Lemmas resemble their words. Equal tokens alone prove little: toy treebanks are full of (A x x)."""
    distinct = set(pairs)
    similar = [(word, lemma) for word, lemma in distinct if _resembles(word.casefold(), lemma.casefold())]
    inflected = any(word != lemma for word, lemma in similar)
    return 2 * len(similar) >= len(distinct) and (inflected or len(similar) >= 5)


def _resembles(word: str, lemma: str) -> bool:
    stem = len(os.path.commonprefix([word, lemma]))
    return word == lemma or lemma in _MISSING_LEMMAS or stem >= max(2, min(len(word), len(lemma)) // 2)
