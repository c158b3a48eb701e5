"""The backbone PCFG and its chart, as the two kernels of the forest pass see them.

A program takes whole spans. A span's values are one contiguous row over the symbols, scaled so that the largest is 1.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.triton_backend.sparse import Sparse
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, across, own_rows, ratio


class Rules(NamedTuple):
    """R rules over Q pairs of children. Pairs that fit the same splits are neighbours, so a tile skips the others."""

    parent: Tensor  # [R]
    children: Tensor  # [R, 2]
    weight: Tensor  # [R]
    pair_children: Tensor  # [Q, 2]
    pair_phrasal: Tensor  # [Q, 2] whether each child can cover more than one word
    binary: Sparse  # from pairs to parents
    chains_up: Sparse  # from the bottom to the top of any number of unary rules, or none
    chains_down: Sparse


def rules_of(grammar: Grammar) -> Rules:
    """Call as `grammar.derived(rules_of)`."""
    plain, symbols = grammar.derived(backbone), len(grammar.symbols)
    phrasal = plain.is_phrasal[plain.pair_children].int()
    order = (2 * phrasal[0] + (phrasal[0] ^ phrasal[1])).argsort(stable=True)
    pair = order.argsort()[torch.repeat_interleave(plain.pair_rules.diff())]
    everything = torch.arange(symbols, device=grammar.device)
    top, bottom = (torch.cat([everything, end]) for end in plain.closure_symbols)
    chain_weight = torch.nn.functional.pad(plain.closure_weight, (symbols, 0), value=1)
    return Rules(
        grammar.rule_parent.int(),
        grammar.rule_children.T.int().contiguous(),
        plain.rule_weight,
        plain.pair_children.T[order].int().contiguous(),
        phrasal.T[order].contiguous(),
        Sparse.of(grammar.rule_parent[plain.binary_rule], pair, plain.rule_weight[plain.binary_rule], symbols),
        Sparse.of(top, bottom, chain_weight, symbols),
        Sparse.of(bottom, top, chain_weight, symbols),
    )


class Cells(NamedTuple):
    """The chart of B sentences of at most n words, and room to work in for each position at which spans start."""

    length: Tensor  # [B]
    first_cell: Tensor  # [B + 1]
    threshold: Tensor  # [B]; where it is 0, values are 1 for what is possible and scales are 1
    allowed: Tensor  # [B, n, n + 1]
    words: Tensor  # [B * n, L] the weights of the lexical rules
    inner: Tensor  # [cell_count, L] the inside values
    log_scale: Tensor  # [cell_count]
    factors: Tensor  # [B * n, n] by the left part's width, the scale of a split against that of the span
    pair_sums: Tensor  # [B * n, Q]
    before_chains: Tensor  # [B * n, L]
    after_chains: Tensor  # [B * n, L]


class Spans(NamedTuple):
    """A program's spans, each [SPANS, 1]."""

    live: tl.tensor  # whether the span is within its sentence
    sentence: tl.tensor
    start: tl.tensor
    position: tl.tensor  # sentence * n + start
    length: tl.tensor
    word_cell: tl.tensor  # the cell of the first word
    cell: tl.tensor
    threshold: tl.tensor


@triton.jit
def own_spans(cells: Cells, sentences: int, n: int, width: int, SPANS: tl.constexpr) -> Spans:
    index = own_rows(SPANS)
    sentence = index // (n - width + 1)
    start = index % (n - width + 1)
    length = tl.load(cells.length + sentence, sentence < sentences, 0)
    live = start + width <= length
    word_cell = tl.load(cells.first_cell + sentence, live, 0) + start
    threshold = tl.load(cells.threshold + sentence, live, 0.0)
    cell = word_cell + (width - 1) * length
    return Spans(live, sentence, start, sentence * n + start, length, word_cell, cell, threshold)


@triton.jit
def parts(spans: Spans, width: int, left_width: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The cells to the left and to the right of a split."""
    return spans.word_cell + (left_width - 1) * spans.length, spans.cell - left_width * (spans.length - 1)


@triton.jit
def split_scales(cells: Cells, spans: Spans, width: int, left_width: tl.tensor) -> tl.tensor:
    left, right = parts(spans, width, left_width)
    live = spans.live & (left_width < width)
    return tl.load(cells.log_scale + left, live, IMPOSSIBLE) + tl.load(cells.log_scale + right, live, IMPOSSIBLE)


@triton.jit
def store_factors(cells: Cells, spans: Spans, n: int, width: int, log_scale: tl.tensor, SPLITS: tl.constexpr) -> None:
    """Once for each span, so that the loops over rules take no exponentials."""
    for low in range(1, width, SPLITS):
        left_width = low + across(SPLITS)
        factor = ratio(split_scales(cells, spans, width, left_width), log_scale)
        tl.store(cells.factors + spans.position * n + left_width, factor, spans.live & (left_width < width))
    tl.debug_barrier()


@triton.jit
def truth_if_exact(spans: Spans, values: tl.tensor) -> tl.tensor:
    return tl.where((spans.threshold == 0) & (values > 0), 1.0, values)
