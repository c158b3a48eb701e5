"""Alpino XML, in which the Dutch treebanks Alpino, Lassy and CGN come: nested nodes, whose words have positions."""

import re
from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.crossing import Node, finished_tree
from dopgpu.formats.treebanks.source import Located, TreeFile
from dopgpu.formats.treebanks.xml_elements import read_elements
from dopgpu.trees.tree import Tree


def recognizes(start: str) -> bool:
    return bool(re.match(r"\s*<", start)) and "<alpino_ds" in start


def read(lines: Iterable[str], file: TreeFile) -> Iterator[Located]:
    return read_elements(lines, file, "alpino_ds", _tree)


def _tree(sentence: Element, file: TreeFile) -> Tree:
    tops = sentence.findall("node")
    if len(tops) != 1:
        raise DopError(f"expected one top <node> in <alpino_ds>, found {len(tops)}")
    nodes = {element: _node(element) for element in tops[0].iter("node")}
    for element, node in nodes.items():
        node.children = [nodes[child] for child in element.findall("node")]
        if node.children and node.word is not None:
            raise DopError(f"the word {node.word[:40]!r} has nodes below it")
    return finished_tree(nodes[tops[0]], file)


def _node(element: Element) -> Node:
    word = element.get("word")
    function = element.get("rel", "")
    if word is None:  # a phrase, or an empty node whose index points to a phrase elsewhere
        if "cat" not in element.attrib and ("index" not in element.attrib or element.find("node") is not None):
            raise DopError("a <node> has neither a word nor a cat")
        return Node(element.get("cat", ""), function)
    tag = element.get("pos") or element.get("pt") or element.get("postag")
    begin = element.get("begin", "")
    if not tag or not re.fullmatch("[0-9]{1,9}", begin):
        raise DopError(f"the word {word[:40]!r} needs a tag in pos or pt, and a number in begin")
    return Node(tag, function, word, int(begin))
