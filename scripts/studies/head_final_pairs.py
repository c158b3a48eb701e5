"""Print a treebank's sentences as pairs for `dopgpu reorder`, with verbs and prepositions at the ends of their phrases.

    python scripts/studies/head_final_pairs.py wsj/train > pairs.txt

That is roughly the order of Japanese. The target follows from a sentence's tree, of which the pairs show nothing.
"""

import argparse
import sys

import dopgpu
from dopgpu import Tree

MOVED = {"VP": ("VB", "VBD", "VBG", "VBN", "VBP", "VBZ", "MD"), "PP": ("IN", "TO")}  # Penn's tags, by their phrase


def head_final(node: Tree | str) -> list[str]:
    if isinstance(node, str):
        return [node]
    moved = MOVED.get(node.label, ())
    children = sorted(node.children, key=lambda child: isinstance(child, Tree) and child.label in moved)
    return [word for child in children for word in head_final(child)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("treebank")
    parser.add_argument("--max-length", type=int, default=40, help="leave out sentences of more words")
    arguments = parser.parse_args()
    for tree in dopgpu.read_treebank(arguments.treebank):
        if len(tree.leaves()) <= arguments.max_length:
            print(*tree.leaves(), "|||", *head_final(tree))


if __name__ == "__main__":
    try:
        main()
    except dopgpu.DopError as error:
        sys.exit(f"error: {error}")
