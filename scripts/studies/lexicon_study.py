"""The figures of docs/reference/lexicon.md: headlines, perplexity, and coverage with small treebanks.

    python scripts/studies/lexicon_study.py headlines|perplexity|coverage DATA

DATA is a folder with wsj/train, wsj/dev, other/alpino.xml and other/sinica.txt.
"""

import argparse
import math
import warnings
from pathlib import Path

import dopgpu
from dopgpu import Tree

LONGEST = 40  # words in a sentence that is parsed
SMALL = 450  # trees to train on for coverage: the first of each treebank
HELD_OUT = {"report": slice(450, 750), "tune": slice(1000, 1300)}
TREEBANKS = {"Alpino": "other/alpino.xml", "Sinica": "other/sinica.txt", "WSJ": "wsj/train"}


def short(trees):
    return [tree for tree in trees if len(tree.leaves()) <= LONGEST]


def with_words(tree, words):
    return Tree(tree.label, tuple(next(words) if isinstance(c, str) else with_words(c, words) for c in tree.children))


def headlines(data, _):
    model = dopgpu.train(dopgpu.read_treebank(data / "wsj/train"))
    gold = short(dopgpu.read_treebank(data / "wsj/dev"))
    for name, recase in (("as written", str), ("capitals", str.upper), ("title case", str.title)):
        parsed = model.parse([list(map(recase, tree.leaves())) for tree in gold], objective="mcp")
        restored = [with_words(tree, iter(truth.leaves())) for tree, truth in zip(parsed, gold, strict=True)]
        scores = dopgpu.evalb(gold, restored)
        print(f"{name:12} F1 {scores.f1:.1f}  tags {scores.tagging_accuracy:.1f}  ({scores.valid_sentences} scored)")


def perplexity(data, _):
    trees = dopgpu.read_treebank(data / "wsj/train")
    gold = short(dopgpu.read_treebank(data / "wsj/dev"))
    sentences = [tree.leaves() for tree in gold]
    for estimator in ("bonnema", "pcfg"):
        model = dopgpu.train(trees, estimator=estimator, unknown="classes")
        for prune in (1e-3, 1e-5):
            log_z = list(model.map(lambda posterior: posterior.log_partition.tolist(), sentences, prune=prune))
            print(f"{estimator}, prune {prune}: perplexity {math.exp(-sum(log_z) / sum(map(len, sentences))):.1f}")
        print(f"{estimator}: F1 {dopgpu.evalb(gold, model.parse(sentences, objective='mcp')).f1:.1f}")


def coverage(data, split):
    for name, path in TREEBANKS.items():
        trees = [t if t.label == "TOP" else Tree("TOP", (t,)) for t in dopgpu.read_treebank(data / path)]
        model = dopgpu.train(trees[:SMALL])
        gold = short(trees[HELD_OUT[split]])
        for given, sentences in (("tags", gold), ("words", [tree.leaves() for tree in gold])):
            row = f"{name:7}{given:6}{len(gold)} sentences"
            for backoff in (False, True):
                parses = list(model.results(sentences, objective="mcp", backoff=backoff, log_probs=False))
                share = sum(parse.status == "ok" for parse in parses) / len(gold)
                scores = dopgpu.evalb(gold, [parse.tree for parse in parses])
                row += f" | backoff={backoff}: {share:.1%} parsed, F1 {scores.f1:.1f} on {scores.valid_sentences}"
            print(row, flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (headlines, perplexity, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", choices=HELD_OUT, default="report", help="coverage: which held-out trees")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dopgpu.DopWarning)
    studies[arguments.study](arguments.data, arguments.split)
