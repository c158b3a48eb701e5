"""The Penn historical corpora and their descendants, such as IcePaHC, Keyaki and Greynir.

Beside the sentence, a tree holds its ID and the editor's remarks. Empty categories are words such as *pro* and 0
under an ordinary label, as they are in CESS. A leaf may be a word and its lemma, joined by a hyphen.
"""

import re
from collections.abc import Callable
from functools import partial

from dopgpu.formats.treebanks.dialects.dialect import LEAF, Adapter, Children, Dialect, rebuilt
from dopgpu.formats.treebanks.source import TreeFile
from dopgpu.formats.treebanks.token_groups import resembles
from dopgpu.trees.cleaning import TRACE_TAG
from dopgpu.trees.tree import Tree

_WRAPPED = re.compile(r"^\((?:TOP)?\s*\(", re.MULTILINE)
_METADATA_SIGN = re.compile(r"\((?:ID\s+[^\s()]*\d[^\s()]*\)\s*\)|CODE\s+[<{]|METADATA\s|META\s+\(ID|ORTHO\s)")
_MARK_WITH_LEMMA_SIGN = re.compile(r"\s([^\w\s()*-])-\1\s*\)")
_TRACE_SIGN = re.compile(r"\*(?:T\d*|ICH|pro|PRO|con|exp|arb|0)\*(?:-\d+)?\)")

_METADATA = re.compile(r"ID(?:-.*)?|CODE|CODING.*|METADATA|VERSION|COMMENT|LB|LEMMA|lemma|exp_seg|exp_abbrev")
_EMPTY = re.compile(r"\*(?!-\*$).+\*(?:-\w+)*")
_REMARK = re.compile(r"\{[A-Z_]+:.*\}|<P_\w+>")  # an editor's, or the number of a page
_MARK_AND_LEMMA = re.compile(r"([^\w\s]+)-\1")
_MARKUP = {"<paren>": "(", "<$$paren>": ")", "</paren>": ")"}
_EMPTY_OR_SYMBOL = re.compile(r"[*0](?:-[1-9]\d*)?")
_SYMBOL_TAG = re.compile(r"(?:NUM|CD|LS|SYM|NFP|FW|PU|PUNCT?|PON\w*|tala|grm|Z[a-z]?|F[a-z]+|\W+)(?:[-^_;].*)?")


def _recognizes(start: str) -> bool:
    if _METADATA_SIGN.search(start) and _WRAPPED.search(start):
        return True
    return TRACE_TAG not in start and bool(_TRACE_SIGN.search(start))


def _adapter(start: str, file: TreeFile) -> Adapter:
    lemmas = file.options.lemmas is not False and _has_lemmas(start, doubt=not file.options.lemmas)
    if lemmas and file.options.lemmas is None:
        file.count("dropped the lemma from each leaf of the form word-lemma; if there are none, give --no-lemmas")

    has_mark_lemmas = file.options.lemmas is not False and bool(_MARK_WITH_LEMMA_SIGN.search(start))
    plain_word = partial(_plain_word, lemmas=lemmas, mark_lemmas=has_mark_lemmas)

    def adapt(tree: Tree) -> Tree | None:
        for node in tree.subtrees():  # before the children go by which these are known
            _resolve_long_form(node)
        sentence = rebuilt(tree, partial(_change, plain_word=plain_word, keep_functions=file.keeps_functions))
        if sentence is None:
            file.count("left out entries that hold no sentence: {}")
        return sentence

    return adapt


def _has_lemmas(start: str, doubt: bool) -> bool:
    words = [word for tag, word in LEAF.findall(start) if not _METADATA.fullmatch(tag) and not _is_empty(tag, word)]
    pairs = [pair for word in words if (pair := _word_and_lemma(word))[1]]
    return 2 * len(pairs) > len(words) and (not doubt or 3 * sum(resembles(*pair) for pair in pairs) >= len(pairs))


def _word_and_lemma(leaf: str) -> tuple[str, str]:
    """Where both hold hyphens, as in well-known-well-known, they begin alike and are about equally long."""
    pairs = [(leaf[:index], leaf[index + 1 :]) for index in range(1, min(len(leaf) - 1, 200)) if leaf[index] == "-"]
    return max(pairs, key=lambda pair: (resembles(*pair), -abs(len(pair[0]) - len(pair[1]))), default=(leaf, ""))


def _is_empty(tag: str, word: str) -> bool:
    return bool(_EMPTY.fullmatch(word) or (_EMPTY_OR_SYMBOL.fullmatch(word) and not _SYMBOL_TAG.fullmatch(tag)))


def _resolve_long_form(node: Tree) -> None:
    """(N (ORTHO dogs) (META ...)) and (N New York (lemma New York)) are leaves. Nobody else holds the tree yet."""
    below = {child.label: child for child in node.children if isinstance(child, Tree)}
    if node.label == "META" and any(label.split("-")[0] == "ID" for label in below):
        node.label = "METADATA"
    elif spelling := below.get("ORTHO") or below.get("ALT-ORTHO"):
        node.children = ("_".join(spelling.leaves()),) if spelling.leaves() else ()
    elif "lemma" in below and (words := [child for child in node.children if isinstance(child, str)]):
        node.children = ("_".join(words),)


def _change(node: Tree, plain_word: Callable[[str], str], keep_functions: bool) -> Children:
    if _METADATA.fullmatch(node.label):
        return []
    label = node.label if keep_functions else node.label[:1] + node.label[1:].partition(";")[0]  # NP-SBJ;{Ann}
    words = [child for child in node.children if isinstance(child, str)]
    if not words:
        return [Tree(label, node.children)]
    if len(words) == len(node.children):
        is_remark = _REMARK.fullmatch("_".join(words))  # which may hold spaces
        if is_remark or all(_is_empty(label, word) for word in words):
            return []
    children = [child if isinstance(child, Tree) else plain_word(child) for child in node.children]
    return [Tree(label, [child for child in children if isinstance(child, Tree) or not _is_unspoken(child)])]


def _is_unspoken(word: str) -> bool:
    return bool(_EMPTY.fullmatch(word) or _REMARK.fullmatch(word))


def _plain_word(leaf: str, lemmas: bool, mark_lemmas: bool) -> str:
    """`mark_lemmas` is for corpora in which only punctuation has a lemma, as in (, ,-,)."""
    if lemmas:
        word = _word_and_lemma(leaf)[0]
    elif mark_lemmas and (mark := _MARK_AND_LEMMA.fullmatch(leaf)):
        word = mark[1]
    else:
        word = leaf.partition("@l=")[0] or leaf
    return _MARKUP.get(word) or word.replace("<dash/>", "-")


DIALECT = Dialect(_recognizes, _adapter, "a Penn historical corpus or the like, without IDs, remarks and empty words")
