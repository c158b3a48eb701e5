"""TIGER XML: for each sentence, a list of words and a list of phrases, whose edges name their children."""

import re
from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.crossing import Node, finished_tree, root_over
from dopgpu.formats.treebanks.source import Located, TreeFile
from dopgpu.formats.treebanks.xml_elements import read_elements
from dopgpu.trees.tree import Tree


def recognizes(start: str) -> bool:
    # The list of features in the header may be longer than the start, and the sentences may be in other files.
    return bool(re.match(r"\s*<", start) and re.search(r"<terminals\b|<feature\s[^<>]*domain=|<subcorpus\b", start))


def read(lines: Iterable[str], file: TreeFile) -> Iterator[Located]:
    return read_elements(lines, file, "graph", _tree)


def _tree(graph: Element, file: TreeFile) -> Tree:
    terminals = list(graph.iter("t"))
    phrases = list(graph.iter("nt"))
    nodes = {
        _attribute(each, "id"): Node(_attribute(each, "pos", "pt"), "", _attribute(each, "word", "form"), position)
        for position, each in enumerate(terminals)
    }
    nodes |= {_attribute(each, "id"): Node(_attribute(each, "cat")) for each in phrases}
    if len(nodes) < len(terminals) + len(phrases):
        raise DopError("two nodes have the same id")
    for phrase in phrases:
        parent = nodes[_attribute(phrase, "id")]
        for edge in phrase.findall("edge"):  # a secondary edge is a <secedge>
            name = _attribute(edge, "idref")
            if name not in nodes or nodes[name].parent is not None:
                raise DopError(f"the node {name[:40]!r} {'has two parents' if name in nodes else 'does not exist'}")
            nodes[name].parent = parent
            nodes[name].function = edge.get("label", "")
            parent.children.append(nodes[name])
    return finished_tree(root_over(list(nodes.values()), always_virtual=False), file)


def _attribute(element: Element, *names: str) -> str:
    for name in names:
        if name in element.attrib:
            return element.attrib[name]
    raise DopError(f"a <{element.tag}> lacks the attribute {names[0]}")
