"""How far a bracket's probability can be trusted: the share of such brackets that gold trees have."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dopgpu.arguments import check_whole, public
from dopgpu.errors import DopError, warn
from dopgpu.formats.treebanks.python_trees import cleaned_trees
from dopgpu.model import Model, annotation_of, engine_of
from dopgpu.runtime.arrays import Floats
from dopgpu.studies.plots import axes_of
from dopgpu.trees.sentence import Sentence, as_sentence
from dopgpu.trees.tree import is_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bin(NamedTuple):
    """The brackets whose probability is above `low` and at most `high`."""

    low: float
    high: float
    brackets: int
    mean: float  # of their probabilities
    right: float  # the share of them that the gold tree has
    standard_error: float  # of that share, where the sentences are independent and a sentence's brackets are not


def _sums(model: Model, trees: Iterable[Any], bins: int, gold_tags: bool, prune: float | None) -> Floats:
    """[sentences, 3, bins] the number of brackets, the sum of their probabilities, and the number that are right."""
    if isinstance(trees, str) or is_tree(trees):
        raise DopError("expected a list of gold trees, not one tree")
    gold = cleaned_trees(annotation_of(model).encoded_trees(trees), labels=model.labels)
    sentences = [as_sentence(tree) if gold_tags else Sentence(tuple(tree.leaves())) for tree in gold]
    grammar = engine_of(model).grammar
    tags = set(grammar.lexicon.tags)
    root = grammar.symbol_labels[grammar.start]
    found = model.map(lambda posterior: posterior.spans(), sentences, prune=prune, default=[])
    sums = []
    for tree, sentence, spans in zip(gold, sentences, found, strict=True):
        if not spans:
            continue
        phrases = [span for span in spans if span.end > span.start + 1 or span.label not in tags]
        phrases = [span for span in phrases if span[:3] != (root, 0, len(sentence))]
        right = set(tree.spans())
        p = np.array([span.p for span in phrases])
        place = np.clip(np.ceil(p * bins).astype(int) - 1, 0, bins - 1)
        weights = (np.ones_like(p), p, np.array([span[:3] in right for span in phrases], float))
        sums.append([np.bincount(place, each, bins) for each in weights])
    if not sums:
        raise DopError("no sentence has a parse, so there are no probabilities to judge")
    if len(sums) < len(gold):
        warn(f"{len(gold) - len(sums)} of {len(gold)} sentences have no parse or are too long, and are left out")
    return np.array(sums)


@public
def calibration(
    model: Model, trees: Iterable[Any], *, bins: int = 10, gold_tags: bool = False, prune: float | None = None
) -> list[Bin]:
    """Parse the words of gold `trees`, sort the brackets into `bins` by probability, and say how many are right.

    A bracket's probability is its `p` in `spans`. Tags and the root do not count. An empty bin is left out.

    >>> low, high, brackets, mean, right, standard_error = dopgpu.calibration(model, trees[:5])[-1]
    """
    check_whole("bins", bins, 1, 1000)
    counts, masses, hits = _sums(model, trees, bins, gold_tags, prune).transpose(1, 2, 0)
    rows = []
    for place, (count, mass, hit) in enumerate(zip(counts, masses, hits, strict=True)):
        if total := int(count.sum()):
            right = hit.sum() / total
            sentences = np.count_nonzero(count)
            squares = ((hit - right * count) ** 2).sum()
            error = math.sqrt(squares * sentences / (sentences - 1)) / total if sentences > 1 else math.nan
            rows.append(Bin(place / bins, (place + 1) / bins, total, float(mass.sum() / total), float(right), error))
    return rows


@public
def plot_calibration(
    model: Model,
    trees: Iterable[Any],
    *,
    bins: int = 10,
    gold_tags: bool = False,
    prune: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the share of brackets that are right against their probability, with 95% intervals; see `calibration`.

    Points below the diagonal are overconfident. To compare models, draw each on the same `ax`, with a `label`.

    >>> axes = dopgpu.plot_calibration(model, trees[:5])
    """
    rows = calibration(model, trees, bins=bins, gold_tags=gold_tags, prune=prune)
    ax = axes_of(ax, 4.4, 4.2)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1)
    intervals = [1.96 * row.standard_error for row in rows]
    ax.errorbar([row.mean for row in rows], [row.right for row in rows], intervals, marker="o", ms=4, label=label)
    ax.set(xlabel="probability of a bracket", ylabel="share that is right", xlim=(0, 1.02), ylim=(0, 1.02), aspect=1)
    if label is not None:
        ax.legend(frameon=False)
    return ax
