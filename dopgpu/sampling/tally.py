"""Counting the distinct trees among samples: on a CPU with a hash table, and on a GPU by sorting.

Of S samples, a tree's *rank key* is `count * S + S - 1 - first`, where `first` is the number of its first sample. So
the most frequent tree has the greatest and, of equals, the one drawn first. A rank key of 0 is no tree.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.arguments import MAX_SAMPLES
from dopgpu.kernels import segments
from dopgpu.kernels.segments import group, take
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel
from dopgpu.runtime.lanes import prefetch

_AHEAD = 16  # keys whose slots are on their way into the cache


@kernel
def _hashed_rank_keys(keys: Ints, slots: np.ndarray, seen: Ints, found: Ints) -> int:
    """Fill the start of each row of `found` with its trees' rank keys, and give the most trees that one has.

    `slots` is room for a hash table of trees, and `seen` for their keys. Keys are hashes, and serve as they are.
    """
    size = keys.shape[1]
    mask = len(slots) - 1
    most = 0
    for row in range(len(keys)):
        slots.fill(-1)
        own = keys[row]
        rank_key = found[row]
        count = 0
        for number in range(size):
            prefetch(slots, (own[min(number + _AHEAD, size - 1)] >> 32) & mask)
            slot = (own[number] >> 32) & mask
            while slots[slot] >= 0 and seen[slots[slot]] != own[number]:
                slot = (slot + 1) & mask
            if slots[slot] < 0:
                slots[slot] = count
                seen[count] = own[number]
                rank_key[count] = size - 1 - number
                count += 1
            rank_key[slots[slot]] += size
        most = max(most, count)
    return most


def sorted_rank_keys(keys: Tensor, top: int) -> Tensor:
    """`rank_keys` by tensor operations."""
    size = keys.shape[1]
    ordered, number = keys.sort(dim=1, stable=True)
    run_start = torch.searchsorted(ordered, ordered)
    count = torch.searchsorted(ordered, ordered, right=True) - run_start
    rank_key = (count + 1) * size - 1 - number
    is_repeat = run_start != torch.arange(size, device=keys.device)
    return rank_key.masked_fill_(is_repeat, 0).topk(min(top, size)).values


def rank_keys(keys: Tensor, top: int = MAX_SAMPLES) -> Tensor:
    """[B, at most `top`] the greatest rank keys among each sentence's `keys` [B, S], in falling order."""
    if not segments.is_on_host(keys):
        return sorted_rank_keys(keys, top)
    size = keys.shape[1]
    slots = np.empty(1 << (3 * size // 2).bit_length(), np.int32)
    found = np.zeros(keys.shape, np.int64)
    most = _hashed_rank_keys(keys.contiguous().numpy(), slots, np.empty(size, np.int64), found)
    found = found[:, :most]
    found.sort()
    return torch.from_numpy(found[:, ::-1][:, :top].copy())


def first_and_count(rank_key: Any, size: int) -> tuple[Any, Any]:
    """From a tensor or an array of rank keys among `size` samples."""
    return size - 1 - rank_key % size, rank_key // size


class Tally(NamedTuple):
    """The D distinct trees of a batch, by sentence and by falling rank key."""

    sentence: Tensor  # [D]
    first: Tensor  # [D] the number of its first sample
    count: Tensor  # type: ignore[assignment]  # [D]

    @staticmethod
    def of(keys: Tensor, parsed: Tensor) -> Tally:
        """From `keys` [B, S], of the sentences that are `parsed` [B]."""
        table = rank_keys(keys)
        sentence, rank = ((table > 0) & parsed[:, None]).nonzero().T.contiguous()
        return Tally(sentence, *first_and_count(table[sentence, rank], keys.shape[1]))

    def sorted(self) -> tuple[Tally, Tensor]:
        """In the order that a tally keeps, and where each row was before."""
        order, _ = group(self.sentence, self.first - self.count * MAX_SAMPLES)
        return Tally(*(take(column, order) for column in self)), order

    @property
    def leader(self) -> Tensor:
        """[D] the index of the most frequent tree of the same sentence."""
        return torch.searchsorted(self.sentence, self.sentence)

    @property
    def rank(self) -> Tensor:
        """[D] each tree's place among those of its sentence, from 0."""
        return torch.arange(len(self.sentence), device=self.sentence.device) - self.leader
