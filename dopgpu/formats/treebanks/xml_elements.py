"""Streaming the sentences of an XML file. Expat opens no other file, and entities are refused."""

import re
from collections.abc import Callable, Iterable, Iterator
from xml.etree.ElementTree import Element
from xml.parsers import expat

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.source import Located, TreeFile
from dopgpu.trees.tree import Tree

_ENTITY = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);)([A-Za-z_][\w.-]*);")
_INCLUDING = {"subcorpus": "external", "xi:include": "href"}  # elements, and their attribute that names a file


class _Document:
    """Collects each element named `tag`, with all below it."""

    def __init__(self, tag: str, file: TreeFile, first_line: int) -> None:
        self.finished: list[tuple[Element, int, int]] = []
        self._tag = tag
        self._file = file
        self._lines_before = first_line - 1
        self._open: list[Element] = []
        self._start = 0
        self._has_doctype = False
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._enter
        self._parser.EndElementHandler = self._leave
        self._parser.StartDoctypeDeclHandler = self._note_doctype
        self._parser.EntityDeclHandler = self._refuse_entity

    def feed(self, text: str, final: bool = False) -> None:
        try:
            self._parser.Parse(text, final)
        except expat.ExpatError as error:
            cause = f"the XML is not well-formed: {expat.ErrorString(error.code)}"
            raise DopError(cause, line=self._lines_before + error.lineno) from None
        # Expat would leave out an entity that an outside file might define.
        if self._has_doctype and (entity := _ENTITY.search(text)):
            self._refuse_entity(entity[1])

    def _line(self) -> int:
        return self._lines_before + self._parser.CurrentLineNumber

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        if name in _INCLUDING and (address := attributes.get(_INCLUDING[name])):
            self._file.includes(address, self._line())
        if self._open or name == self._tag:
            element = Element(name, attributes)
            if self._open:
                self._open[-1].append(element)
            else:
                self._start = self._line()
            self._open.append(element)

    def _leave(self, _: str) -> None:
        if self._open:
            element = self._open.pop()
            if not self._open:
                self.finished.append((element, self._start, self._line()))

    def _note_doctype(self, *_: object) -> None:
        self._has_doctype = True

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise DopError(f"XML entities such as &{name[:40]}; are not read; write out the characters")


def read_elements(
    lines: Iterable[str], file: TreeFile, tag: str, to_tree: Callable[[Element, TreeFile], Tree]
) -> Iterator[Located]:
    """A tree for each element named `tag`. Documents may follow each other, if each starts with its declaration."""
    for element, first, last in _elements(lines, file, tag):
        try:
            yield Located(to_tree(element, file), first, last)
        except DopError as error:
            file.broken(error.cause, first, last)


def _elements(lines: Iterable[str], file: TreeFile, tag: str) -> Iterator[tuple[Element, int, int]]:
    document: _Document | None = None
    has_started = False
    number = 0

    def feed(text: str, final: bool = False) -> Iterator[tuple[Element, int, int]]:
        nonlocal document
        if document is None:
            return
        finished = document.finished
        try:
            document.feed(text, final)
        except DopError as error:
            line = min(error.line or number, number)
            if not file.options.skip_broken:
                raise DopError(error.cause, file.name, line) from None
            file.warn("broken XML documents", f"skipped the rest of the document: {error.cause}", line)
            document = None
        yield from finished
        finished.clear()

    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith("<?xml ") or (not has_started and line.strip()):
            yield from feed("", final=True)
            document = _Document(tag, file, number)
            has_started = True
            line = line.lstrip()
        yield from feed(line + "\n")
    yield from feed("", final=True)
