"""The estimators of Goodman (2001): each is a choice of alpha, beta and gamma over the same subtrees."""

import numpy as np

from dopgpu.grammar.assemble import States
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.runtime.arrays import Floats, Ints


def constant_beta(subtrees: Subtrees, beta: float) -> States:
    """A fragment goes on at each node with probability `beta`. One half is Bonnema et al. (equation 1.4)."""
    log_alpha = np.full(subtrees.child.shape, np.log(1 - beta))
    log_beta = np.full(subtrees.child.shape, np.log(beta))
    return subtrees.weighted(log_alpha, log_beta, normalized(log_count(subtrees), subtrees.symbol))


def dop1(subtrees: Subtrees, _: float) -> States:
    """Every fragment counts once (equation 1.1)."""
    return _relative_frequency(subtrees, equal_weights=False)


def equal_weights(subtrees: Subtrees, _: float) -> States:
    """Every node counts once (equation 1.5)."""
    return _relative_frequency(subtrees, equal_weights=True)


def _relative_frequency(subtrees: Subtrees, *, equal_weights: bool) -> States:
    log_a = subtrees.log_fragments()
    log_choices = np.logaddexp(0, log_a[subtrees.child])
    log_mass = log_count(subtrees) + (0 if equal_weights else log_a[:-1])
    log_beta = log_a[subtrees.child] - log_choices
    return subtrees.weighted(-log_choices, log_beta, normalized(log_mass, subtrees.symbol))


def listed(subtrees: Subtrees, _: float) -> States:
    """Each subtree is one fragment, with no choice inside it, and weighs its relative frequency."""
    assert subtrees.frequency is not None
    with np.errstate(divide="ignore"):
        log_gamma = normalized(np.log(subtrees.frequency), subtrees.symbol)
    return subtrees.weighted(np.full(subtrees.child.shape, -np.inf), np.zeros(subtrees.child.shape), log_gamma)


def log_count(subtrees: Subtrees) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(subtrees.count)


def normalized(log_mass: Floats, group: Ints) -> Floats:
    """`log_mass` [N] less the log of its sum within each `group` [N]."""
    shift = np.full(group.max() + 1, -np.inf)
    np.maximum.at(shift, group, log_mass)
    shift[np.isinf(shift)] = 0
    sums = np.bincount(group, np.exp(log_mass - shift[group]))
    return log_mass - (shift + np.log(np.where(sums > 0, sums, 1)))[group]
