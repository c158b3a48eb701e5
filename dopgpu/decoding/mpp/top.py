"""The k most probable trees, with their probabilities given the sentence."""

import math

import torch

from dopgpu.decoding.mpp.certify import k_best
from dopgpu.decoding.options import Options
from dopgpu.errors import warn
from dopgpu.inference.ambiguity import binarizes_one_way
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.trees.tree import Tree

_SURPLUS = 4  # candidates for each tree that is asked for, where a tree's probability is spread over binarizations


def _leaves_room(log_probs: list[float], k: int) -> bool:
    """Whether a tree that is not among these falling `log_probs` could beat the k-th."""
    probabilities = list(map(math.exp, log_probs))
    to_beat = probabilities[k - 1] if len(probabilities) >= k else 0
    return 1 - sum(probabilities) > to_beat + 1e-9


def top_trees(parsed: ParsedBatch, k: int, budget: int | None) -> list[list[tuple[Tree, float]]]:
    ranked, unproved = searched(parsed, k, budget)
    if unproved:
        warn(f"for {len(unproved)} of {len(ranked)} sentences, the search could not prove that no better tree exists")
    return ranked


@torch.no_grad()
def searched(parsed: ParsedBatch, k: int, budget: int | None) -> tuple[list[list[tuple[Tree, float]]], set[int]]:
    """Each sentence's best trees, and the sentences for which they are not proved to be so."""
    one_way = parsed.engine.grammar.derived(binarizes_one_way)
    candidates = k if one_way else _SURPLUS * k + 12
    parses = k_best(parsed, Options(budget=budget), candidates) if parsed.with_parse else {}
    pairs = [(sentence, tree) for sentence, parse in parses.items() for tree, _ in parse.best]
    scores = [score for parse in parses.values() for _, score in parse.best]
    if not one_way:
        scores = parsed.log_joint(pairs).tolist()
    log_z = parsed.log_partition.tolist()
    ranked: list[list[tuple[Tree, float]]] = [[] for _ in log_z]
    for (sentence, tree), score in zip(pairs, scores, strict=True):
        ranked[sentence].append((tree, min(score - log_z[sentence], 0.0)))
    if one_way:
        unproved = {sentence for sentence, parse in parses.items() if not parse.certified}
    else:
        # The search sees binarizations, so only the mass that is left over proves anything about the trees.
        ranked = [sorted(trees, key=lambda pair: -pair[1]) for trees in ranked]
        unproved = {sentence for sentence in parses if _leaves_room([log_prob for _, log_prob in ranked[sentence]], k)}
    return [trees[:k] for trees in ranked], unproved
