"""Trees and derivations as SVG, and tables as HTML, for notebooks. Nothing here recurses."""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from dopgpu.errors import DopError

# Each has a contrast of at least 4.5 on the white card, which keeps a drawing legible on any page.
_COLOURS = ("#0b62b4", "#c2410c", "#15803d", "#9333a8", "#8a6100", "#be185d", "#0e7490", "#4338ca")
_INK = "#24292f"
_FONT = 14
_ROW = 44
_GAP = 14
_MARGIN = 10
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


Tree = Any  # whatever has a `label` and `children`, so that `tree` can import this module


@dataclass
class _Node:
    text: str
    depth: int
    colour: str  # of its fragment; a site that is filled has that of the fragment below
    is_word: bool = False
    position: int | None = None  # of a word of a discontinuous tree
    starts_fragment: bool = False
    children: list[_Node] = field(default_factory=list)
    width: float = 0.0  # of all that is below it
    left: float = _MARGIN
    x: float = 0.0


def _escaped(value: object) -> str:
    return html.escape(_NOT_XML.sub("\ufffd", str(value)))


def _text_width(text: str) -> float:
    """An estimate on the wide side, since the reader's fonts are unknown."""

    def ems(letter: str) -> float:
        if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw@%":
            return 1.0
        if letter in "fijlrtI.,:;!'|":
            return 0.38
        return 0.64 if letter.islower() or letter.isdigit() else 0.76

    return _FONT * sum(map(ems, text))


def _composed(fragments: Sequence[Tree], coloured: bool) -> list[_Node]:
    """The nodes in preorder, each fragment having gone to the leftmost open site."""
    nodes: list[_Node] = []
    used = 0
    root_site = SimpleNamespace(label=fragments[0].label, children=())
    pending: list[tuple[Tree | str, _Node | None]] = [(root_site, None)]
    while pending:
        item, parent = pending.pop()
        node = _Node("", parent.depth + 1, parent.colour) if parent else _Node("", 0, _INK)
        if not isinstance(item, str) and not item.children and used < len(fragments):
            if fragments[used].label != item.label:
                raise DopError(f"fragment {used + 1} starts with {fragments[used].label}, but its site is {item.label}")
            if coloured:
                colour = _COLOURS[used % len(_COLOURS)]
                other = _COLOURS[(used + 3) % len(_COLOURS)]
                node.colour = other if colour == node.colour else colour
                node.starts_fragment = True
            item = fragments[used]
            used += 1
        if not isinstance(item, str):
            node.text = item.label if item.children else f"{item.label}↓"
            pending += [(child, node) for child in reversed(item.children)]
        else:
            node.text = item
            node.is_word = True
            node.position = getattr(item, "position", None)
        nodes.append(node)
        if parent:
            parent.children.append(node)
    if used < len(fragments):
        raise DopError(f"there is no open site for fragment {used + 1}")
    return nodes


def _place(nodes: Sequence[_Node]) -> None:
    """Every subtree gets a column of its own, so nothing overlaps."""
    for node in reversed(nodes):
        node.width = max(_text_width(node.text) + _GAP, sum(child.width for child in node.children))
    for node in nodes:
        left = node.left + (node.width - sum(child.width for child in node.children)) / 2
        for child in node.children:
            child.left = left
            left += child.width
    for node in reversed(nodes):
        middle = (node.children[0].x + node.children[-1].x) / 2 if node.children else node.left + node.width / 2
        half = (_text_width(node.text) + _GAP) / 2
        node.x = min(max(middle, node.left + half), node.left + node.width - half)


def _place_crossing(nodes: Sequence[_Node]) -> None:
    """Every word gets a column, and a node stands in that of its middle child. Nodes of one depth share no word."""
    columns: dict[int, list[_Node]] = {}
    for node in reversed(nodes):
        if node.children:
            node.position = node.children[len(node.children) // 2].position
        columns.setdefault(node.position or 0, []).append(node)
    root = nodes[0]
    for _, column in sorted(columns.items()):
        width = max(_text_width(node.text) for node in column) + _GAP
        for node in column:
            node.x = root.left + root.width + width / 2
        root.width += width


def drawn(fragments: Sequence[Tree], *, coloured: bool) -> str:
    nodes = _composed(fragments, coloured)
    place = _place if nodes[-1].position is None else _place_crossing
    place(nodes)
    deepest = max(node.depth for node in nodes)

    def y(depth: int) -> int:
        return _MARGIN + _FONT + depth * _ROW

    lines = []
    texts = []
    for node in nodes:
        top = y(deepest if node.is_word else node.depth)
        for child in node.children:
            drop = f"V{y(deepest) - 11}" if child.is_word else ""  # the words stand in one line
            path = f"M{node.x:.0f} {top + 11}L{child.x:.0f} {y(child.depth) - 11}{drop}"
            lines.append(f'<path d="{path}" stroke="{node.colour}"/>')
        if node.starts_fragment:
            size = _text_width(node.text) + 10
            box = f'x="{node.x - size / 2:.0f}" y="{top - 11}" width="{size:.0f}" height="22" rx="7"'
            texts.append(f'<rect {box} fill="{node.colour}"/>')
        fill = "#fff" if node.starts_fragment else node.colour
        style = f'fill="{fill}" font-style="italic"' if node.is_word else f'fill="{fill}"'
        texts.append(f'<text x="{node.x:.0f}" y="{top + 5}" {style}>{_escaped(node.text)}</text>')
    width = round(nodes[0].width) + 2 * _MARGIN
    height = y(deepest) + _FONT + _MARGIN
    leaves = sorted((node for node in nodes if not node.children), key=lambda node: node.x)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'role="img" font-family="Helvetica, Arial, sans-serif" font-size="{_FONT}" text-anchor="middle">'
        f"<title>{_escaped(' '.join(node.text for node in leaves))}</title>"
        f'<rect width="{width}" height="{height}" rx="8" fill="#fff"/>'
        f'<g fill="none" stroke-width="{2 if coloured else 1}">{"".join(lines)}</g>{"".join(texts)}</svg>'
    )


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> str:
    """Numbers go to the right, and anything else to the left."""

    def cell(value: object, tag: str = "td") -> str:
        side = "right" if isinstance(value, int | float) else "left"
        # A dollar in a span of its own cannot start a formula in a notebook.
        text = _escaped(f"{value:.4g}" if isinstance(value, float) else value).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align:{side}">{text}</{tag}>'

    head = "".join(cell(name, "th") for name in header)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    title = cell(caption, "caption") if caption else ""
    return f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
