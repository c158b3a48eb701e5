"""From trees as they are annotated to trees as a parser learns them."""

import functools
import re
from collections.abc import Container, Iterable, Iterator

from dopgpu.errors import DopError
from dopgpu.trees.tree import ROOT_LABEL, Tree, as_tree

TRACE_TAG = "-NONE-"

_PHRASE_SUFFIXES = re.compile(r"(?<=[^-=+|])(?:[-=][^-=+|]+)++(?=$|[+|])")
# Many tag sets have hyphens of their own (V-PAST), so a preterminal loses only indices and Penn's function tags.
_TAG_SUFFIXES = re.compile(
    r"(?<=[^-=])(?:[-=](?:\d+|ADV|BNF|CLF|CLR|DIR|DTV|EXT|HLN|LGS|LOC|MNR|NOM|OBJ|PRD|PRP|PUT|SBJ|TMP|TPC|TTL|VOC))+$"
)
_BRACKETED_SUFFIX = re.compile(r"(?<=[^-])-<[^<>]*>")  # as in the CHILDES Treebank's NP-<ANIM>-<AGENT-V1>
_HYPHENATED_CATEGORY = re.compile(r"(?:R-SIMPX|P-SIMPX|EN-ADD)(?![^-=])")  # of the Tübingen treebanks


def is_trace_tag(label: str) -> bool:
    """Some treebanks add the kind of trace, as in -NONE-ABAR-WH-."""
    return label.startswith(TRACE_TAG)


@functools.lru_cache(maxsize=1 << 14)
def strip_function_tags(label: str, is_tag: bool = False) -> str:
    """NP-SBJ=2 becomes NP. Labels such as -LRB- and NP|<JJ-X> stay whole."""
    if "|<" not in label:
        label = _BRACKETED_SUFFIX.sub("", label)
    if label.startswith("-") or "<" in label:
        return label
    if whole := _HYPHENATED_CATEGORY.match(label):
        return whole[0]
    return (_TAG_SUFFIXES if is_tag else _PHRASE_SUFFIXES).sub("", label)


def clean_tree(tree: Tree, *, keep_function_tags: bool = False, known: Container[str] = ()) -> Tree | None:
    """Remove traces, the nodes that they leave empty, and function tags except from `known` labels.

    None if no word is left.
    """

    def cleaned(label: str, is_tag: bool) -> str:
        return label if keep_function_tags or label in known else strip_function_tags(label, is_tag)

    kept: list[Tree | str] = []
    unread: Iterator[Tree | str] = iter((tree,))
    ancestors = []
    while True:
        for node in unread:
            if isinstance(node, str):
                kept.append(node)
            elif is_trace_tag(node.label) and node.label not in known:
                continue
            elif len(node.children) == 1 and isinstance(node.children[0], str):
                tag = cleaned(node.label, is_tag=True)
                kept.append(node if tag == node.label else Tree(tag, node.children, node.head))
            elif node.children or node is tree:
                ancestors.append((node, kept, unread))
                kept = []
                unread = iter(node.children)
                break
            else:
                raise DopError(f"the node {str(node)[:40]} has a label but no word")
        else:
            if not ancestors:
                if not kept or not isinstance(root := kept[0], Tree):
                    return None
                return as_tree(root) if root.has_positions else root  # which closes the holes that traces leave
            children = kept
            parent, kept, unread = ancestors.pop()
            if children:
                intact = parent.head is None or len(children) == len(parent.children)
                head = parent.head if intact else _head_without_traces(parent)
                kept.append(Tree(cleaned(parent.label, is_tag=False), children, head))


def _head_without_traces(node: Tree) -> int | None:
    staying = [index for index, child in enumerate(node.children) if _has_words(child)]
    return staying.index(node.head) if node.head in staying else None


def _has_words(root: Tree | str) -> bool:
    pending = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, str):
            return True
        if not is_trace_tag(node.label):
            pending += node.children
    return False


def common_root(trees: Iterable[Tree]) -> tuple[list[Tree], str]:
    """The trees and their start symbol: the root label that all share, or else TOP, added where it is missing."""
    trees = list(trees)
    if not trees:
        raise DopError("there are no trees")
    if all(tree.label == trees[0].label for tree in trees):
        return trees, trees[0].label
    return under_top(trees), ROOT_LABEL


def under_top(trees: Iterable[Tree]) -> list[Tree]:
    """The trees, with the root TOP added where it is missing."""
    return [tree if tree.label == ROOT_LABEL else Tree(ROOT_LABEL, (tree,)) for tree in trees]
