"""A chart of scaled numbers, filled, walked back and sampled by the Triton kernels."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import torch_backend
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Chart, Counts, Trace, divergence
from dopgpu.kernels.segments import expand, log_sums, offsets, take
from dopgpu.kernels.triton_backend import scaled
from dopgpu.kernels.triton_backend.inside import inside_values, split_sums
from dopgpu.kernels.triton_backend.layout import PLACE, SITE, SIZE, STATE, Layout, packed_edge_weights
from dopgpu.kernels.triton_backend.outside import expected_counts
from dopgpu.kernels.triton_backend.sample import Sampler
from dopgpu.runtime.caching import LeanPickle, cached_property

_MODEST_LOG_WEIGHT = 40  # a derivation would need 9,000 such weights to leave the range of packed numbers
_SWEEPS_TO_HALVE = 64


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


def _is_safe(grammar: Grammar) -> bool:
    """Whether every forest without weights of its own stays in range and converges, so that none need be checked."""
    host = grammar.host
    logs = (host.log_alpha, host.log_beta, host.log_gamma)
    if not all(each.nan_to_num(torch.inf, neginf=0.0).abs().max() <= _MODEST_LOG_WEIGHT for each in logs):
        return False
    # A span's unary rules are a part of all the grammar's. If those shrink any values, the span's sweeps converge.
    state = (host.rule_arity == 1)[host.state_rule].nonzero()[:, 0]
    rule = host.state_rule[state]
    first_site = offsets(host.variants)
    source = first_site[host.rule_children[0, rule]] + host.child_variant[0, state]
    target = first_site[host.rule_parent[rule]] + host.variant[state]
    child = host.child[0, state]
    alpha = host.log_alpha[0, state].exp()
    beta = host.log_beta[0, state].exp()
    gamma = host.log_gamma[state].exp()
    states = alpha.new_zeros(host.state_count + 1).index_fill_(0, state, 1)
    sites = alpha.new_ones(int(first_site[-1]))
    for _ in range(_SWEEPS_TO_HALVE):
        values = alpha * sites[source] + beta * states[child]
        states[state] = values
        sites = torch.zeros_like(sites).index_add_(0, target, gamma * values)
        if (values < 0.5).all() and (sites < 0.5).all():
            return True
    return False


def _weights_saturate(grammar: Grammar) -> Tensor:
    logs = (grammar.log_alpha, grammar.log_beta, grammar.log_gamma[None])
    return scaled.any_saturated(scaled.from_logs(torch.cat(logs)))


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
