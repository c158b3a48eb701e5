"""A chart of scaled numbers, filled, walked back and sampled by the Triton kernels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels import torch_backend
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Chart, Counts, Trace, divergence
from dopgpu.kernels.segments import expand, log_sums, offsets, take
from dopgpu.kernels.triton_backend import scaled
from dopgpu.kernels.triton_backend.inside import inside_values, split_sums
from dopgpu.kernels.triton_backend.layout import (
    ALPHA,
    BETA,
    GAMMA,
    PLACE,
    ROWS_PER_SIDE,
    SITE,
    SIZE,
    STATE,
    Layout,
    log_weights,
    packed_edge_weights,
    weights_of,
)
from dopgpu.kernels.triton_backend.outside import expected_counts
from dopgpu.kernels.triton_backend.sample import Sampler
from dopgpu.runtime.caching import LeanPickle, cached_property

_MODEST_LOG_WEIGHT = 40  # a derivation would need 9,000 such weights to leave the range of packed numbers
_SWEEPS_TO_HALVE = 64
_SWEEPS_FOR_A_READ = 8


@dataclass(frozen=True, eq=False)
class ScaledChart(LeanPickle):
    forest: Forest
    layout: Layout
    states: Tensor  # [state_count] packed
    sites: Tensor  # [site_count] packed
    state_sums: Tensor  # over each state's splits: `states`, except in a proposal
    site_sums: Tensor  # of gamma times each site's states: `sites`, except in a proposal

    sample_bytes = 32

    @cached_property
    def _log_roots(self) -> Tensor:
        forest = self.forest
        return scaled.to_logs(take(self.sites, take(forest.item_sites, forest.roots)), forest.grammar.dtype)

    def log_roots(self) -> Tensor:
        return self._log_roots.clone()

    def log_values(self) -> tuple[Tensor, Tensor]:
        dtype = self.forest.grammar.dtype
        return scaled.to_logs(self.states, dtype), scaled.to_logs(self.sites, dtype)

    def edge_posteriors(self) -> Tensor:
        once = self.forest.grammar.log_gamma.new_ones(len(self.forest.roots))
        return self.expected_counts(once, by_state=False).edges

    def expected_counts(self, root_weight: Tensor, *, by_state: bool) -> Counts:
        return expected_counts(self.forest, self.layout, self.states, self.sites, root_weight, by_state=by_state)

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler.of(self.forest, self.layout, self.states, self.sites, self.state_sums, self.site_sums)

    def draw(self, items: Tensor, streams: Tensor) -> Tensor:
        return self._sampler.keys(items, streams)

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        return self._sampler.trace(items, streams)

    @torch.no_grad()
    def proposal(self, grammar: Grammar) -> ScaledChart:
        forest = self.forest.replace(grammar=grammar, edge_log_weight=None)
        zero = scaled.ZERO.value
        layout = self.layout._replace(edge_weights=packed_edge_weights(forest))
        states, sites = (values.masked_fill(values != zero, scaled.ONE.value) for values in (self.states, self.sites))
        columns = layout.tiles.T.long()
        tile, lane = expand(columns[SIZE.value], len(states))
        place, state, site = (take(columns[column.value], tile) for column in (PLACE, STATE, SITE))
        log_gamma = take(grammar.log_gamma, state + lane).masked_fill_(take(states, place + lane) == zero, -torch.inf)
        site_sums = scaled.from_logs(log_sums(log_gamma, site, len(sites)))
        return ScaledChart(forest, layout, states, sites, split_sums(forest, layout, states, sites), site_sums)


class _UnaryStates(NamedTuple):
    """The U states of unary rules. Their places are in a vector of all N states, a 0, and the symbols' variants."""

    state: Tensor  # [U]
    sources: Tensor  # [2, U] the site that is substituted below, and the state in which the fragment goes on
    site: Tensor  # [U] the state's own
    start: Tensor  # the vector with 1 for these states and for all sites


@structural
def _unary_states(grammar: Grammar) -> _UnaryStates:
    state = (grammar.rule_arity == 1)[grammar.state_rule].nonzero()[:, 0]
    rule = grammar.state_rule[state]
    first_site = grammar.state_count + 1 + offsets(grammar.variants)
    substituted = first_site[grammar.rule_children[0, rule]] + grammar.child_variant[0, state]
    child = grammar.child[0, state]
    start = grammar.log_gamma.new_zeros(int(first_site[-1])).index_fill_(0, state, 1)
    start[grammar.state_count + 1 :] = 1
    sources = torch.stack([substituted, child.masked_fill(child < 0, grammar.state_count)])
    return _UnaryStates(state, sources, first_site[grammar.rule_parent[rule]] + grammar.variant[state], start)


def _is_safe(grammar: Grammar) -> bool:
    """Whether every forest without weights of its own stays in range and converges, so that none need be checked."""
    logs = log_weights(grammar)
    is_modest = logs.nan_to_num(torch.inf, neginf=0.0).abs_().max() <= _MODEST_LOG_WEIGHT
    # A span's unary rules are a part of all the grammar's. If those shrink any values, the span's sweeps converge.
    unary = grammar.derived(_unary_states)
    alpha, _, beta, _, gamma = logs.index_select(1, unary.state).exp_()
    weight = torch.stack([alpha, beta])
    vector = unary.start
    for _ in range(_SWEEPS_TO_HALVE // _SWEEPS_FOR_A_READ):
        for _ in range(_SWEEPS_FOR_A_READ):
            values = (weight * vector[unary.sources]).sum(0)
            vector = (
                torch.zeros_like(vector).index_copy_(0, unary.state, values).index_add_(0, unary.site, gamma * values)
            )
        modest, halved = torch.stack([is_modest, vector.max() < 0.5]).tolist()
        if halved or not modest:
            return modest
    return False


def _weights_saturate(grammar: Grammar) -> Tensor:
    weights = grammar.derived(weights_of)
    rows = (GAMMA.value, *(side * ROWS_PER_SIDE.value + row.value for side in range(2) for row in (ALPHA, BETA)))
    return scaled.any_saturated(torch.stack([weights[row] for row in rows]))


def inside(forest: Forest) -> Chart:
    """Reads nothing back to the host unless the weights are unusual. Values beyond 2**±520,000 are left to torch."""
    layout = Layout.of(forest)
    states, sites, diverged = inside_values(forest, layout)
    if forest.edge_log_weight is not None or not forest.grammar.derived(_is_safe):
        checks = [scaled.any_saturated(values) for values in (states, sites, layout.edge_weights)]
        *saturated, diverges = torch.stack(
            [*checks, forest.grammar.derived(_weights_saturate), diverged.any()]
        ).tolist()
        if diverges:
            raise divergence()
        if any(saturated):
            return torch_backend.inside(forest)
    return ScaledChart(forest, layout, states, sites, states, sites)
