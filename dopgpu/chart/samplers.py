"""The samplers by name."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dopgpu.chart.ancestral import Ancestral, check_samples
from dopgpu.chart.samples import Samples
from dopgpu.names import check_choice

if TYPE_CHECKING:
    from dopgpu.chart.posterior import Posterior


def draw(posterior: Posterior, samples: int, seed: int, method: str) -> Samples:
    check_samples(samples)
    check_choice("method", method, ("exact",))
    source, parsed = Ancestral(posterior._chart, seed), posterior._index(posterior._parsed)
    keys = parsed.new_zeros(len(posterior), samples).index_copy_(0, parsed, source.keys(parsed, 0, samples))
    return Samples(keys, posterior._chart.log_roots().isfinite(), source)
