"""The inside pass over a forest's blocks, in log space.

`u = sum over edges of v_left * v_right` with `v = alpha * E + beta * u`, and `E = sum of gamma * u`; see `layout`.
"""

import torch
from torch import Tensor

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS, divergence
from dopgpu.kernels.segments import log_sums, take
from dopgpu.kernels.torch_backend.layout import UNARY, Terms, steps


def inside_values(forest: Forest) -> tuple[Tensor, Tensor]:
    """The log values of the states [state_count] and of the sites [site_count]."""
    log_gamma = forest.grammar.log_gamma
    states, sites = (log_gamma.new_full((size,), -torch.inf) for size in (forest.state_count, forest.site_count))
    tolerance = 4 * torch.finfo(log_gamma.dtype).eps
    for step in steps(forest):
        terms = Terms.of(forest, step)
        other_rules = take(sites, terms.sites)
        weight = take(log_gamma, terms.state)
        # Unary rules feed each other within a span, so they are swept until no value grows.
        for _ in range(MAX_SWEEPS):
            values = terms.values(link.value(states, sites) for link in terms.links)
            if terms.target is not None:
                values = log_sums(values, terms.target, step.state_count)
            growing = False
            if step.arity == UNARY:
                # A GPU adds in no fixed order. Without the maximum, rounding would move values up and down for ever.
                old = take(states, terms.place)
                growing = bool((values > old + tolerance).any())
                values = torch.maximum(values, old)
            states.scatter_(0, terms.place, values)
            started = log_sums(values + weight, terms.site, len(terms.sites))
            sites.scatter_reduce_(0, terms.sites, torch.logaddexp(other_rules, started), "amax")
            if not growing:
                break
        else:
            raise divergence()
    return states, sites
