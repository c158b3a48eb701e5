"""A chart of log values."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Counts, Trace
from dopgpu.kernels.segments import take
from dopgpu.kernels.torch_backend.inside import inside_values
from dopgpu.kernels.torch_backend.outside import expected_counts
from dopgpu.kernels.torch_backend.sample import Descent, Starts
from dopgpu.runtime.caching import LeanPickle, cached_property


@dataclass(frozen=True, eq=False)
class LogChart(LeanPickle):
    forest: Forest
    states: Tensor  # [state_count]
    sites: Tensor  # [site_count]
    is_proposal: bool = field(default=False, kw_only=True)  # if so, a site's value is not the sum over its states

    sample_bytes = 1000

    def log_roots(self) -> Tensor:
        return take(self.sites, take(self.forest.item_sites, self.forest.roots))

    def log_values(self) -> tuple[Tensor, Tensor]:
        return self.states, self.sites

    def edge_posteriors(self) -> Tensor:
        return self.expected_counts(self.sites.new_ones(len(self.forest.roots)), by_state=False).edges

    def expected_counts(self, root_weight: Tensor, *, by_state: bool) -> Counts:
        return expected_counts(self.forest, self.states, self.sites, root_weight, by_state=by_state)

    @cached_property
    def starts(self) -> Starts:
        return Starts.of(self.forest, self.states, None if self.is_proposal else self.sites)

    def descent(self, streams: Tensor) -> Descent:
        return Descent(self.forest, self.states, self.sites, self.starts, streams)

    def draw(self, items: Tensor, streams: Tensor) -> Tensor:
        return self.descent(streams).keys(items)

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        return self.descent(streams).trace(items)

    def proposal(self, grammar: Grammar) -> Self:
        states, sites = (torch.where(values.isfinite(), 0, values) for values in self.log_values())
        return type(self)(self.forest.replace(grammar=grammar, edge_log_weight=None), states, sites, is_proposal=True)


def inside(forest: Forest) -> LogChart:
    return LogChart(forest, *inside_values(forest))
