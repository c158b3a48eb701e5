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


@torch.no_grad()
def top_trees(parsed: ParsedBatch, k: int, budget: int | None) -> list[list[tuple[Tree, float]]]:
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
        unproved = sum(not parse.certified for parse in parses.values())
    else:
        # The search sees binarizations, so only the mass that is left over proves anything about the trees.
        ranked = [sorted(trees, key=lambda pair: -pair[1]) for trees in ranked]
        unproved = sum(_leaves_room([log_prob for _, log_prob in trees], k) for trees in ranked if trees)
    if unproved:
        warn(f"for {unproved} of {len(log_z)} sentences, the search could not prove that no better tree exists")
    return [trees[:k] for trees in ranked]
