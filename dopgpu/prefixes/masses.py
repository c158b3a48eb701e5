"""The total weight of all that each node of a grammar derives, which tells whether its probabilities sum to 1."""

from typing import Any

import numpy as np
import scipy

from dopgpu.runtime.arrays import Floats

TOLERANCE = 0.01  # by which the sum over all sentences may miss 1, as the weights in a file are rounded

_ROUNDING = 1e-5  # of a sum of float32 weights
_NEARLY_ALL = 1 - 1e-4  # a critical grammar takes some 40,000 steps to get here
_GENERATIONS = 200  # some four times what a treebank's model takes to die out
_SETTLED = 1e-14
_MOST_STEPS = 100_000
_BOUNDLESS = 1e100  # its square is still a float64


def total_masses(left: Any, right: Any, start: int) -> Floats:
    """[X] the least solution of `z = (left @ z) * (right @ z)` for sparse [X, X] matrices; the last z is 1.

    Nodes that `start` cannot reach get 0. Once the mass of `start` is clearly above 1, the others are not final.
    """
    reached = np.zeros(left.shape[0])
    children = left + right
    reached[scipy.sparse.csgraph.breadth_first_order(children, start, return_predecessors=False)] = 1
    is_normalized = np.abs((left @ reached) * (right @ reached) - 1).max(where=reached > 0, initial=0) < _ROUNDING
    if is_normalized and _dies_out(children, reached):
        return reached
    masses = np.zeros_like(reached)
    masses[-1] = 1
    for _ in range(_MOST_STEPS):  # each adds the derivations that are one level deeper
        earlier = masses
        masses = ((left @ earlier) * (right @ earlier) * reached).clip(max=_BOUNDLESS)
        if is_normalized and (masses >= _NEARLY_ALL * reached).all():
            return reached
        if masses[start] > 1 + TOLERANCE or (masses <= earlier * (1 + _SETTLED)).all():
            break
    return masses


def _dies_out(children: Any, reached: Floats) -> bool:
    """Whether, at some depth, every node expects less than one descendant. Then all derivations are finite."""
    descendants = np.append(reached[:-1], 0)
    for _ in range(_GENERATIONS):
        descendants = children @ descendants
        if descendants.max() < 1 - TOLERANCE:
            return True
    return False
