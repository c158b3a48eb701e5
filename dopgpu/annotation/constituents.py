"""The maximum constituents parse, where phrases have gaps.

A chart tells how probable each part is, but not which parts go together. So those phrases are counted in samples.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import groupby

from dopgpu.decoding.options import Options
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.segments import take, to_host
from dopgpu.sampling.samplers import draw
from dopgpu.sampling.samples import distinct_shares
from dopgpu.trees.gaps import Constituent, has_gap, joined, label_and_part, tree_of
from dopgpu.trees.tree import Tree

_SAMPLES = 400  # which give a probability with a standard error of at most 0.025

_Parts = tuple[tuple[str, int, int], ...]  # of one tree, in preorder


def with_likely_gaps(parsed: ParsedBatch, trees: Mapping[int, Tree], options: Options) -> dict[int, Tree]:
    """Each sentence's tree loses its parts, and gains the phrases above the threshold that fit, likeliest first."""
    probabilities = _phrase_probabilities(parsed, options.seed)
    completed = {}
    for sentence, tree in trees.items():
        chosen: list[Constituent] = [each for each in tree.constituents() if not label_and_part(each[0])[1]]
        for (label, positions), p in probabilities[sentence].most_common():
            if p <= options.threshold:
                break
            words = set(positions)
            if not any(_cross(words, set(other)) for _, other in chosen):
                chosen.append((label, positions))
        completed[sentence] = tree_of(chosen, tree.leaves())
    return completed


def _cross(one: set[int], other: set[int]) -> bool:
    return not (one.isdisjoint(other) or one <= other or other <= one)


def _phrase_probabilities(parsed: ParsedBatch, seed: int) -> dict[int, Counter[Constituent]]:
    """For each sentence, the share of the samples that have each phrase with a gap."""
    samples = draw(parsed, _SAMPLES, seed, "exact")
    labels = samples.labels
    brackets = samples.brackets()
    is_part = brackets.new_tensor([bool(label_and_part(label)[1]) for label in labels])
    parts = brackets[take(is_part, brackets[:, -1].contiguous()) > 0]
    rows, sentences, shares = (each.tolist() for each in to_host(parts, *distinct_shares(samples)))

    # Most samples differ only in other nodes, and are joined as one.
    pooled: dict[tuple[int, _Parts], float] = defaultdict(float)
    for tree, own in groupby(rows, key=lambda row: row[0]):
        pooled[sentences[tree], tuple((labels[label], start, end) for _, start, end, label in own)] += shares[tree]
    probabilities: dict[int, Counter[Constituent]] = defaultdict(Counter)
    for (sentence, spans), share in pooled.items():
        phrases = ((label, tuple(positions)) for label, positions in joined(spans) if has_gap(positions))
        probabilities[sentence].update(dict.fromkeys(phrases, share))
    return probabilities
