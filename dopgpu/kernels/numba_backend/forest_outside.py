"""The backbone's posteriors, passed down from the root for as long as they are above a threshold.

An anchored rule's posterior is `outside[parent] * weight * inside[left] * inside[right]`. Both children get it.
The inside values are those of `forest_inside.Table`, and the posteriors lie by span and then by symbol.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels.numba_backend.forest_inside import LANES, PLACES, Singles, Table, factor_column
from dopgpu.kernels.numba_backend.relevance import Leaves, Pcfg
from dopgpu.kernels.numba_backend.rule_codes import code_of, with_room
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import routine, subroutine

# Where the two parts are in the table and in `by_symbol`, their scale over the span's, and the mass they have got.
_SPLIT = np.dtype(
    [(name, "u4") for name in ("left", "right", "left_mass", "right_mass")] + [("factor", "f8"), ("mass", "f8")]
)


class Posteriors(NamedTuple):
    """The posterior mass that has come down from binary rules, by `_span`."""

    by_symbol: Singles  # [spans * L]
    by_span: Floats  # [spans]
    outside: Floats  # [L] outside values in the span at hand
    arrived: Floats  # [L] those before unary chains, times `own`
    own: Floats  # [L] the span's factors, which are 1 without span scores
    likely: Ints  # [L] the symbols that pass something on there
    splits: NDArray  # [n] of _SPLIT, for the span at hand


@routine
def new_posteriors(symbols: int, n: int) -> Posteriors:
    by_symbol = np.empty(_span(n, n) * symbols, np.float32)
    by_span = np.empty(_span(n, n))
    outside = np.empty(symbols)
    arrived = np.empty(symbols)
    likely = np.empty(symbols, np.int64)
    return Posteriors(by_symbol, by_span, outside, arrived, np.ones(symbols), likely, np.empty(n, _SPLIT))


@subroutine
def _span(start: int, end: int) -> int:
    """Its number in the order of end and start. `_span(n, n)` is how many there are."""
    return (end * (end - 1) >> 1) + start


@subroutine
def _outside_values(pcfg: Pcfg, table: Table, posteriors: Posteriors, start: int, end: int, factors: Singles) -> None:
    """Fill `posteriors.outside` for a span: the mass that has come down over the inside value, then unary chains."""
    place = table.row[end - start] + start
    mass = posteriors.by_symbol[_span(start, end) * pcfg.symbols :]
    for symbol in range(pcfg.symbols):
        outside = (
            np.float64(mass[symbol]) / table.values[symbol * table.row[PLACES] + place] if mass[symbol] > 0 else 0.0
        )
        posteriors.outside[symbol] = posteriors.arrived[symbol] = outside
    if factors.size:
        for symbol in range(pcfg.symbols):
            column = factor_column(pcfg, symbol, factors.shape[2])
            posteriors.own[symbol] = factors[start, end, column] if column >= 0 else 1.0
            posteriors.arrived[symbol] *= posteriors.own[symbol]
    for chain in pcfg.chains:
        if end - start > 1 and not chain.wide:
            break
        posteriors.outside[np.uint32(chain.bottom)] += posteriors.arrived[np.uint32(chain.top)] * chain.weight


@subroutine
def _pass_down(
    pcfg: Pcfg,
    table: Table,
    posteriors: Posteriors,
    leaves: Leaves,
    start: int,
    end: int,
    threshold: float,
    codes: Ints,
) -> int:
    """Pass one span's posteriors on to its parts, and write its rules to `codes` in falling order; their number."""
    symbols = pcfg.symbols
    places = table.row[PLACES]
    row = table.row
    values = table.values
    width = end - start
    place = row[width] + start
    starts_here = table.starts_here[start // LANES]
    lane = start % LANES
    size = 0
    for split in range(1, width):
        parts = posteriors.splits[split]
        parts.left = row[split] + start
        parts.right = row[width - split] + start + split
        parts.mass = 0.0
        parts.left_mass = _span(start, start + split) * symbols
        parts.right_mass = _span(start + split, end) * symbols
        parts.factor = math.exp(table.log_scale[parts.left] + table.log_scale[parts.right] - table.log_scale[place])
    # Symbols and codes are listed without a branch: each is written, and counted only if it passes the threshold.
    likely = 0
    for symbol in range(symbols):
        posteriors.likely[np.uint64(likely)] = symbol
        likely += posteriors.outside[symbol] * values[np.uint64(symbol * places + place)] > threshold
    for number in range(likely - 1, -1, -1):
        symbol = posteriors.likely[number]
        outside = posteriors.outside[symbol] * posteriors.own[symbol]
        for index in range(pcfg.symbol_rules[symbol + 1] - 1, pcfg.symbol_rules[symbol] - 1, -1):
            rule = pcfg.rules[np.uint64(index)]
            if rule.right < 0:
                mass = 0.0
                if rule.left >= 0:
                    mass = outside * rule.weight * values[rule.left * places + place]
                elif width == 1:
                    for leaf in range(len(leaves.rule)):
                        if leaves.rule[leaf] == rule.number and leaves.position[leaf] == start:
                            mass = outside * leaves.weight[leaf] * math.exp(-table.log_scale[place])
                codes[size] = code_of(rule.number, start, end, end)
                size += mass > threshold
            elif (starts_here[np.uint64(rule.left)] >> lane) & 1:  # the left child can start here
                left = np.uint64(rule.left)
                right = np.uint64(rule.right)
                weight = outside * rule.weight
                lefts = left * np.uint64(places)
                rights = right * np.uint64(places)
                code = code_of(rule.number, start, 0, end)
                # The widths of the left part. A child that is never wide leaves one.
                widest = width - 1 if rule.wide_left else min(1, width - 1)
                narrowest = 1 if rule.wide_last else max(1, width - 1)
                for split in range(widest, narrowest - 1, -1):
                    parts = posteriors.splits[np.uint64(split)]
                    product = np.float64(values[lefts + parts.left]) * values[rights + parts.right]
                    mass = weight * product * parts.factor
                    posteriors.by_symbol[parts.left_mass + left] += np.float32(mass)
                    posteriors.by_symbol[parts.right_mass + right] += np.float32(mass)
                    parts.mass += mass
                    codes[np.uint64(size)] = code | code_of(0, 0, start + split, 0)
                    size += mass > threshold
    for split in range(1, width):
        posteriors.by_span[_span(start, start + split)] += posteriors.splits[split].mass
        posteriors.by_span[_span(start + split, end)] += posteriors.splits[split].mass
    return size


@routine
def probable_rules(
    pcfg: Pcfg,
    table: Table,
    posteriors: Posteriors,
    leaves: Leaves,
    n: int,
    factors: Singles,
    threshold: float,
    codes: Ints,
    size: int,
    limit: int,
) -> tuple[Ints, int, bool]:
    """`codes` and `size` with the sentence's rules added, or enough to pass `limit`; and whether it has a parse."""
    parsable = table.values[pcfg.root * table.row[PLACES] + table.row[n]] > 0
    most_repeats = 1.001  # how often a unary chain is expected to pass one symbol, at most
    for chain in pcfg.chains:
        most_repeats = max(most_repeats, 1.001 + chain.weight * (chain.top == chain.bottom))
    posteriors.by_symbol[: _span(n, n) * pcfg.symbols] = 0
    posteriors.by_span[:] = 0
    posteriors.by_symbol[_span(0, n) * pcfg.symbols + pcfg.root] = parsable
    posteriors.by_span[_span(0, n)] = parsable
    for width in range(n, 0, -1):
        for start in range(n - width, -1, -1):
            if posteriors.by_span[_span(start, start + width)] * most_repeats > threshold and size <= limit:
                codes = with_room(codes, size, len(pcfg.rules) * width + 1)
                _outside_values(pcfg, table, posteriors, start, start + width, factors)
                size += _pass_down(pcfg, table, posteriors, leaves, start, start + width, threshold, codes[size:])
    return codes, size, parsable
