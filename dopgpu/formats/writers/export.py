"""Writing Negra's export format, version 3: a row for each word and phrase, which names its parent."""

import re
from collections.abc import Callable

from dopgpu.errors import DopError
from dopgpu.trees.splitting import is_phrase
from dopgpu.trees.tree import ROOT_LABEL, Tree, normalize_word

_FIRST_PHRASE = 500
_ROOT = 0
_NOTHING = "--"
_RESERVED = re.compile(r"%%.*|#[BE]OS|#(?:[5-9][0-9]{2}|[1-9][0-9]{3,5})")  # comments, keywords and phrases


def export_block(tree: Tree | None, number: int, split: Callable[[Tree], tuple[str, str]]) -> str:
    """`split` gives a node's category and function. The root TOP has no row, and a bare word gets the tag --."""
    rows = [] if tree is None else _rows(tree if tree.label == ROOT_LABEL else Tree(ROOT_LABEL, [tree]), split)
    return "\n".join([f"#BOS {number}", *rows, f"#EOS {number}"])


def _rows(root: Tree, split: Callable[[Tree], tuple[str, str]]) -> list[str]:
    nodes = list(root.subtrees())
    # The format wants a phrase's number to be above those of its children.
    phrases = [index for index in range(len(nodes) - 1, 0, -1) if is_phrase(nodes[index])]
    numbers = {0: _ROOT} | {index: number for number, index in enumerate(phrases, _FIRST_PHRASE)}
    words = root.leaves()
    if reserved := next(filter(_RESERVED.fullmatch, words), None):
        raise DopError(f"the export format cannot hold the word {reserved[:40]!r}; write discbracket")

    def row(name: str, category: str, function: str, parent: int) -> str:
        return "\t".join([name, normalize_word(category), _NOTHING, function or _NOTHING, str(parent)])

    word_rows = [row(word, _NOTHING, "", _ROOT) for word in words]
    phrase_rows = []
    lowest = [_ROOT] * len(words)  # for each word, the lowest phrase over it so far
    for index, (_, positions) in enumerate(root.constituents()[1:], 1):
        first = positions[0]
        if index not in numbers:
            word_rows[first] = row(words[first], *split(nodes[index]), lowest[first])
            continue
        phrase_rows.append(row(f"#{numbers[index]}", *split(nodes[index]), lowest[first]))
        for position in positions:
            lowest[position] = numbers[index]
            word_rows[position] = row(words[position], _NOTHING, "", numbers[index])
    return word_rows + phrase_rows[::-1]
