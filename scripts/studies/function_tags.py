"""The figures on function tags in docs/doing/annotation.md: adding them after parsing, or parsing with them in labels.

    python scripts/studies/function_tags.py TRAIN TEST

TEST is a treebank, or blocks of TRAIN such as 300-699. Sentences of at most 40 words are parsed by mcp, untagged.
"""

import os
import sys
import warnings

import dopgpu
from dopgpu.studies.splits import splits_of


def main(train: str, test: str) -> None:
    trees = dopgpu.read_treebank(train, function_tags=True)
    held = {"dev": dopgpu.read_treebank(test, function_tags=True)} if os.path.exists(test) else {"blocks": test}
    splits, _ = splits_of(trees, **held, max_length=40, seed=0)
    gold = [tree for split in splits for tree in split.test]
    for name, function_tags in (("after parsing", True), ("in the labels", False)):
        parsed = []
        for split in splits:
            model = dopgpu.train(split.train, function_tags=function_tags)
            parsed += model.parse([tree.leaves() for tree in split.test], objective="mcp")
        scores = dopgpu.evalb(gold, parsed, function_tags=True)
        print(f"{name}: {scores.valid_sentences} sentences, F1 {scores.f1:.2f}, functions {scores.functions.f1:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dopgpu.DopWarning)
    main(*sys.argv[1:])
