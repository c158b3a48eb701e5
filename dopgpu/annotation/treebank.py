"""From a treebank to the trees that a grammar is trained on, and to the annotation that restores them."""

from typing import NamedTuple

from dopgpu.annotation.annotation import Annotation
from dopgpu.annotation.function_tagger import FunctionTagger
from dopgpu.annotation.head_sources import find_rules, likely_heads
from dopgpu.errors import DopError, warn
from dopgpu.formats.treebanks.crossing import with_punctuation_lowered
from dopgpu.trees.functions import SAMPLE, FunctionLabels
from dopgpu.trees.gaps import is_part, join_gaps, split_gaps
from dopgpu.trees.heads import HeadRules, marked_rules
from dopgpu.trees.tree import Tree

_ENOUGH_FOR_HEADS = 1000  # trees, so that rules which may never be asked for add next to nothing to training


class Treebank(NamedTuple):
    """The same trees at each step."""

    annotated: list[Tree]
    whole: list[Tree]  # without functions
    split: list[Tree]  # and without gaps
    discontinuous: bool
    functions: FunctionLabels | None

    @staticmethod
    def of(trees: list[Tree], *, discontinuous: bool, function_tags: bool) -> "Treebank":
        annotated = list(map(with_punctuation_lowered, trees)) if discontinuous else trees
        functions = FunctionLabels.of(annotated) if function_tags else None
        whole = list(map(functions.stripped, annotated)) if functions else annotated
        if functions and not any(functions.split(node)[1] for tree in annotated for node in tree.subtrees()):
            raise DopError("no tree has a function tag; in Python, read them by read_treebank(..., function_tags=True)")
        return Treebank(annotated, whole, _split(whole) if discontinuous else whole, discontinuous, functions)

    def annotation(self, head_rules: HeadRules | None, source: object) -> Annotation:
        """`head_rules` are those that binarization has followed, which came from `source`."""
        marked = head_rules if source == "treebank" else None
        if marked is None and _marks_heads(self.whole[:SAMPLE]):
            marked = marked_rules(self.whole[:_ENOUGH_FOR_HEADS])
        tagger = None
        if self.functions:
            rules = marked or head_rules or find_rules(self.whole, likely_heads(self.whole))
            tagger = FunctionTagger.trained(self.annotated, self.functions, rules)
        return Annotation(self.discontinuous, head_rules, tagger, marked)


def _marks_heads(trees: list[Tree]) -> bool:
    marked = [node.head is not None for tree in trees for node in tree.subtrees() if len(node.children) > 1]
    return 2 * sum(marked) > len(marked)


def _split(trees: list[Tree]) -> list[Tree]:
    if marked := next((node for tree in trees for node in tree.subtrees() if is_part(node)), None):
        raise DopError(f"the label {marked.label} is kept for a part of a phrase with a gap; rename it")
    if not any(tree.has_positions for tree in trees):
        warn("no phrase has a gap; in Python, read the trees by read_treebank(..., discontinuous=True)")
    split = list(map(split_gaps, trees))
    changed = 0
    for index, tree in enumerate(trees):
        if tree.has_positions and (rejoined := join_gaps(split[index])) != tree:
            split[index] = split_gaps(rejoined)
            changed += 1
    if changed:
        warn(f"trees in which siblings of one label interleave, so that their parts are paired otherwise: {changed:,}")
    return split
