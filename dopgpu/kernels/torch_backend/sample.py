"""Ancestral sampling (Chappelier and Rajman 2001, section 2.4): all samples go down one level at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.kernels import randomness
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Trace
from dopgpu.kernels.segments import expand, log_ratio, log_sums, ranges, take
from dopgpu.kernels.torch_backend.layout import BINARY, Link, links

_UNIT = 2.0**40  # a probability of 1 in fixed point


class Categoricals(NamedTuple):
    """S distributions over X sorted outcomes. Sums in fixed point are exact, and so the same in any batch."""

    cumulative: Tensor  # [X + 1]
    first: Tensor  # [S + 1]
    log_probability: Tensor  # [X]

    @staticmethod
    def of(log_weight: Tensor, segment: Tensor, size: int, log_totals: Tensor | None = None) -> Categoricals:
        log_totals = log_sums(log_weight, segment, size) if log_totals is None else log_totals
        log_probability = log_ratio(log_weight, take(log_totals, segment))
        first = torch.searchsorted(segment, torch.arange(size + 1, device=segment.device))
        cumulative = segment.new_zeros(len(segment) + 1)
        cumulative[1:] = log_probability.exp().mul_(_UNIT).round_()
        return Categoricals(cumulative.cumsum_(0), first, log_probability)

    def pick(self, segment: Tensor, draw: Tensor) -> Tensor:
        """The outcome of each `segment` that the low 32 bits of `draw` select."""
        low, high = (take(self.cumulative, take(self.first, index)) for index in (segment, segment + 1))
        # The total times the draw over 2**32, in two shifts so that the product fits in 63 bits.
        scaled_total = (high - low) >> 10
        target = low + ((scaled_total * (draw & randomness.LOW_BITS)) >> 22)
        return torch.searchsorted(self.cumulative, target, right=True) - 1


class Starts(NamedTuple):
    """For each site, the distribution of the state at which a fragment starts."""

    categoricals: Categoricals
    bundle: Tensor  # [state_count] of each outcome
    state: Tensor  # [state_count]

    @staticmethod
    def of(forest: Forest, states: Tensor, log_totals: Tensor | None) -> Starts:
        """`log_totals` [site_count] are the sums of gamma times `states`, if they are known."""
        grammar = forest.grammar
        sizes = forest.bundle_states.diff()
        bundle = torch.repeat_interleave(sizes, output_size=forest.state_count)
        state = ranges(take(grammar.block_start, forest.bundle_rule), sizes, bundle)
        site = take(take(forest.item_sites, forest.bundle_item), bundle)
        log_weight = take(grammar.log_gamma, state).add_(states)
        if grammar.is_latent:
            site, order = (site + take(grammar.variant, state)).sort(stable=True)
            bundle = take(bundle, order)
            state = take(state, order)
            log_weight = take(log_weight, order)
        return Starts(Categoricals.of(log_weight, site, forest.site_count, log_totals), bundle, state)


class Visits(NamedTuple):
    """V samples, each at a node."""

    sample: Tensor
    salt: Tensor
    edge: Tensor
    state: Tensor
    substituted: Tensor
    log_choice: Tensor


class Arrivals(NamedTuple):
    """V samples, each at an item, having chosen to substitute there or to stay in the fragment."""

    sample: Tensor
    salt: Tensor
    draw: Tensor
    site: Tensor
    substituted: Tensor
    bundle: Tensor  # where it stays
    state: Tensor
    log_choice: Tensor

    def only(self, index: Tensor) -> Arrivals:
        return Arrivals(*(take(column, index) for column in self))


class Descent(NamedTuple):
    forest: Forest
    states: Tensor
    sites: Tensor
    starts: Starts
    streams: Tensor  # [W]

    def enter(self, item: Tensor, site: Tensor) -> Arrivals:
        """Every sample at its own `item` [W], about to substitute at `site` [W]."""
        sample = torch.arange(len(item), device=item.device)
        one = torch.ones_like(item)
        draw = self._draw(sample, item, one)
        zero = torch.zeros_like(item)
        certain = self.states.new_zeros(len(item))
        return Arrivals(
            sample, salt=one, draw=draw, site=site, substituted=one.bool(), bundle=zero, state=zero, log_choice=certain
        )

    def _draw(self, sample: Tensor, item: Tensor, salt: Tensor) -> Tensor:
        return randomness.mix(take(self.streams, sample) + take(self.forest.item_key, item) * salt)

    def visit(self, arrivals: Arrivals) -> Visits:
        """Choose a state where a sample substitutes, and then a split."""
        forest = self.forest
        starts = self.starts
        substituting = arrivals.substituted.nonzero()[:, 0]
        outcome = starts.categoricals.pick(take(arrivals.site, substituting), take(arrivals.draw, substituting))
        bundle = arrivals.bundle.scatter(0, substituting, take(starts.bundle, outcome))
        state = arrivals.state.scatter(0, substituting, take(starts.state, outcome))
        log_choice = arrivals.log_choice.index_add(0, substituting, take(starts.categoricals.log_probability, outcome))

        edge = take(forest.bundle_edges, bundle)
        splits = take(forest.bundle_edges, bundle + 1) - edge
        ambiguous = (splits > 1).nonzero()[:, 0]
        owner, rank = expand(take(splits, ambiguous))
        option = take(take(edge, ambiguous), owner) + rank
        left, right = links(forest, option, take(take(state, ambiguous), owner), BINARY)
        log_weight = left.value(self.states, self.sites) + right.value(self.states, self.sites)
        if forest.edge_log_weight is not None:
            log_weight += take(forest.edge_log_weight, option)
        categoricals = Categoricals.of(log_weight, owner, len(ambiguous))
        each = torch.arange(len(ambiguous), device=ambiguous.device)
        outcome = categoricals.pick(each, randomness.mix(take(arrivals.draw, ambiguous)))
        edge.scatter_(0, ambiguous, take(option, outcome))
        log_choice.index_add_(0, ambiguous, take(categoricals.log_probability, outcome))
        return Visits(arrivals.sample, arrivals.salt, edge, state, arrivals.substituted, log_choice)

    def arrive(self, visits: Visits, entered: Tensor | None = None) -> Arrivals:
        """Go on to the children, or to those `entered` [2, E], and at each choose to substitute or to stay."""
        forest = self.forest
        children = torch.stack([take(side, visits.edge) for side in forest.edge_children])
        going = children >= 0 if entered is None else torch.stack([take(side, visits.edge) for side in entered])
        side, parent = going.nonzero().T
        item = children[side, parent]
        sample = take(visits.sample, parent)
        salt = take(torch.where(children[1] < 0, visits.salt * randomness.SALT_STEP, 1), parent)
        index = take(visits.state, parent) + side * forest.grammar.state_count
        link = Link.of(forest, item, index)
        substitute, stay = link.options(self.states, self.sites)
        total = torch.logaddexp(substitute, stay)
        draw = self._draw(sample, item, salt)
        substituted = randomness.high_uniform(draw, total.dtype) < (substitute - total).exp()
        log_choice = torch.where(substituted, substitute, stay) - total
        child = take(forest.grammar.child.view(-1), index)
        bundle = take(forest.bundle_table, link.entry)
        return Arrivals(sample, salt, draw, link.site, substituted, bundle, child, log_choice)

    def levels(self, items: Tensor, entered: Tensor | None = None) -> Iterator[Visits]:
        arrivals = self.enter(items, take(self.forest.item_sites, items))
        while True:
            visits = self.visit(arrivals)
            yield visits
            arrivals = self.arrive(visits, entered)
            if not len(arrivals.sample):
                return

    def keys(self, items: Tensor) -> Tensor:
        """No sample enters an item that is only a word under its tag: its choices there change no key."""
        forest = self.forest
        children = self.forest.edge_children
        first_edge = take(forest.bundle_edges, forest.item_bundles)
        keys = torch.zeros_like(items)
        edge = first_edge[:-1].clamp(max=len(forest.edge_bundle) - 1)
        is_leaf = (first_edge.diff() == 1) & (take(children[0], edge) < 0)
        skipped = is_leaf[children] & (children[1] >= 0)
        skipped_keys = (take(forest.edge_key, edge)[children] * skipped).sum(0)
        for visits in self.levels(items, (children >= 0) & ~skipped):
            node_keys = take(forest.edge_key, visits.edge) * visits.salt
            keys.index_add_(0, visits.sample, node_keys + take(skipped_keys, visits.edge))
        return keys

    def trace(self, items: Tensor) -> Trace:
        sample, _, edge, *others = map(torch.cat, zip(*self.levels(items), strict=True))
        start = take(self.forest.items.start, take(self.forest.edge_item, edge))
        order = ((sample << randomness.POSITION_BITS) + start).argsort(stable=True)  # a parent's level comes first
        return Trace(*(take(column, order) for column in (sample, edge, *others)))
