"""Reordering sentences with a grammar of permutations, and scoring the result (de Bondt 2015, section 3.3)."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from dopgpu.arguments import check_choice, check_samples, public
from dopgpu.errors import DopError, warn
from dopgpu.imports import require
from dopgpu.model import Model
from dopgpu.trees.permutations import Pair, checked_pair, is_permutation, source_positions, target_positions
from dopgpu.trees.sentence import OverlongLine, Sentence, as_sentences

if TYPE_CHECKING:
    from dopgpu.posterior import Posterior
    from dopgpu.sampling.samples import Estimate

Words = tuple[str, ...]


class ReorderingScores(NamedTuple):
    tau: float  # Kendall's, from -1 to 1: the mean over sentences
    bleu: float  # of the corpus, from 0 to 100
    exact_match: float  # in percent


def _chosen(words: Words, estimates: Sequence[Estimate], objective: str) -> Words:
    orders = np.array([source_positions(found.tree) for found in estimates])
    shares = np.array([found.estimate for found in estimates])
    candidates = [tuple(words[index] for index in order) for order in orders.tolist()]
    if objective == "order":
        mass: Counter[Words] = Counter()
        for candidate, share in zip(candidates, shares, strict=True):
            mass[candidate] += share
        return mass.most_common(1)[0][0]
    # Kendall's tau is a sum over pairs of words, so its expectation needs only how often each precedes each other.
    places = orders.argsort(1)
    precedes = sum(share * (place[:, None] < place) for share, place in zip(shares, places, strict=True))
    return candidates[int(np.argmax([(precedes * (place[:, None] < place)).sum() for place in places]))]


@public
def reorder(
    model: Model,
    sentences: Iterable[Any],
    *,
    objective: str = "mbr",
    samples: int = 1000,
    seed: int = 0,
    method: str = "exact",
    prune: float | None = None,
) -> list[Words]:
    """Each sentence's words in a sampled order: the most probable `order`, or by `mbr` that of the best expected tau.

    The labels of `model` are permutations. A sentence without a parse keeps its order, with a warning.

    >>> dopgpu.reorder(dopgpu.train([dopgpu.permutation_tree("a b", "b a")], markov=None), ["a b"])
    [('b', 'a')]
    """
    check_choice("objective", objective, ("mbr", "order"))
    check_samples(samples)
    if not any(map(is_permutation, model.labels)):
        raise DopError("the model has no label that is a permutation, such as P21, so it cannot reorder")

    def run(posterior: Posterior) -> list[Words | None]:
        drawn = zip(posterior.sentences, posterior.sample(samples, seed=seed, method=method).estimates(), strict=True)
        return [_chosen(sentence.words, found, objective) if found else None for sentence, found in drawn]

    listed = (s.text.split() if isinstance(s, OverlongLine) else s.words for s in as_sentences(sentences))
    untagged = [Sentence(tuple(words)) for words in listed]  # tags could give the order away
    results = list(zip(untagged, model.map(run, untagged, prune=prune, samples=samples, default=None), strict=True))
    if kept := [number for number, (sentence, words) in enumerate(results, 1) if sentence and words is None]:
        which = f"sentence {', '.join(map(str, kept[:5]))}{', ...' if len(kept) > 5 else ''}"
        message = (
            f"{len(kept)} of {len(results)} sentences have no parse or are too long, and keep their order ({which})"
        )
        warn(message)
    return [words or sentence.words for sentence, words in results]


def _tau(pair: Pair) -> float:
    if pair.source == pair.target:  # SciPy gives NaN for one word
        return 1.0
    return scipy.stats.kendalltau(range(len(pair.source)), target_positions(pair)).statistic


def score_reordering(targets: Iterable[Any], predicted: Iterable[Any]) -> ReorderingScores:
    """How close the `predicted` orders are to the `targets`. Each order is a string or a sequence of words.

    >>> dopgpu.score_reordering(["a b"], ["b a"]).tau
    -1.0
    """
    sacrebleu = require("sacrebleu")
    gold = list(as_sentences(targets))
    guessed = list(as_sentences(predicted))
    if not gold or len(gold) != len(guessed):
        raise DopError(f"expected one predicted order for each target; there are {len(guessed)} for {len(gold)}")
    pairs = []
    for number, (guess, truth) in enumerate(zip(guessed, gold, strict=True), 1):
        try:
            pairs.append(checked_pair(guess, truth))
        except DopError as error:
            raise DopError(f"sentence {number}: {error.cause}") from None
    hypotheses, references = ([" ".join(words) for words in side] for side in zip(*pairs, strict=True))
    bleu = sacrebleu.corpus_bleu(hypotheses, [references], tokenize="none", force=True).score
    return ReorderingScores(statistics.fmean(map(_tau, pairs)), bleu, 100 * statistics.fmean(a == b for a, b in pairs))
