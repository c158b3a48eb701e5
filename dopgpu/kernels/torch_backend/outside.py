"""The outside pass: the inside walk reversed. It carries posteriors, which need no logs as they are at most about 1."""

import torch
from torch import Tensor

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS, Counts
from dopgpu.kernels.segments import log_ratio, take
from dopgpu.kernels.torch_backend.layout import UNARY, Terms, steps


def expected_counts(forest: Forest, states: Tensor, sites: Tensor, root_weight: Tensor, *, by_state: bool) -> Counts:
    """See `Chart.expected_counts`."""
    grammar = forest.grammar
    weights = (each if by_state else each[..., :0] for each in (grammar.log_alpha, grammar.log_beta, grammar.log_gamma))
    counts = Counts(states.new_zeros(len(forest.edge_bundle)), *map(torch.zeros_like, [*weights, sites]))
    state_flow = torch.zeros_like(states)
    site_flow = counts.sites
    root_site = take(forest.item_sites, forest.roots)
    site_flow.index_add_(0, root_site, torch.where(take(sites, root_site).isfinite(), root_weight, 0))
    negligible = torch.finfo(states.dtype).eps / 16

    for step in reversed(steps(forest)):
        terms = Terms.of(forest, step)
        value = take(states, terms.place)
        site = take(terms.sites, terms.site)
        edge = take(terms.edges, terms.term_edge)
        start_share = log_ratio(value + take(grammar.log_gamma, terms.state), take(sites, site)).exp_()
        options = [link.options(states, sites) for link in terms.links]
        sides = [torch.logaddexp(*pair) for pair in options]
        shares = [[log_ratio(part, side).exp_() for part in pair] for pair, side in zip(options, sides, strict=True)]
        term_share = log_ratio(terms.values(sides), terms.by_term(value)).exp_()

        # Each sweep over unary rules passes on what has arrived since the last, until next to nothing does.
        passed_on = torch.zeros_like(value)
        for _ in range(MAX_SWEEPS):
            started = take(site_flow, site) * start_share
            arrived = started + take(state_flow, terms.place)
            fresh = arrived - passed_on
            passed_on = arrived
            mass = terms.by_term(fresh) * term_share
            counts.edges.index_add_(0, edge, mass)
            for side, (link, (substitute, stay)) in enumerate(zip(terms.links, shares, strict=True)):
                site_flow.index_add_(0, link.site, mass * substitute)
                state_flow.index_add_(0, link.place, mass * stay)
                if by_state:
                    counts.alpha[side].index_add_(0, terms.term_state, mass * substitute)
                    counts.beta[side].index_add_(0, terms.term_state, mass * stay)
            if step.arity != UNARY or not (fresh.abs() > negligible * arrived.abs()).any():
                break
        if by_state:
            counts.gamma.index_add_(0, terms.state, started)
    return counts
