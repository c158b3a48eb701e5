"""The samplers by name. Each is imported when it is asked for."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import torch

from dopgpu.chart.ancestral import Ancestral, check_samples
from dopgpu.chart.samples import Samples, by_sentence
from dopgpu.errors import DopError
from dopgpu.names import SAMPLERS, check_choice

if TYPE_CHECKING:
    from dopgpu.chart.posterior import Posterior

_OPTIONS = {"slice": ("a", "b", "chains", "burn_in", "thin"), "subset": ("share",)}


@torch.no_grad()
def draw(posterior: Posterior, samples: int, seed: int, method: str, **options: Any) -> Samples:
    check_samples(samples)
    check_choice("method", method, SAMPLERS)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise DopError(f"seed must be a whole number, not {seed!r}")
    seed, allowed = int(seed), _OPTIONS.get(method, ())
    for name in options:
        if name not in allowed:
            raise DopError(f"the {method} sampler has no option {name}; it has {', '.join(allowed) or 'none'}")

    if method == "slice":
        from dopgpu.chart.slices import by_slices

        return by_slices(posterior._forest, posterior._engine.backend, samples, seed, **options)
    if method == "subset":
        from dopgpu.chart.subset import by_subsets

        return by_subsets(posterior._forest, posterior._engine.backend, samples, seed, **options)
    if method == "bottom-up":
        from dopgpu.chart.bottom_up import bottom_up

        return bottom_up(posterior._chart, samples, seed)
    if method != "exact":
        from dopgpu.chart.importance import rescored

        return rescored(posterior._chart, samples, seed, method)
    source, parsed = Ancestral(posterior._chart, seed), posterior._chart.log_roots().isfinite()
    keys = source.keys(posterior._index(posterior._parsed), 0, samples)
    return Samples(by_sentence(keys, parsed, samples), parsed, source)
