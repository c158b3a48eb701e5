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
from dopgpu.runtime.jit import kernel
from dopgpu.sampling.samplers import draw
from dopgpu.sampling.samples import Samples, distinct_shares, distinct_trees
from dopgpu.trees.tree import Tree

_CANDIDATES = 1000
_CANDIDATES_FOR_A_LOSS = 50  # as each costs a Python call for every distinct sample


@kernel
def _expected_f1(brackets: Ints, shares: Floats) -> Floats:
    """[D] the mean F1 of each of a sentence's trees against all, which have these `shares` [D].

    `brackets` [N, 4] are theirs in `Samples.brackets`. F1 is linear in the matches once the reference's size is fixed,
    so the references are summed by size, and no pair of trees is looked at.
    """
    columns = {(-1, 0): 0}  # tags have column 0; a bracket that a unary cycle repeats gets a new one each time
    column = np.zeros(len(brackets), np.int64)
    size = np.zeros(len(shares), np.int64)
    tree = brackets[:, 0] - brackets[0, 0]
    for node in range(len(brackets)):
        start = brackets[node, 1]
        end = brackets[node, 2]
        label = brackets[node, 3]
        has_node_below = node + 1 < len(tree) and tree[node + 1] == tree[node] and brackets[node + 1, 1] == start
        if has_node_below or end - start > 1:
            above = node - 1
            repeats = 0
            while above >= 0 and (tree[above], brackets[above, 1], brackets[above, 2]) == (tree[node], start, end):
                above, repeats = above - 1, repeats + (brackets[above, 3] == label)
            key = ((((label << POSITION_BITS) + start) << POSITION_BITS) + end, repeats)
            column[node] = columns.setdefault(key, len(columns))
            size[tree[node]] += 1
    least = size.min()
    mass = np.zeros((len(columns), size.max() - least + 1))
    bare = shares[size == 0].sum()
    for node in range(len(column)):
        mass[column[node], size[tree[node]] - least] += shares[tree[node]]
    matched = np.zeros((len(shares), mass.shape[1]))
    expected = np.zeros(len(shares))
    for node in range(len(column)):
        for other in range(mass.shape[1] if column[node] else 0):
            matched[tree[node], other] += mass[column[node], other]
    for own in range(len(shares)):
        for other in range(mass.shape[1] if size[own] else 0):
            expected[own] += 2 * matched[own, other] / (size[own] + least + other)
        if not size[own]:
            expected[own] = bare  # two trees without brackets agree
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
    on_device, shares = distinct_shares(samples)
    sentences, estimates = to_host(on_device, shares)
    bounds = np.flatnonzero(np.diff(sentences, prepend=-1, append=-1)).tolist()
    if loss is None:
        (brackets,) = to_host(samples.brackets())
        first_bracket = np.append(0, np.cumsum(np.bincount(brackets[:, 0], minlength=len(estimates))))
    else:
        trees = distinct_trees(samples)[1]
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
        best.append(first + likeliest[np.argmax(risk <= risk.min() + 1e-12 * abs(risk).max())])
    chosen = zip(sentences[best].tolist(), distinct_trees(samples, on_device.new_tensor(best))[1], strict=True)
    return {sentence: Parse(tree, samples=options.samples, stopped_by="fixed") for sentence, tree in chosen}
