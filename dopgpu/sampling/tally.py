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
    """Fill the start of each row of `found`, and give the most that one has. Keys are hashes, and serve as they are."""
    size = keys.shape[1]
    mask = len(slots) - 1
    most = 0
    for row in range(len(keys)):
        slots.fill(-1)
        own = keys[row]
        rank_key = found[row]
        count = 0
        for number in range(size):
            prefetch(slots, own[min(number + _AHEAD, size - 1)] >> 32 & mask)
            slot = own[number] >> 32 & mask
            while slots[slot] >= 0 and seen[slots[slot]] != own[number]:
                slot = slot + 1 & mask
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
    (ordered, number) = keys.sort(dim=1, stable=True)
    first = torch.searchsorted(ordered, ordered)
    rank_key = (torch.searchsorted(ordered, ordered, right=True) - first + 1) * size - 1 - number
    return rank_key.masked_fill_(first != torch.arange(size, device=keys.device), 0).topk(min(top, size)).values


def rank_keys(keys: Tensor, top: int = MAX_SAMPLES) -> Tensor:
    """[B, at most `top`] the greatest rank keys among each sentence's `keys` [B, S], in falling order."""
    if not segments.is_on_host(keys):
        return sorted_rank_keys(keys, top)
    return torch.from_numpy(rank_keys_on_host(keys.contiguous().numpy(), top).copy())


def rank_keys_on_host(keys: Ints, top: int) -> Ints:
    size = keys.shape[1]
    found = np.zeros(keys.shape, np.int64)
    room = np.empty(1 << (3 * size // 2).bit_length(), np.int32), np.empty(size, np.int64)
    found = found[:, : _hashed_rank_keys(keys, *room, found)]
    found.sort()
    return found[:, : -top - 1 : -1]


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
