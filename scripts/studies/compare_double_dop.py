"""The F1 of our Double-DOP beside disco-dop's, on held-out blocks with gold tags. Prints Markdown.

    python scripts/studies/compare_double_dop.py PEER_PYTHON wsj/train wsj/dev --blocks 300-699,1500-1899,2600-2999

The first row has each parser's usual settings. The second takes away what differs between them. Both then find the most
probable derivation, with little pruning and no smoothing, and a word that training has less than twice with its tag
is replaced by a placeholder for that tag.
"""

import argparse
import statistics
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import dopgpu
from dopgpu import Tree
from dopgpu.studies.splits import splits_of

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from timing.markdown_table import table
from timing.parser_process import Parser

MAX_LENGTH = 40
LIGHT_PRUNING = 1e-5


def tagged(tree: Tree) -> list[tuple[str, str]]:
    return list(zip(tree.leaves(), tree.tags(), strict=True))


def with_placeholders(tree: Tree, counts: Counter[tuple[str, str]]) -> Tree:
    if isinstance(word := tree.children[0], str):
        return Tree(tree.label, [word if counts[word, tree.label] > 1 else f"rare-{tree.label}"])
    return Tree(tree.label, [with_placeholders(child, counts) for child in tree.children])


def compare(peer: str, train: Sequence[Tree], test: Sequence[Tree], *, alike: bool) -> tuple[float, float, float]:
    """disco-dop's F1, ours, and the percentage of sentences for which the two give the same tree."""
    if alike:
        counts = Counter(pair for tree in train for pair in tagged(tree))
        train, test = ([with_placeholders(tree, counts) for tree in some] for some in (train, test))
    with tempfile.TemporaryDirectory() as folder:
        for name, trees in (("train", train), ("dev", test)):
            Path(folder, f"{name}.mrg").write_text("".join(f"{tree}\n" for tree in trees), "utf-8")
        flags = ["--system", "double-dop", "--cache", folder, *["--derivations", 1, "--prune", LIGHT_PRUNING] * alike]
        parser = Parser(peer, "peer_discodop.py", flags, Path(folder))
        theirs = list(map(Tree.parse, parser.parse(range(len(test)))[1]))
        parser.close()
    model = dopgpu.train(train, estimator="double-dop", unknown="none" if alike else "signatures")
    ours = model.parse(map(tagged, test), **({"objective": "mpd", "prune": LIGHT_PRUNING} if alike else {}))
    same = statistics.mean(one == other for one, other in zip(ours, theirs, strict=True))
    return dopgpu.evalb(test, theirs).f1, dopgpu.evalb(test, ours).f1, 100 * same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("peer", metavar="PEER_PYTHON", help="an interpreter that has disco-dop")
    parser.add_argument("treebanks", nargs="+", help="these are joined in order")
    parser.add_argument("--blocks", required=True, help="the trees to hold out in turn, such as 0-399,400-799")
    arguments = parser.parse_args()
    trees = dopgpu.read_treebank(arguments.treebanks)
    splits, _ = splits_of(trees, blocks=arguments.blocks, max_length=MAX_LENGTH, seed=0)
    rows = []
    for name, alike in (("the usual", False), ("alike", True)):
        by_block = [compare(arguments.peer, split.train, split.test, alike=alike) for split in splits]
        rows.append((name, *(f"{statistics.mean(column):.1f}" for column in zip(*by_block, strict=True))))
    table(("settings", "disco-dop's F1", "dopgpu's F1", "% of trees the same"), rows)


if __name__ == "__main__":
    main()
