"""Negra's export format, versions 3 and 4: a row for each word and phrase, which names its parent."""

import re
from collections.abc import Iterable, Iterator

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.crossing import Node, finished_tree, root_over
from dopgpu.formats.treebanks.source import Located, TreeFile
from dopgpu.trees.tree import Tree

_PHRASE = re.compile(r"#([5-9][0-9]{2}|[1-9][0-9]{3,5})")
_PARENT = re.compile("[0-9]+")


def recognizes(start: str) -> bool:
    return bool(re.match(r"(?:\s*+%%.*+)*+\s*+#(?:BOS|BOT|FORMAT)\s", start))


def read(lines: Iterable[str], file: TreeFile) -> Iterator[Located]:
    rows: list[tuple[int, str]] = []
    first = 0  # the line of the open sentence's #BOS, if one is open
    number = 0
    in_table = False
    for number, line in enumerate(lines, 1):
        keyword = (line.split(maxsplit=1) or ["%%"])[0]
        if keyword.startswith("%%"):
            continue
        if keyword == "#BOS":
            if first:
                file.broken("the sentence has no #EOS", first, number - 1)
            first = number
            rows = []
            in_table = False
        elif first and keyword == "#EOS":
            try:
                yield Located(_tree(rows, file), first, number)
            except DopError as error:
                file.broken(error.cause, error.line or first, number)
            first = 0
        elif first:
            rows.append((number, line))
        elif keyword in ("#BOT", "#EOT"):
            in_table = keyword == "#BOT"
        elif not in_table and keyword != "#FORMAT":
            file.broken(f"expected #BOS, found {line.strip()[:40]!r}", number, number)
    if first:
        file.broken("the sentence has no #EOS", first, number)


def _tree(rows: list[tuple[int, str]], file: TreeFile) -> Tree:
    phrases: dict[str, Node] = {}
    attachments = []
    versions = set()
    for position, (number, line) in enumerate(rows):
        name, label, function, parent, has_lemma = _columns(line, number)
        versions.add(has_lemma)
        if len(versions) > 1:
            raise DopError("this row has a column more or less than those before it", line=number)
        if not _PHRASE.fullmatch(name):
            node = Node(label, function, name, position)
        elif name[1:] in phrases:
            raise DopError(f"there are two phrases {name}", line=number)
        else:
            node = Node(label, function)
            phrases[name[1:]] = node
        attachments.append((node, parent, number))
    for node, parent, number in attachments:
        if parent in phrases:
            node.parent = phrases[parent]
            node.parent.children.append(node)
        elif parent != "0":
            raise DopError(f"the parent #{parent[:40]} does not exist", line=number)
    for name, node in phrases.items():
        if not node.children:
            raise DopError(f"the phrase #{name} has no children")
    return finished_tree(root_over([node for node, _, _ in attachments], always_virtual=True), file)


def _columns(line: str, number: int) -> tuple[str, str, str, str, bool]:
    """Word, tag, function, parent, and whether there is a lemma, which makes the number of columns even."""
    line = re.split(r"\s%%", line)[0].strip()
    by_tabs = [field.strip() for field in line.split("\t") if field.strip()]  # these let a word hold a space
    for fields in (by_tabs, line.split()):
        has_lemma = len(fields) % 2 == 0
        columns = fields[2:] if has_lemma else fields[1:]
        if len(columns) < 4:
            continue
        tag, _, function, parent, *secondary_edges = columns
        parents = [parent, *secondary_edges[1::2]]
        if all(map(_PARENT.fullmatch, parents)) and " " not in tag:
            return fields[0], tag, function, parent, has_lemma
    raise DopError(f"expected a word, tag, morphology, function and parent, found {line[:40]!r}", line=number)
