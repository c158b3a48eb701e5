"""The table of samplers."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

from dopgpu.arguments import check_choice, check_samples, checked_seed
from dopgpu.errors import DopError
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.sampling import ancestral, bottom_up, importance, subset
from dopgpu.sampling.samples import Samples
from dopgpu.sampling.slices.chains import by_slices

# Each takes a `ParsedBatch`, the number of samples and the seed, and then its own options as keywords.
SAMPLERS: dict[str, Callable[..., Samples]] = {
    "exact": ancestral.exact,
    "naive": importance.naive,
    "hoogweg": importance.hoogweg,
    "bottom-up": bottom_up.bottom_up,
    "slice": by_slices,
    "subset": subset.by_subsets,
}


@torch.no_grad()
def draw(parsed: ParsedBatch, samples: int, seed: int, method: str, **options: Any) -> Samples:
    check_samples(samples)
    check_choice("method", method, SAMPLERS)
    allowed = inspect.getfullargspec(SAMPLERS[method]).kwonlyargs
    for name in options:
        if name not in allowed:
            raise DopError(f"the {method} sampler has no option {name}; it has {', '.join(allowed) or 'none'}")
    return SAMPLERS[method](parsed, samples, checked_seed(seed), **options)
