"""Minimum Bayes risk: of the sampled trees, the one with the least expected loss against the samples."""

import math
from collections.abc import Callable
from itertools import pairwise
from numbers import Real

import numpy as np

from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.errors import DopError
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.kernels.segments import to_host
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine
from dopgpu.sampling.samplers import draw
from dopgpu.sampling.samples import Samples, distinct_shares, distinct_trees
from dopgpu.trees.tree import Tree

_CANDIDATES = 1000
_CANDIDATES_FOR_A_LOSS = 50  # as each costs a Python call for every distinct sample

_TREE, _START, _END, _LABEL = range(4)  # the columns of `Samples.brackets`
_TAG = 0  # the number of every tag, which counts for nothing


@routine
def _number_brackets(brackets: Ints) -> tuple[Ints, int]:
    """[N] a number for each node, the same for nodes that match, and how many numbers there are."""
    tree = brackets[:, _TREE]
    start = brackets[:, _START]
    end = brackets[:, _END]
    label = brackets[:, _LABEL]
    numbers = {(-1, 0): _TAG}
    number = np.full(len(brackets), _TAG)
    for node in range(len(brackets)):
        has_node_below = node + 1 < len(brackets) and tree[node + 1] == tree[node] and start[node + 1] == start[node]
        if not has_node_below and end[node] - start[node] == 1:
            continue
        # A bracket that a unary cycle repeats gets a new number each time.
        repeats = 0
        above = node - 1
        while above >= 0 and (tree[above], start[above], end[above]) == (tree[node], start[node], end[node]):
            repeats += label[above] == label[node]
            above -= 1
        code = (((label[node] << POSITION_BITS) + start[node]) << POSITION_BITS) + end[node]
        number[node] = numbers.setdefault((code, repeats), len(numbers))
    return number, len(numbers)


@kernel
def _expected_f1(brackets: Ints, shares: Floats) -> Floats:
    """[D] the mean F1 of each of a sentence's trees against all, which have these `shares` [D].

    `brackets` [N, 4] are theirs in `Samples.brackets`. F1 is linear in the matches once the reference's size is fixed,
    so the references are summed by size, and no pair of trees is looked at.
    """
    number, number_count = _number_brackets(brackets)
    tree = brackets[:, _TREE] - brackets[0, _TREE]
    size = np.zeros(len(shares), np.int64)
    for node in range(len(number)):
        size[tree[node]] += number[node] != _TAG
    least_size = size.min()
    size_count = size.max() - least_size + 1

    mass = np.zeros((number_count, size_count))  # the share of the references of each size that have each bracket
    for node in range(len(number)):
        mass[number[node], size[tree[node]] - least_size] += shares[tree[node]]
    matched = np.zeros((len(shares), size_count))  # the expected matches of each tree with those of each size
    for node in range(len(number)):
        if number[node] != _TAG:
            for extra in range(size_count):
                matched[tree[node], extra] += mass[number[node], extra]

    expected = np.zeros(len(shares))
    share_without_brackets = shares[size == 0].sum()
    for own in range(len(shares)):
        if size[own] == 0:
            expected[own] = share_without_brackets  # two such trees agree
            continue
        for extra in range(size_count):
            expected[own] += 2 * matched[own, extra] / (size[own] + least_size + extra)
    return expected


def _checked_loss(loss: Callable[[Tree, Tree], float], candidate: Tree, reference: Tree) -> float:
    value = loss(candidate, reference)
    if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
        raise DopError(f"loss must return a finite number, not {value!r}")
    return float(value)


def minimum_risk(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    return least_risk(draw(parsed, options.samples, options.seed, options.method), options)


def least_risk(samples: Samples, options: Options) -> dict[int, Parse]:
    """The loss is `options.loss`, or 1 less the labelled F1. The candidates are the `options.k_best` likeliest."""
    loss = options.loss
    if loss is not None and not callable(loss):
        raise DopError(f"loss must be a function of a candidate and a reference tree, not {loss!r}")
    candidates = options.k_best or (_CANDIDATES if loss is None else _CANDIDATES_FOR_A_LOSS)
    sentences, estimates = to_host(*distinct_shares(samples))
    bounds = np.flatnonzero(np.diff(sentences, prepend=-1, append=-1)).tolist()
    if loss is None:
        (brackets,) = to_host(samples.brackets())
        bracket_counts = np.bincount(brackets[:, _TREE], minlength=len(estimates))
        first_bracket = np.append(0, bracket_counts.cumsum())
    else:
        _, trees = distinct_trees(samples)
    best = []
    for first, last in pairwise(bounds):
        own = estimates[first:last].astype(np.float64)
        likeliest = np.argsort(-own, kind="stable")[:candidates]
        if loss is None:
            risk = 1 - _expected_f1(brackets[first_bracket[first] : first_bracket[last]], own)[likeliest]
        else:
            pool = trees[first:last]
            risk = np.array([own @ [_checked_loss(loss, pool[row], tree) for tree in pool] for row in likeliest])
        # Of risks that only rounding tells apart, the likeliest tree's wins.
        is_least = risk <= risk.min() + 1e-12 * abs(risk).max()
        best.append(first + likeliest[is_least.argmax()])
    _, best_trees = distinct_trees(samples, samples.keys.new_tensor(best))
    return {
        sentence: Parse(tree, samples=options.samples, stopped_by="fixed")
        for sentence, tree in zip(sentences[best].tolist(), best_trees, strict=True)
    }
