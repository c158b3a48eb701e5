"""For each site, the distribution of the state at which a fragment starts: first a strip, and then a state in it."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels.segments import offsets
from dopgpu.kernels.triton_backend.launch import kernel, launch, tile
from dopgpu.kernels.triton_backend.links import Graph
from dopgpu.kernels.triton_backend.strips import Strips, load_tile
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, own_rows, ratio

_PER_SITE = tl.constexpr(2.0**40)


class Tickets(NamedTuple):
    """Probabilities in fixed point, as in the torch back end's `Lottery`: their sums are the same in any order."""

    log_total: Tensor  # [site_count] the sum of the weights that a site's states have
    before_strip: Tensor  # [T + 1]
    before_state: Tensor  # [state_count] within its strip

    @staticmethod
    def of(graph: Graph, strips: Strips, log_total: Tensor) -> Tickets:
        count = len(strips.node)
        of_strip, before_state = torch.empty_like(strips.node), strips.node.new_empty(len(graph.states))
        rows = tile(8, count, 2048)
        arguments = (graph, strips, log_total, of_strip, before_state, count, rows)
        launch(issue_tickets, log_total.device, count, rows, *arguments)
        return Tickets(log_total, offsets(of_strip), before_state)


@kernel
def issue_tickets(
    graph: Graph,
    strips: Strips,
    log_total: tl.tensor,
    of_strip: tl.tensor,
    before_state: tl.tensor,
    end: int,
    ROWS: tl.constexpr,
) -> None:
    rows = load_tile(strips, own_rows(ROWS), end)
    value = tl.load(graph.states + rows.place, rows.live, IMPOSSIBLE)
    weighted = value + tl.load(graph.weights.log_gamma + rows.state, rows.live, 0.0)
    tickets = (ratio(weighted, tl.load(log_total + rows.site)) * _PER_SITE + 0.5).to(tl.int64)
    tl.store(before_state + rows.place, tl.cumsum(tickets, 1) - tickets, rows.live)
    tl.store(of_strip + rows.strip, tl.sum(tickets, 1, keep_dims=True), rows.present)


@triton.jit
def _holder(before: tl.tensor, first: tl.tensor, end: tl.tensor, ticket: tl.tensor) -> tl.tensor:
    """The last index from `first` to `end` with at most `ticket` tickets `before` it."""
    while tl.max(end - first) > 1:
        middle = (first + end) >> 1
        later = tl.load(before + middle, middle > first, 0) <= ticket
        first = tl.where(later, middle, first)
        end = tl.where(later, end, middle)
    return first


@triton.jit
def pick(
    strips: Strips, tickets: Tickets, site: tl.tensor, bits: tl.tensor, live: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Whether `site` has tickets, and the node, state and place that hold the one that 32 random `bits` select."""
    first = tl.load(strips.site_strips + site, live, 0)
    end = tl.load(strips.site_strips + site + 1, live, 0)
    low = tl.load(tickets.before_strip + first)
    count = tl.load(tickets.before_strip + end) - low
    ticket = low + ((count >> 10) * bits >> 22)
    strip = _holder(tickets.before_strip, first, end, ticket)
    found = count > 0
    first = tl.load(strips.place + strip, found, 0)
    ticket -= tl.load(tickets.before_strip + strip)
    place = _holder(tickets.before_state, first, first + tl.load(strips.size + strip, found, 0), ticket)
    return found, tl.load(strips.node + strip, found, 0), tl.load(strips.state + strip, found, 0) + place - first, place
