"""The inside pass over a forest's blocks, in log space."""

from __future__ import annotations

import torch
from torch import Tensor

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS, divergence
from dopgpu.kernels.segments import log_sums, take
from dopgpu.kernels.torch_backend.terms import BINARY, UNARY, Terms, steps


def inside_values(forest: Forest) -> tuple[Tensor, Tensor]:
    """The log values of the states [state_count] and of the sites [site_count]."""
    log_gamma = forest.grammar.log_gamma
    states, sites = (log_gamma.new_full((size,), -torch.inf) for size in (forest.state_count, forest.site_count))
    tolerance = 4 * torch.finfo(log_gamma.dtype).eps
    for step in steps(forest):
        terms = Terms.of(forest, step)
        site, site_of_state = _distinct(terms.site, forest.grammar.is_latent)
        other_rules, weight = take(sites, site), take(log_gamma, terms.state)
        # Unary rules feed each other within a span, so they are swept until no value grows.
        for _ in range(MAX_SWEEPS):
            values = sum((link.value(states, sites) for link in terms.links), terms.log_constant)
            assert isinstance(values, Tensor)
            if step.arity == BINARY:
                values = log_sums(values, terms.target, step.state_count)
            growing = step.arity == UNARY and bool((values > take(states, terms.place) + tolerance).any())
            states.scatter_(0, terms.place, values)
            sites.scatter_(0, site, torch.logaddexp(other_rules, log_sums(values + weight, site_of_state, len(site))))
            if not growing:
                break
        else:
            raise divergence()
    return states, sites


def _distinct(site: Tensor, scattered: bool) -> tuple[Tensor, Tensor]:
    return (torch.unique if scattered else torch.unique_consecutive)(site, return_inverse=True)
