"""The objectives for a PCFG in Chomsky normal form that is given as tensors, and has no forest."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.decoding import constituents
from dopgpu.decoding.max_spans import NO_LABEL, best_parses
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.decoding.risk import least_risk
from dopgpu.kernels.segments import to_host
from dopgpu.sampling.samples import Samples
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree


class Pcfg(NamedTuple):
    """What the decoders need of a distribution over B sentences of at most n words, under S symbols."""

    labels: Sequence[str]
    sentences: Sequence[Sentence]
    span_marginals: Callable[[], Tensor]  # [B, n, n + 1, S]
    best_trees: Callable[[], list[Tree | None]]
    # A sentence's trees with their log weights, best first; perhaps under extra log weights [B, n, n + 1, S].
    ranked: Callable[[int, Tensor | None], Iterator[tuple[Tree, float]]]
    sample: Callable[..., Samples]
    has_exact_best: bool  # or else `best_trees` are estimates


def most_probable(pcfg: Pcfg, options: Options) -> dict[int, Parse]:
    """A tree has one derivation, and all have the same length, so this serves the objectives over derivations too."""
    return {
        sentence: Parse(
            tree, certified=pcfg.has_exact_best, best=tuple(islice(pcfg.ranked(sentence, None), options.k_best or 0))
        )
        for sentence, tree in enumerate(pcfg.best_trees())
        if tree is not None
    }


def max_constituents(pcfg: Pcfg, options: Options) -> dict[int, Parse]:
    spans = pcfg.span_marginals()
    lengths = torch.tensor(list(map(len, pcfg.sentences)), device=spans.device)
    whole = (torch.arange(len(lengths), device=spans.device), 0, lengths)
    roots = spans[whole].argmax(1)
    spans[whole] = 0  # the root has its best label, and no chain below it
    where = (spans > 0).nonzero(as_tuple=True)
    sentence, start, end, label = where
    below = torch.where(end - start == 1, constituents.WORD, -1)
    evidence = constituents.Evidence(sentence, start, end, label, below, spans[where])
    trees = constituents.best_trees(evidence, pcfg.labels, pcfg.sentences, roots, options.threshold)
    return {sentence: Parse(tree) for sentence, tree in trees.items()}


def max_spans(pcfg: Pcfg, options: Options) -> dict[int, Parse]:
    spans = pcfg.span_marginals()
    posterior, label = to_host(spans.sum(3), spans.argmax(3))
    label[posterior == 0] = NO_LABEL
    roots = label[np.arange(len(label)), 0, list(map(len, pcfg.sentences))]
    return best_parses(posterior, label, roots, pcfg.labels, pcfg.sentences, np.flatnonzero(roots != NO_LABEL))


def max_rule(pcfg: Pcfg, options: Options) -> dict[int, Parse]:
    """The product of a tree's rule posteriors is its own probability times those of its nodes."""
    spans = pcfg.span_marginals().log()
    return {
        sentence: Parse(tree, certified=True)
        for sentence in range(len(pcfg.sentences))
        for tree, _ in islice(pcfg.ranked(sentence, spans), 1)
    }


def minimum_risk(pcfg: Pcfg, options: Options) -> dict[int, Parse]:
    return least_risk(pcfg.sample(options.samples, seed=options.seed), options)
