"""Writing CoNLL-U: a row for each word, which names the word that it depends on."""

from collections.abc import Callable, Sequence

from dopgpu.errors import DopError
from dopgpu.trees.splitting import is_phrase
from dopgpu.trees.tree import Tree, walk

_NOTHING = "_"


def conllu_block(
    tree: Tree | None, number: int, split: Callable[[Tree], tuple[str, str]], offsets: Sequence[tuple[int, int]] | None
) -> str:
    """It ends in a line break, as an empty line follows each sentence. Without words there is no block."""
    words = tree.leaves() if tree else []
    if tree is None or not words:
        return ""
    lines = [f"# sent_id = {number}"]
    for position, (tag, head, relation) in sorted(_dependencies(tree, split).items()):
        place = "TokenRange={}:{}".format(*offsets[position]) if offsets else _NOTHING
        columns = (position + 1, words[position], _NOTHING, _NOTHING, tag, _NOTHING, head, relation, _NOTHING, place)
        lines.append("\t".join(map(str, columns)))
    return "\n".join([*lines, ""])


def _dependencies(tree: Tree, split: Callable[[Tree], tuple[str, str]]) -> dict[int, tuple[str, int, str]]:
    """By each word's position: its tag, its head's ID, and the function of the largest phrase that it heads."""
    tags: dict[int, str] = {}
    arcs: dict[int, tuple[int, str]] = {}
    unfinished: list[Tree] = []
    head_words: list[list[int]] = [[]]  # of the children so far of each unfinished node
    for item in walk(tree):
        if isinstance(item, Tree):
            unfinished.append(item)
            head_words.append([])
        elif item is not None:
            position = getattr(item, "position", len(tags))
            tags[position] = _NOTHING if is_phrase(unfinished[-1]) else split(unfinished[-1])[0]
            head_words[-1].append(position)
        else:
            node = unfinished.pop()
            below = head_words.pop()
            if node.head is None and len(below) != 1:
                raise DopError(f"a phrase {node.label[:40]} has no head, which CoNLL-U needs; give head rules")
            head = below[node.head or 0]
            for child, word in zip(node.children, below, strict=True):
                function = split(child)[1] if isinstance(child, Tree) else ""
                arcs[word] = (0, "root") if word == head else (head + 1, function or "dep")
            head_words[-1].append(head)
    return {position: (tag, *arcs[position]) for position, tag in tags.items()}
