"""What a dialect is, and the steps that dialects share."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.brackets import TreeScanner
from dopgpu.formats.treebanks.crossing import head_index
from dopgpu.formats.treebanks.cutting import without_annotation
from dopgpu.formats.treebanks.source import Located, TreeFile
from dopgpu.formats.treebanks.suspicions import numbered_label
from dopgpu.formats.treebanks.token_groups import resolve_token_groups
from dopgpu.trees.cleaning import clean_tree
from dopgpu.trees.tree import Tree

Adapter = Callable[[Tree], Tree | None]  # None for an entry that is no sentence
Children = list[Tree | str]

LEAF = re.compile(r"\(([^\s()]+)\s+([^\s()]+)\s*\)")  # a tag and its word
_PHRASE = re.compile(r"\(([^\s()]++)(?=\s*+\(|\s++[^\s()]++\s++[^\s)])")  # a label over more than one word


class Dialect(NamedTuple):
    """`recognizes` and `adapter` are given the start of the file."""

    recognizes: Callable[[str], bool]
    adapter: Callable[[str, TreeFile], Adapter] | None = None
    told: str = ""  # what the user is told, after "read as"
    rewrite_line: Callable[[str], str] | None = None  # for a notation of its own, which is read even without cleaning

    def read(self, lines: Iterable[str], file: TreeFile, start: str) -> Iterator[Located]:
        entries = TreeScanner(file).scan(map(self.rewrite_line, lines) if self.rewrite_line else lines)
        if self.told and (file.options.clean or self.rewrite_line):
            if file.options.treebank_format is None:
                file.count(f"read as {self.told}; if that is wrong, give --treebank-format penn")
            if self.adapter:
                entries = _changed(entries, self.adapter(start, file), file)
        entries = without_annotation(resolve_token_groups(entries, file), file)
        if not file.options.clean or (file.options.penn_as_written and not self.adapter):
            return entries
        keep = file.keeps_functions
        if not (keep or file.options.cut_labels) and (label := numbered_label(_PHRASE.findall(start))):
            cause = f"labels such as {label[:40]} lose their numbers; to keep them, give --keep-function-tags"
            file.warn("files whose labels lose their numbers", cause)
        return _changed(entries, lambda tree: clean_tree(tree, keep_function_tags=keep) or Tree(tree.label), file)


def _changed(entries: Iterable[Located], change: Adapter, file: TreeFile) -> Iterator[Located]:
    for entry in entries:
        try:
            tree = change(entry.tree)
        except DopError as error:
            file.broken(error.cause, entry.line, entry.last_line)
        else:
            if tree is not None:
                yield Located(tree, entry.line, entry.last_line, entry.may_have_bare_words)


def rebuilt(
    tree: Tree, change: Callable[[Tree], Children], function_of: Callable[[str], str] | None = None
) -> Tree | None:
    """From the bottom up, replace each node by what `change` makes of it, once its children have been replaced.

    `function_of` gives the function in a label as it is written, by which heads are found.
    """
    replaced: dict[int, Children] = {}
    for node in reversed(list(tree.subtrees())):
        parts = [[child] if isinstance(child, str) else replaced[id(child)] for child in node.children]
        head = None
        if function_of is not None:
            index = head_index(["" if isinstance(each, str) else function_of(each.label) for each in node.children])
            if index is not None and parts[index]:
                head = sum(map(len, parts[:index]))
        children = [child for part in parts for child in part]
        is_emptied = node.children and not children
        replaced[id(node)] = [] if is_emptied else change(Tree(node.label, children, head))
    roots = replaced[id(tree)]
    if len(roots) == 1 and isinstance(roots[0], Tree):
        return roots[0]
    return Tree(tree.label, roots) if roots else None
