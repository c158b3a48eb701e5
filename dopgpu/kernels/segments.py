"""Tensor operations on ragged data: one flat tensor, cut into segments."""

import numpy as np
import torch
from torch import Tensor

from dopgpu.runtime.overlap import about_to_wait


def offsets(counts: Tensor) -> Tensor:
    """[S + 1] where each segment starts, and where the last one ends."""
    return torch.nn.functional.pad(counts.cumsum(0), (1, 0))


def expand(counts: Tensor, total: int | None = None) -> tuple[Tensor, Tensor]:
    """For segments of `counts` [S] elements: each element's segment and its place in it. `total` saves a host read."""
    segment = torch.repeat_interleave(counts, output_size=total)
    return segment, ranges(0, counts, segment)


def ranges(first: Tensor | int, counts: Tensor, segment: Tensor) -> Tensor:
    """`first + 0`, `first + 1` and so on for each of the segments [S], given each element's `segment`."""
    return take(first + counts - counts.cumsum(0), segment).add_(torch.arange(len(segment), device=segment.device))


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` for a flat `index` that is never negative, at about half the cost."""
    return values.index_select(0, index)


def is_on_host(tensor: Tensor) -> bool:
    """Whether a compiled loop can take the place of many operations on it. Tests deny it, to take a GPU's way."""
    return tensor.device.type == "cpu"


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """Copies of tensors of any types, in one read, as each read waits for the device and leaves it idle."""
    about_to_wait()
    if len(tensors) == 1 or is_on_host(tensors[0]):
        return [tensor.detach().cpu().numpy().copy() for tensor in tensors]
    order = sorted(range(len(tensors)), key=lambda index: -tensors[index].element_size())  # which keeps them aligned
    flat = (tensors[index].detach().flatten() for index in order)
    # Only a stride of 1 can be viewed as bytes, and a tensor of one element may have any.
    data = torch.cat(
        [(part.contiguous() if len(part) > 1 else part.repeat(1)).view(torch.uint8) for part in flat]
    ).cpu()
    parts = dict(zip(order, np.split(data.numpy(), np.cumsum([tensors[i].nbytes for i in order[:-1]])), strict=True))
    kinds = (str(tensor.dtype).removeprefix("torch.") for tensor in tensors)
    return [parts[index].view(kind).reshape(tensors[index].shape) for index, kind in enumerate(kinds)]


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A small tensor of the host's. Unless it comes from pinned memory, the host waits for all that a GPU has to do."""
    if device.type != "cuda":
        return tensor.to(device)
    return tensor.pin_memory().to(device, non_blocking=True)


def log_sums(log_values: Tensor, segment: Tensor, size: int) -> Tensor:
    """[size] the log of the sum of the values in each segment; -inf for an empty one."""
    largest = log_values.new_full((size,), -torch.inf).scatter_reduce_(0, segment, log_values.detach(), "amax")
    shift = largest.nan_to_num_(neginf=0.0)
    return torch.zeros_like(shift).index_add_(0, segment, (log_values - take(shift, segment)).exp_()).log() + shift


def log_ratio(part: Tensor, whole: Tensor) -> Tensor:
    """`part - whole`, and -inf where both are -inf."""
    return (part - whole).nan_to_num_(nan=-torch.inf, neginf=-torch.inf)


def group(*keys: Tensor) -> tuple[Tensor, Tensor]:
    """Sort by `keys`, the first foremost and ties in their old order: the order, and where each run starts [N]."""
    order = torch.arange(len(keys[0]), device=keys[0].device)
    for key in reversed(keys):
        order = take(order, take(key, order).argsort(stable=True))
    return order, run_starts(*(take(key, order) for key in keys))


def run_starts(*keys: Tensor) -> Tensor:
    """[N] whether an element differs from the one before in any of `keys`."""
    starts = keys[0] != keys[0].roll(1)
    for key in keys[1:]:
        starts |= key != key.roll(1)
    starts[:1] = True
    return starts
