"""The backbone PCFG and its chart, as the two kernels of the forest pass read them.

Symbols are numbered anew: first the W that only ever cover one word, and then the left children of wider rules, so that
a warp that gathers children touches little memory.

The chart is float32, as it only decides what is pruned. Each span has a *row*, in the order of sentence, end and start:

    [8] padding, and last the span's scale      [L] inside values      [L] and [L] posteriors

A true inside value is the stored one times 2**scale, and the largest stored one is from 1 to 2. The posteriors are
those that have come down to the span as a left child and as a right child. They are apart so that no two programs of a
launch add to one address.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar, structural

HEADER = tl.constexpr(8)  # floats, so that every part of a row starts a sector of memory
SCALE = tl.constexpr(-1)  # its place, from the span's inside values
EMPTY = tl.constexpr(-1e30)  # the scale of a span without any value; finite, so that differences are never NaN
PAIR_TILE = tl.constexpr(1024)
SYMBOL_TILE = tl.constexpr(128)

LEAST_WEIGHT = 1e-18  # so that a rule and a chain above it stay within float32

# The sparse matrices in `Tables.entries`, by their places in `Tables.bounds`.
WORD_CHAINS = tl.constexpr(0)  # from the bottom to the top of chains of unary rules, where the bottom is one word
CHAINS = tl.constexpr(1)  # the other chains
PAIR_RULES = tl.constexpr(2)  # from pairs of phrasal children to their parents
WORD_RULES = tl.constexpr(3)  # 2 * W more: for a word's symbol on the left, and on the right, from sibling to parent

# The rows of `Tables.entries`. A weight is the bits of a float32.
SOURCE = tl.constexpr(0)
TARGET = tl.constexpr(1)
WEIGHT = tl.constexpr(2)

# The rows of `Tables.rules`, where WEIGHT is as above. A child that a rule lacks is -1.
LEFT = tl.constexpr(0)
RIGHT = tl.constexpr(1)
NUMBER = tl.constexpr(3)  # in the grammar

# Each parent's rules come in this order of kinds.
ANY_SPLIT = tl.constexpr(0)  # two phrasal children
ONE_SPLIT = tl.constexpr(1)  # two children, of which at least one is a word
NO_SPLIT = tl.constexpr(2)  # unary or lexical
KINDS = tl.constexpr(3)


class Tables(NamedTuple):
    """L symbols, padded to a multiple of 8; R rules; Q pairs, padded to whole tiles; X entries of sparse matrices."""

    symbols: int
    word_symbols: int
    most_repeats: float  # how often a chain of unary rules is expected to pass one symbol, at most
    number: Tensor  # [the grammar's symbols] the new number of each
    leaf_weight: Tensor  # [R] what one occurrence of a word is worth under a lexical rule
    pairs: Tensor  # [2, Q] the left and the right child, by their places from a row's scale
    entries: Tensor  # [3, X] by matrix and source
    bounds: Tensor  # [3 + 2 * W + 1] each matrix's first entry
    rules: Tensor  # [4, R] by parent and kind
    rule_bounds: Tensor  # [L * KINDS + 1] the first rule of each parent and kind
    labels: Tensor  # [L] as `Grammar.symbol_label`


def _bits(weight: NDArray[np.float64]) -> NDArray[np.int32]:
    return weight.clip(min=LEAST_WEIGHT).astype(np.float32).view(np.int32)


@structural
def tables_of(grammar: Grammar) -> Tables:
    """Call as `grammar.derived(tables_of)`."""
    host = grammar.host_structure
    plain = host.derived(backbone)
    phrasal = plain.is_phrasal.numpy()
    weight = plain.rule_weight.numpy()
    children = host.rule_children.numpy()
    size = len(phrasal)
    words = int((~phrasal).sum())
    uses_on_left = np.bincount(children[0, children[1] >= 0], minlength=size)
    number = np.lexsort((-uses_on_left, phrasal)).argsort()
    parent = number[host.rule_parent.numpy()]
    left, right = np.append(number, -1)[children]
    top, bottom = number[plain.closure_symbols.numpy()]
    chain_weight = plain.closure_weight.numpy()

    binary = right >= 0
    wide = binary & (left >= words) & (right >= words)
    pairs, pair = np.unique(right[wide] * size + left[wide], return_inverse=True)
    matrix = np.where(wide, PAIR_RULES.value, WORD_RULES.value + np.where(left < words, left, words + right))
    source = np.where(left < words, right, left)
    source[wide] = pair
    matrix = np.append(np.where(bottom < words, WORD_CHAINS.value, CHAINS.value), matrix[binary])
    entries = np.hstack([[bottom, top, _bits(chain_weight)], np.stack([source, parent, _bits(weight)])[:, binary]])
    order = np.lexsort((entries[SOURCE.value], matrix))

    symbols = size + -size % HEADER.value
    kind = np.select([wide, binary], [ANY_SPLIT.value, ONE_SPLIT.value], NO_SPLIT.value)
    group = parent * KINDS.value + kind
    by_group = np.lexsort((right, group))
    arrays = (
        np.pad([pairs % size, pairs // size], ((0, 0), (0, -len(pairs) % PAIR_TILE.value))) - SCALE.value,
        entries[:, order],
        np.searchsorted(matrix[order], np.arange(WORD_RULES.value + 2 * words + 1)),
        np.stack([left, right, _bits(weight), np.arange(len(left))])[:, by_group],
        np.searchsorted(group[by_group], np.arange(symbols * KINDS.value + 1)),
        np.pad(host.symbol_label.numpy()[number.argsort()], (0, symbols - size), constant_values=-1),
    )
    return Tables(
        symbols,
        words,
        1.001 + float(chain_weight[top == bottom].max(initial=0)),
        torch.from_numpy(number).to(grammar.device),
        (1 / plain.symbol_count[host.rule_parent]).to(grammar.dtype).to(grammar.device),
        *(torch.tensor(np.ascontiguousarray(array, np.int32), device=grammar.device) for array in arrays),
    )


def row_size(symbols: int) -> int:
    return HEADER.value + 3 * symbols


@triton.jit
def row_stride(symbols: tl.tensor) -> tl.tensor:
    """`row_size` within a kernel."""
    return (3 * symbols + HEADER).to(tl.int64)


@triton.jit
def row_of(rows: tl.tensor, symbols: tl.tensor, start: tl.tensor, end: tl.tensor) -> tl.tensor:
    """A span's inside values, given those of its sentence's first word."""
    return rows + ((end * (end - 1) >> 1) + start) * row_stride(symbols)


@triton.jit
def split_factor(left: tl.tensor, right: tl.tensor, scale: tl.tensor) -> tl.tensor:
    """What brings a product of values from these two rows to `scale`."""
    return tl.exp2(tl.load(left + SCALE) + tl.load(right + SCALE) - scale)


@triton.jit
def span_factor(
    factors: tl.tensor, factor_count: tl.tensor, labels: tl.tensor, symbol: tl.tensor, live: tl.tensor
) -> tl.tensor:
    """A symbol's factor among one span's `factors`, which are by label or one for all; 1 if it is hidden."""
    label = tl.load(labels + symbol, live, -1)
    return tl.load(factors + tl.minimum(label, factor_count - 1), label >= 0, 1.0)


@triton.jit
def weigh(
    values: tl.tensor, symbols: tl.tensor, factors: tl.tensor, factor_count: tl.tensor, labels: tl.tensor
) -> None:
    """Multiply each symbol's value by its `span_factor`, in place, if the span has any."""
    if factor_count > 0:
        for low in range(0, symbols, SYMBOL_TILE):
            symbol = low + tl.arange(0, SYMBOL_TILE)
            value = tl.load(values + symbol, symbol < symbols, 0.0, volatile=True)
            weighted = value * span_factor(factors, factor_count, labels, symbol, value > 0)
            tl.debug_barrier()
            tl.store(values + symbol, weighted, value > 0)
        tl.debug_barrier()


@triton.jit
def add_product(
    target: tl.tensor,
    source: tl.tensor,
    factor: tl.tensor,
    targets: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    first: tl.tensor,
    end: tl.tensor,
    TILE: tl.constexpr,
    VOLATILE: tl.constexpr,
) -> None:
    """`target += factor * matrix @ source` for the entries from `first` to `end`. Most of `source` is 0."""
    lane = tl.arange(0, TILE)
    for offset in range(0, end - first, TILE):  # Triton 3.2 and 3.3 crash if the start comes from a branch or a loop
        low = first + offset
        live = lane < end - low
        value = factor * tl.load(source + tl.load(sources + low + lane, live, 0), live, 0.0, volatile=VOLATILE)
        live = value > 0
        weight = tl.load(weights + low + lane, live, 0).to(tl.float32, bitcast=True)
        tl.atomic_add(target + tl.load(targets + low + lane, live, 0), value * weight, live, sem="relaxed")
