"""One tree as text, in any of the formats that are written."""

from collections.abc import Sequence
from typing import NamedTuple

from dopgpu.formats.treebanks.crossing import without_crossing
from dopgpu.formats.writers.conllu import conllu_block
from dopgpu.formats.writers.export import export_block
from dopgpu.trees.functions import FunctionLabels
from dopgpu.trees.tree import Tree, discbracket

OUTPUT_FORMATS = ("brackets", "discbracket", "export", "conllu")


class TreeWriter(NamedTuple):
    format: str
    functions: FunctionLabels | None = None  # if labels have functions, which some formats keep in a column

    def text(self, tree: Tree | None, number: int = 1, offsets: Sequence[tuple[int, int]] | None = None) -> str:
        """Without its last line break. None stands for a sentence that has no tree. Brackets have no gaps."""
        if self.format == "export":
            return export_block(tree, number, self._split)
        if self.format == "conllu":
            return conllu_block(tree, number, self._split, offsets)
        if tree is None:
            return ""
        return discbracket(tree) if self.format == "discbracket" else str(without_crossing(tree))

    def _split(self, node: Tree) -> tuple[str, str]:
        return (node.label, "") if self.functions is None else self.functions.split(node)
