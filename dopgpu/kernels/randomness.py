"""Counter-based random numbers and tree keys, which every back end computes alike.

Nothing here has state. A sample's *stream* is a hash of the seed, the sentence's words and the sample's number. At a
node, it draws `mix(stream + span_key * salt)`, where the salt tells apart the nodes of a unary chain. So a sample does
not depend on its batch or on the order of the descent, and can be drawn again from its number alone.

    high 32 bits of the draw        substitute or stay
    low 32 bits                     which state starts the fragment
    low 32 bits of mix(draw)        which split

A tree's key is the sum of `edge_key * salt` over its nodes. Integers are int64 and wrap around.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.kernels import segments
from dopgpu.runtime.jit import kernel, subroutine

Longs = NDArray[np.uint64]


def signed(value: int) -> int:
    """The int64 with the low 64 bits of `value`."""
    return (value + 2**63) % 2**64 - 2**63


# The constants of SplitMix64 (Steele, Lea and Flood 2014).
GOLDEN = signed(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = signed(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = signed(0x94D049BB133111EB)

SALT_STEP = signed(0xD1342543DE82EF95)  # the salt is 1 below a binary rule, and is multiplied by this below a unary one
POSITION_BITS = 12
LOW_BITS = 2**32 - 1


def _shifted(value: Tensor, bits: int) -> Tensor:
    """A logical shift to the right; that of torch keeps the sign."""
    return (value >> bits).bitwise_and_(2 ** (64 - bits) - 1)


_FIRST = np.uint64(FIRST_MULTIPLIER % 2**64)
_SECOND = np.uint64(SECOND_MULTIPLIER % 2**64)


@subroutine
def mixed(value: Any) -> Any:
    """`mix` within a kernel, of one uint64 or of lanes of them."""
    value = (value ^ value >> np.uint64(30)) * _FIRST
    value = (value ^ value >> np.uint64(27)) * _SECOND
    return value ^ value >> np.uint64(31)


@kernel
def _mix_in_place(values: Longs) -> None:
    for index in range(len(values)):
        values[index] = mixed(values[index])


def mix(value: Tensor) -> Tensor:
    """A hash of each number. A CPU takes one pass for it, and not eleven."""
    if segments.is_on_host(value):
        array = value.numpy().copy()
        _mix_in_place(array.reshape(-1).view(np.uint64))
        return torch.from_numpy(array)
    return mix_on_device(value)


def mix_on_device(value: Tensor) -> Tensor:
    value = _shifted(value, 30).bitwise_xor_(value).mul_(FIRST_MULTIPLIER)
    value.bitwise_xor_(_shifted(value, 27)).mul_(SECOND_MULTIPLIER)
    return value.bitwise_xor_(_shifted(value, 31))


def streams(sentence_key: Tensor, number: Tensor) -> Tensor:
    """The streams of samples `number` of sentences whose keys already hold the seed."""
    return mix(sentence_key + (number + 1) * GOLDEN)


def span_key(start: Tensor, end: Tensor) -> Tensor:
    return mix(((start << POSITION_BITS) + end) * GOLDEN) | 1


def edge_key(rule: Tensor, start: Tensor, split: Tensor, end: Tensor) -> Tensor:
    """The key of an anchored rule; `split` is `end` unless the rule is binary."""
    code = rule
    for position in (start, split, end):
        code = (code << POSITION_BITS) + position
    return mix(code * GOLDEN)


def high_uniform(draw: Tensor, dtype: torch.dtype) -> Tensor:
    """The high 32 bits as a number in [0, 1), in as many bits as `dtype` holds."""
    bits = 32 if dtype == torch.float64 else 24
    return _shifted(draw, 64 - bits).to(dtype) * 2.0**-bits
