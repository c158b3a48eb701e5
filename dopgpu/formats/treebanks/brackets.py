"""Finding the trees of a file among comments, markup and broken trees.

Brackets alone decide what a well-formed file holds. Indentation and root labels serve to blame a wrong bracket on
the right tree, and to find the next tree after it.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.source import Located, TreeFile, without_spaces
from dopgpu.trees.tree import Tree, escape, parse_brackets

_COMMENT = re.compile(r"#|%|;|//|\*x\*")
_NUMBERED_SENTENCE = re.compile(r"#\d+ [A-Z]+\d+-\d+\s")  # Floresta's heading, which shows where a broken tree ends
_TRAILING_COMMENT = re.compile(r"\)\s*(?:#|%|;|//)")
_MARKUP = re.compile(r"(?:\s*<[/!?]?[A-Za-z-][^<>]*>)+\s*")
_NESTED_OPENING = re.compile(r"\(\s*+[^\s()]*+\s*+\(")
_PARENTHETICAL = re.compile(r"\([^\s()]+\)\s+[^\s()]")  # as in "(c) 2026"
_FAILED_PARSE = re.compile(r"\s*\((?:TOP|ROOT)?\s*\(\s*\)\s*\)\s*")  # as the Berkeley parser writes it
_LABEL = re.compile(r"\(\s*([^\s()]*)")
_UNUSUAL_SPACE = re.compile(r"[^\S\x00-\x7f]")  # such as the no-break space, which is part of a word
_LEAF = re.compile(r"(\([^\s()]++[ \t]++)([^()]++)(?=\))")
_ROOT_OPENING = re.compile(r"\((?=\s*\(\s*[^\s()]|(?:TOP|ROOT)(?![^\s(]))")


class _Line(NamedTuple):
    number: int
    text: str


@dataclass(slots=True)
class _Block:
    """Lines that should hold one or more whole trees."""

    indent: int
    root: str
    lines: list[_Line] = field(default_factory=list)
    depth: int = 0


class TreeScanner:
    """Reads the trees of one file."""

    def __init__(self, file: TreeFile) -> None:
        self._file = file
        self._stray: _Line | None = None  # the first piece of text outside the trees
        self._stray_lines = 0
        self._found = 0
        self._always_indented = True

    def scan(self, lines: Iterable[str]) -> Iterator[Located]:
        for block in self._blocks(enumerate(lines, 1), trust_indent=False):
            try:
                yield from self._parse(block.lines)
            except DopError:
                yield from self._recover(block)
        if self._stray:
            line, text = self._stray
            if not self._found:
                cause = f"expected trees in brackets, such as (S (NP ...)), found {text!r}"
                raise DopError(cause, self._file.name, line)
            more = f" and on {self._stray_lines - 1} more lines" if self._stray_lines > 1 else ""
            self._file.warn(
                "files with text outside the trees", f"ignored text outside the trees: {text!r}{more}", line
            )

    def _blocks(self, lines: Iterable[tuple[int, str]], trust_indent: bool) -> Iterator[_Block]:
        # A block is held until the next one starts, because a ")" too many shows only after the tree seemed closed.
        block = None
        for number, line in lines:
            text = line.lstrip()
            if not text:
                continue
            if line[0] == "#" and _NUMBERED_SENTENCE.match(line):
                if block is not None:
                    yield block
                block = None
                continue
            indent = len(line) - len(text)
            if block is not None and block.depth > 0:
                if text[0] != "(":
                    if _is_comment_inside_tree(text) and indent <= block.indent:
                        continue
                elif indent <= block.indent:
                    if trust_indent or self._reopens_root(block, text):
                        yield block
                        block = None
                    else:
                        self._always_indented = False
            else:
                text = self._from_first_bracket(text, number)
                if not text:
                    continue
                if block is not None and text[0] == "(" and (indent <= block.indent or _ROOT_OPENING.match(text)):
                    yield block
                    block = None
            if block is None:
                block = _Block(indent, _label(text))
            if "#" in text or "%" in text or ";" in text or "//" in text:  # far cheaper than the pattern
                text = _without_trailing_comment(text, block.depth)
            if not text.isascii() and _UNUSUAL_SPACE.search(text):
                text = _LEAF.sub(self._leaf_without_spaces, text)
            if "\\(" in text:
                text = self._unescaped(text, "(")
            block.lines.append(_Line(number, " " * indent + text))
            block.depth += text.count("(") - text.count(")")
        if block is not None:
            yield block

    def _reopens_root(self, block: _Block, text: str) -> bool:
        """Whether an unindented line starts the next tree although this one is open."""
        if _label(text) != block.root:
            return False
        after_subtree = block.lines[-1].text.rstrip().endswith(")")
        return bool(_ROOT_OPENING.match(text)) or (after_subtree and self._found > 0 and self._always_indented)

    def _from_first_bracket(self, text: str, number: int) -> str:
        """The part of a line between trees that belongs to a tree."""
        if markup := _MARKUP.match(text):
            text = text[markup.end() :]
            if text.startswith("(") and ")" in text and not _NESTED_OPENING.search(text):  # <HL>(Photo by Ann)</HL>
                self._note_stray(number, text)
                return ""
        if not text or (text[0] in "()" and not _PARENTHETICAL.match(text)):
            return text
        if _COMMENT.match(text):
            return ""
        opens_tree = text[0] != "(" and (_NESTED_OPENING.search(text) or re.fullmatch(r"\S+\s+\([^\s()]*\s*", text))
        start = text.index("(") if opens_tree else len(text)
        if not markup or opens_tree:  # what stands between tags is the markup's own content
            self._note_stray(number, text[:start])
        return text[start:]

    def _note_stray(self, number: int, text: str) -> None:
        self._stray_lines += 1
        self._stray = self._stray or _Line(number, text.strip()[:40])

    def _parse(self, lines: list[_Line]) -> list[Located]:
        text = "\n".join([text for _, text in lines])
        try:
            items, has_bare_words = parse_brackets("()" if _FAILED_PARSE.fullmatch(text) else text)
        except DopError:
            # In (SYM \) the backslash is the word, so it is an escape only where the tree does not parse otherwise.
            if "\\)" not in text or text.count("(") != text.count(")") - text.count("\\)"):
                raise
            return self._parse([_Line(number, self._unescaped(line, ")")) for number, line in lines])
        trees = [item for item in items if isinstance(item, Tree)]
        if len(trees) < len(items):
            outside = " ".join(item for item in items if isinstance(item, str))
            if not _MARKUP.fullmatch(outside):
                self._note_stray(lines[-1].number, outside)
        self._found += len(trees)
        extents = [(lines[0].number, lines[-1].number)] if len(trees) == 1 else _tree_extents(lines)
        return [Located(tree, *extent, has_bare_words) for tree, extent in zip(trees, extents, strict=True)]

    def _leaf_without_spaces(self, leaf: re.Match[str]) -> str:
        tokens = re.findall(r"[^ \t]+", leaf[2])
        words = [token for token in tokens if not token.isspace()] or tokens[:1]
        return leaf[1] + " ".join(without_spaces(word, self._file) for word in words)

    def _unescaped(self, text: str, bracket: str) -> str:
        self._file.count(
            "read a bracket after a backslash as part of a word; such brackets: {}", text.count("\\" + bracket)
        )
        return text.replace("\\" + bracket, escape(bracket))

    def _recover(self, block: _Block) -> Iterator[Located]:
        """Cut a block that does not parse wherever a tree seems to start, and read the pieces by themselves."""
        if _ROOT_OPENING.match(block.lines[0].text.lstrip()):
            pieces = _split_at_roots(block.lines)
        else:
            pieces = [piece.lines for piece in self._blocks(block.lines, trust_indent=True)]
        for lines in pieces:
            try:
                yield from self._parse(lines)
            except DopError as error:
                self._file.broken(error.cause, lines[0].number, lines[-1].number)


def _label(text: str, start: int = 0) -> str:
    match = _LABEL.match(text, start)
    return match[1] if match else ""


def _is_comment_inside_tree(text: str) -> bool:
    # "#" and "%" are also words, but a word is alone on its line or is followed by its closing bracket.
    return bool(_COMMENT.match(text)) and len(text.split()) > 1 and text.count(")") <= text.count("(")


def _without_trailing_comment(text: str, depth: int) -> str:
    end = 0
    for match in _TRAILING_COMMENT.finditer(text):
        start = end
        end = match.start() + 1
        depth += text.count("(", start, end) - text.count(")", start, end)
        if depth <= 0:
            return text[:end]
    return text


def _tree_extents(lines: list[_Line]) -> list[tuple[int, int]]:
    extents = []
    depth = 0
    first = 0
    for number, text in lines:
        for bracket in re.findall("[()]", text):
            if not depth:
                first = number
            depth += 1 if bracket == "(" else -1
            if not depth:
                extents.append((first, number))
    return extents


def _split_at_roots(lines: list[_Line]) -> list[list[_Line]]:
    root = _label(lines[0].text.lstrip())
    pieces: list[list[_Line]] = [[]]
    for number, text in lines:
        start = 0
        for match in _ROOT_OPENING.finditer(text):
            # A root inside an indented line is a flaw of this tree, not the next tree.
            if (number == lines[0].number or not text[0].isspace()) and _label(text, match.start()) == root:
                if text[start : match.start()].strip():
                    pieces[-1].append(_Line(number, text[start : match.start()]))
                pieces.append([])
                start = match.start()
        pieces[-1].append(_Line(number, text[start:]))
    return [piece for piece in pieces if piece]
