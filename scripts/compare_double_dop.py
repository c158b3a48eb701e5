"""The F1 of our Double-DOP beside disco-dop's, on held-out blocks with gold tags. Prints Markdown.

    python scripts/compare_double_dop.py PEER_PYTHON wsj/train wsj/dev --blocks 300-699,1500-1899,2600-2999

The two treat unknown words differently. So the comparison is made twice: on the text as it is, and with every word that
training has less than twice with its tag replaced by a placeholder for that tag, in the training and the test trees.
"""

import argparse
import statistics
import tempfile
from collections import Counter
from pathlib import Path

from benchmark import Parser, table

import dopgpu
from dopgpu import Tree

MAX_LENGTH = 40


def tagged(tree: Tree) -> list[tuple[str, str]]:
    return list(zip(tree.leaves(), tree.tags(), strict=True))


def with_placeholders(tree: Tree, counts: Counter[tuple[str, str]]) -> Tree:
    if isinstance(word := tree.children[0], str):
        return Tree(tree.label, [word if counts[word, tree.label] > 1 else f"rare-{tree.label}"])
    return Tree(tree.label, [with_placeholders(child, counts) for child in tree.children])


def both_f1(peer: str, train: list[Tree], test: list[Tree]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        for name, trees in (("train", train), ("dev", test)):
            Path(folder, f"{name}.mrg").write_text("".join(f"{tree}\n" for tree in trees), "utf-8")
        parser = Parser(peer, "peer_discodop.py", ["--system", "double-dop", "--cache", folder], Path(folder))
        _, theirs = parser.parse(range(len(test)))
        parser.close()
    ours = dopgpu.train(train, estimator="double-dop").parse(map(tagged, test))
    return dopgpu.evalb(test, theirs).f1, dopgpu.evalb(test, ours).f1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("peer", metavar="PEER_PYTHON", help="an interpreter that has disco-dop")
    parser.add_argument("treebanks", nargs="+", help="these are joined in order")
    parser.add_argument("--blocks", required=True, help="the trees to hold out in turn, such as 0-399,400-799")
    arguments = parser.parse_args()
    trees = [tree for path in arguments.treebanks for tree in dopgpu.read_treebank(path)]
    scores: dict[str, list[tuple[float, float]]] = {"as they are": [], "placeholders": []}
    for block in arguments.blocks.split(","):
        first, last = map(int, block.split("-"))
        train = trees[:first] + trees[last + 1 :]
        test = [tree for tree in trees[first : last + 1] if len(tree.leaves()) <= MAX_LENGTH]
        counts = Counter(pair for tree in train for pair in tagged(tree))
        masked = ([with_placeholders(tree, counts) for tree in some] for some in (train, test))
        scores["as they are"].append(both_f1(arguments.peer, train, test))
        scores["placeholders"].append(both_f1(arguments.peer, *masked))

    def cells(f1: tuple[float, ...]) -> tuple[str, str]:
        return f"{statistics.mean(f1):.1f}", ", ".join(f"{each:.1f}" for each in f1)

    rows = [(name, *(c for f1 in zip(*pairs, strict=True) for c in cells(f1))) for name, pairs in scores.items()]
    table(("rare words", "disco-dop's F1", "by block", "dopgpu's F1", "by block"), rows)


if __name__ == "__main__":
    main()
