"""Which models make an ensemble. They cut the same trees differently, and so make different errors."""

from collections.abc import Sequence

from dopgpu.trees.binarize import Binarization
from dopgpu.trees.head_marks import HeadMarks
from dopgpu.trees.splitting import find_own_tags
from dopgpu.trees.tree import Tree


def frame_binarization(marks: HeadMarks) -> Binarization:
    """It remembers no sibling, so that it has few symbols and allows most of what any member does."""
    return Binarization(0, heads=marks.rules, marks=marks)


def member_binarizations(trees: Sequence[Tree], marks: HeadMarks) -> list[Binarization]:
    return [
        Binarization(1, heads=marks.rules, marks=marks, tag_annotation=True),
        Binarization(1, "left", parent_annotation=True),
        Binarization(0, heads=marks.rules, marks=marks, own_tags=find_own_tags(trees)),
    ]
