"""disco-dop's notation for crossing branches: each word has its position, (VP (V 0=wake) (PRT 2=up)).

In the earlier form, a leaf is a position alone, and the words follow the tree after a tab.
"""

import re

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.crossing import Node, finished_tree
from dopgpu.formats.treebanks.dialects.dialect import LEAF, Adapter, Dialect
from dopgpu.formats.treebanks.dialects.edges import label_splitter
from dopgpu.formats.treebanks.source import TreeFile
from dopgpu.trees.positions import NUMBERED_WORD
from dopgpu.trees.tree import Tree, escape

_POSITION = re.compile(r"(?<= )[0-9]{1,9}(?=\))")


def _with_words(line: str) -> str:
    tree, _, after = line.partition(")\t")
    if after.strip() and tree.count("(") == tree.count(")") + 1:  # after a whole tree come its words, or a comment
        words = escape(after.partition("\t")[0]).split()
        line = tree + ")"
        if sorted(map(int, _POSITION.findall(line))) == list(range(len(words))):
            line = _POSITION.sub(lambda match: f"{match[0]}={words[int(match[0])]}", line)
    return line.replace("#LRB#", "-LRB-").replace("#RRB#", "-RRB-")


def _recognizes(start: str) -> bool:
    if " 0=" not in start and not (" 0)" in start and ")\t" in start):
        return False
    words = [word for _, word in LEAF.findall("\n".join(map(_with_words, start.splitlines())))]
    return 2 * sum(bool(NUMBERED_WORD.fullmatch(word)) for word in words) > len(words)


def _adapter(start: str, file: TreeFile) -> Adapter:
    split = label_splitter(start)

    def adapt(tree: Tree) -> Tree:
        nodes = {id(each): Node(*split(each.label)) for each in tree.subtrees()}
        for each in tree.subtrees():
            node = nodes[id(each)]
            node.children = [nodes[id(child)] for child in each.children if isinstance(child, Tree)]
            if len(node.children) < len(each.children) or (not each.children and each is not tree):
                leaf = NUMBERED_WORD.fullmatch(str(each.children[0])) if len(each.children) == 1 else None
                if leaf is None:
                    raise DopError(f"expected a tag over a position and a word, as in (N 0=dogs), not {str(each)[:40]}")
                node.position = int(leaf[1])
                node.word = leaf[2]
        return finished_tree(nodes[id(tree)], file)

    return adapt


DIALECT = Dialect(_recognizes, _adapter, "discbracket, where a word follows its position", _with_words)
