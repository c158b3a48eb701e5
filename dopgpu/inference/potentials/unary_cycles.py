"""Keeping span scores from making a unary cycle sum to infinity.

Symbols are sorted so that a unary rule leads to an earlier one, except for the rare *closing* rules, of which every
cycle has one. Over a span, let G be the weight with its scores of going down through the next closing rule. The sum
over chains is finite if G's spectral radius is below 1. Where it passes `LIMIT`, closing rules lose that much weight.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.grammar.unary_closure import rules_on_cycles
from dopgpu.kernels.segments import take, to_device
from dopgpu.runtime.arrays import Bools, Floats, Ints

LIMIT = 0.9
_ITERATIONS = 60
_LOG_SHIFT = math.log(0.2)  # keeps the power iteration's vector positive


class Chains(NamedTuple):
    """The T kinds of fragments that are a chain of unary rules on a cycle, from one of K sites down to another."""

    top: Ints  # [T]
    bottom: Ints  # [T]
    log_weight: Floats  # [T]
    labels: Ints  # [T, longest] of the nodes that get a score, or -1
    closes: Bools  # [T] whether the chain has a closing rule
    site_count: int


@structural
def _cyclic_states(grammar: Grammar) -> Ints:
    return np.flatnonzero(rules_on_cycles(grammar)[grammar.host_structure.state_rule.numpy()])


def cyclic_chains(grammar: Grammar) -> Chains:
    """Call as `grammar.derived(cyclic_chains)`. Of the weights, it reads only those of the few states on cycles."""
    host = grammar.host_structure
    states = grammar.derived(_cyclic_states)
    rule = host.state_rule[states]
    columns = [host.rule_parent[rule], host.rule_children[0, rule]]
    columns += [column[states] for column in (host.variant, host.child_variant[0], host.child[0])]
    index = to_device(torch.from_numpy(states), grammar.device)
    logs = torch.stack([take(each, index) for each in (grammar.log_alpha[0], grammar.log_beta[0], grammar.log_gamma)])
    values = zip(*(column.tolist() for column in columns), *logs.tolist(), strict=True)
    rows = dict(zip(states.tolist(), values, strict=True))
    label = host.symbol_label.tolist()
    sites: dict[tuple[int, int], int] = {}
    weights: dict[tuple[int, int, bool, tuple[int, ...]], float] = defaultdict(float)
    for state, (symbol, _, variant, *_, log_weight) in rows.items():
        top = sites.setdefault((symbol, variant), len(sites))
        closes = False
        labels: list[int] = []
        while state in rows and log_weight > -math.inf:
            parent, below, _, below_variant, state, log_alpha, log_beta, _ = rows[state]
            closes = closes or parent <= below
            labels = [*labels, label[parent]]
            bottom = sites.setdefault((below, below_variant), len(sites))
            weights[top, bottom, closes, tuple(labels)] += math.exp(log_weight + log_alpha)
            log_weight += log_beta
    kinds = [kind for kind, weight in weights.items() if weight]
    longest = max((len(kind[3]) for kind in kinds), default=0)
    table = np.array([[*kind[:3], *kind[3], *[-1] * (longest - len(kind[3]))] for kind in kinds], np.int64)
    table = table.reshape(len(kinds), 3 + longest)
    log_weights = np.log([weights[kind] for kind in kinds])
    return Chains(table[:, 0], table[:, 1], log_weights, table[:, 3:], table[:, 2] > 0, len(sites))


def log_penalties(grammar: Grammar, scores: Floats) -> Floats:
    """[X] what a closing rule loses over each span, given the span's `scores` [X, labels]."""
    chains = grammar.derived(cyclic_chains)
    padded = np.pad(scores, ((0, 0), (0, 1)))  # the 0 answers for -1
    limit = grammar.derived(_log_limit)
    return _log_radius(chains, chains.log_weight + padded[:, chains.labels].sum(2), limit) - limit


def _log_limit(grammar: Grammar) -> float:
    """A grammar whose own cycles are heavier than `LIMIT` keeps them."""
    chains = grammar.derived(cyclic_chains)
    return float(_log_radius(chains, chains.log_weight[None], math.log(LIMIT))[0])


def _log_radius(chains: Chains, log_weight: Floats, least: float) -> Floats:
    """[X] an upper bound on the log of G's radius under `log_weight` [X, T], or `least` if that is one.

    For any positive x, the radius is at most the largest ratio of Gx to x (Collatz and Wielandt).
    """
    log_x = np.zeros((len(log_weight), chains.site_count))
    bound = np.full(len(log_weight), np.inf)
    undecided = np.arange(len(log_weight))
    # A chain without a closing rule leads to an earlier symbol, and states come in the order of their symbols.
    order = [*np.flatnonzero(chains.closes), *np.flatnonzero(~chains.closes)]
    for _ in range(_ITERATIONS):
        log_gx = np.full_like(log_x, -np.inf)
        for kind in order:
            top = chains.top[kind]
            below = (log_x if chains.closes[kind] else log_gx)[:, chains.bottom[kind]]
            log_gx[:, top] = np.logaddexp(log_gx[:, top], log_weight[undecided, kind] + below)
        bound[undecided] = np.minimum(bound[undecided], (log_gx - log_x).max(1, initial=-np.inf))
        above = bound[undecided] > least
        undecided = undecided[above]
        log_x = np.logaddexp(log_gx, log_x + _LOG_SHIFT)[above]
        if not len(undecided):
            break
    return np.maximum(bound, least)
