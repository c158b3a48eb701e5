"""The packed forest over which the states' values are computed.

An *item* is a symbol over a span. An *edge* (a hyperedge) is one way to build an item: a rule, with the items that are
its children. A *bundle* is all the edges of one item that have the same rule, and so differ only in their children.
A bundle owns one value for each state of its rule's block, and an item one value for each variant of its symbol,
called a *site*. Pruned charts, slices, constraints and sets of given trees are all forests.

The word *node* is kept for the nodes of trees.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopgpu.errors import OverBudget
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import randomness, segments
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest_layout import layout_on_device, layout_on_host
from dopgpu.kernels.segments import offsets, take
from dopgpu.runtime.caching import LeanPickle, cached_property

# What a forest and its charts take at their peak, with room for the outside pass or the sampler.
BYTES_PER_EDGE = 200
BYTES_PER_STATE = 24
_MAX_SITES = 2**22  # more would overflow the fixed-point sums that sites are sampled from
_MAX_STATES = 2**31


class AnchoredRules(NamedTuple):
    """E rules in place, sorted by sentence, width, start, rule and split. `split` is `end` unless a rule is binary."""

    sentence: Tensor
    start: Tensor
    split: Tensor
    end: Tensor
    rule: Tensor


class Items(NamedTuple):
    """I items, sorted by sentence, width and start. Several may have the same span and symbol."""

    sentence: Tensor
    start: Tensor
    end: Tensor
    symbol: Tensor


@dataclass(frozen=True, eq=False)
class Forest(LeanPickle):
    """I items, M bundles and E edges. Unary edges may form cycles; a unary or lexical bundle has exactly one edge."""

    grammar: Grammar
    batch: Batch
    items: Items
    roots: Tensor  # [roots] items; in a chart's forest, one for each sentence
    item_bundles: Tensor  # [I + 1] each item's first bundle; an item may have none
    item_sites: Tensor  # [I + 1]
    item_rules: Tensor  # [I + 1] where an item's row of `bundle_table` starts
    bundle_item: Tensor  # [M]
    bundle_rule: Tensor  # [M]
    bundle_edges: Tensor  # [M + 1]
    bundle_states: Tensor  # [M + 1]
    edge_bundle: Tensor  # [E]
    edge_children: Tensor  # [2, E] items, or -1
    edge_log_weight: Tensor | None  # [E] an extra weight; None is 0 throughout
    state_count: int
    site_count: int
    table_size: int
    memory: int  # the budget in bytes, which forests that are derived from this one keep

    @staticmethod
    def of_edges(
        grammar: Grammar,
        batch: Batch,
        items: Items,
        roots: Tensor,
        edge_item: Tensor,
        edge_rule: Tensor,
        edge_children: Tensor,
        memory: int,
        edge_log_weight: Tensor | None = None,
    ) -> Forest:
        """From edges [E] that are sorted by item and rule. Every forest is made here."""
        lay_out = layout_on_host if segments.is_on_host(edge_item) else layout_on_device
        layout = lay_out(grammar, items.symbol, edge_item, edge_rule)
        check_size(len(edge_item), layout.state_count, layout.site_count, memory)
        return Forest(
            grammar=grammar,
            batch=batch,
            items=items,
            roots=roots,
            edge_children=edge_children,
            edge_log_weight=edge_log_weight,
            memory=memory,
            **layout._asdict(),
        )

    @staticmethod
    def of_rules(grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
        """The chart's forest: one item for each symbol and span that `rules` mention, and one for each root."""
        # An item's *code* is `cell * symbols + symbol`, so that codes are in the order of items.
        symbols = len(grammar.symbols)
        cell = batch.cell(rules.sentence, rules.start, rules.end)
        parent = cell * symbols + take(grammar.rule_parent, rules.rule)
        length = take(batch.length, rules.sentence)
        left_width = rules.split - rules.start
        right_width = rules.end - rules.split
        left_symbol, right_symbol = (take(side, rules.rule) for side in grammar.rule_children)
        # A span that is a word narrower lies `length` cells earlier, and one that starts a word later lies one later.
        left = (cell - right_width * length) * symbols + left_symbol
        right = (cell - left_width * (length - 1)) * symbols + right_symbol
        nothing = batch.cell_count * symbols  # the code of a child that a rule lacks
        left = left.masked_fill_(left_symbol < 0, nothing)
        right = right.masked_fill_(right_symbol < 0, nothing)
        first_cell = offsets(batch.length**2)
        root = (first_cell[1:] - batch.length) * symbols + batch.start_symbol

        mentioned = torch.zeros(nothing + 1, dtype=torch.bool, device=grammar.device)
        for code in (parent, left, right, root):
            mentioned.index_fill_(0, code, True)
        item_code = mentioned[:-1].nonzero()[:, 0]
        number = torch.empty(nothing + 1, dtype=torch.int32, device=grammar.device)
        number[item_code] = torch.arange(len(item_code), dtype=torch.int32, device=grammar.device)
        number[-1:] = -1

        item_cell = item_code // symbols
        sentence = torch.searchsorted(first_cell, item_cell, right=True) - 1
        cell_in_sentence = item_cell - take(first_cell, sentence)
        item_length = take(batch.length, sentence)
        width = cell_in_sentence // item_length + 1
        start = cell_in_sentence % item_length
        items = Items(sentence, start, start + width, item_code % symbols)
        children = torch.stack([take(number, left), take(number, right)]).long()
        roots = take(number, root).long()
        edge_item = take(number, parent).long()
        return Forest.of_edges(grammar, batch, items, roots, edge_item, rules.rule, children, memory)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Released pickles call a bundle a node.
        vars(self).update({name.replace("node", "bundle"): value for name, value in state.items()})

    def replace(self, **changes: Any) -> Forest:
        return dataclasses.replace(self, **changes)

    def layered(self, origin: Tensor, roots: Tensor, edge_item: Tensor, edges: Tensor, children: Tensor) -> Forest:
        """A forest whose items are copies of those at `origin` [I'], and whose edges are copies of `edges` [E'].

        `roots`, `edge_item` [E'] and `children` [2, E'] count the new items.
        """
        items = Items(*(take(column, origin) for column in self.items))
        rules = take(self.edge_rule, edges)
        weights = None if self.edge_log_weight is None else take(self.edge_log_weight, edges)
        return Forest.of_edges(self.grammar, self.batch, items, roots, edge_item, rules, children, self.memory, weights)

    def item_sums(self, by_edge: Tensor) -> Tensor:
        """[I] the sums of `by_edge` [E] over each item's edges."""
        return by_edge.new_zeros(len(self.items.symbol)).index_add_(0, self.edge_item, by_edge)

    def shown_items(self, by_item: Tensor) -> tuple[Tensor, Tensor]:
        """The sentence, start, end and label [4, X] of the items [X] that trees show, whose `by_item` [I] is over 0."""
        label = take(self.grammar.symbol_label, self.items.symbol)
        shown = ((label >= 0) & (by_item > 0)).nonzero()[:, 0]
        return torch.stack([*self.items[:3], label])[:, shown], shown

    def keep(self, edges: Tensor) -> Forest:
        """The forest of the same items and only these `edges`, which are in order."""
        bundle = take(self.edge_bundle, edges)
        return Forest.of_edges(
            self.grammar,
            self.batch,
            self.items,
            self.roots,
            take(self.bundle_item, bundle),
            take(self.bundle_rule, bundle),
            self.edge_children[:, edges],
            self.memory,
            None if self.edge_log_weight is None else take(self.edge_log_weight, edges),
        )

    @cached_property
    def edge_item(self) -> Tensor:
        """[E]"""
        return take(self.bundle_item, self.edge_bundle)

    @cached_property
    def edge_rule(self) -> Tensor:
        """[E]"""
        return take(self.bundle_rule, self.edge_bundle)

    @cached_property
    def edge_key(self) -> Tensor:
        """[E] what each edge adds to the key of a tree."""
        start = take(self.items.start, self.edge_item)
        end = take(self.items.end, self.edge_item)
        left, right = self.edge_children
        split = torch.where(right >= 0, take(self.items.end, left.clamp(min=0)), end)
        return randomness.edge_key(self.edge_rule, start, split, end)

    @cached_property
    def item_key(self) -> Tensor:
        """[I] the counter of the random numbers drawn at each item."""
        return randomness.span_key(self.items.start, self.items.end)

    @cached_property
    def bundle_leaf(self) -> Tensor:
        """[M] the leaf in `batch` of each lexical bundle; anything for the others."""
        sentence = take(self.items.sentence, self.bundle_item)
        position = take(self.items.start, self.bundle_item)
        return self.batch.find_leaves(sentence, position, self.bundle_rule)

    @cached_property
    def bundle_table(self) -> Tensor:
        """[table_size] at `item_rules[item] + rule_rank[rule]`, the item's bundle for that rule, or -1."""
        table = torch.full((self.table_size,), -1, device=self.grammar.device)
        place = take(self.item_rules, self.bundle_item) + take(self.grammar.rule_rank, self.bundle_rule)
        return table.scatter_(0, place, torch.arange(len(place), device=place.device))

    @cached_property
    def block_table(self) -> Tensor:
        """Like `bundle_table`, but where the bundle's states start, or further below 0 than any block is long."""
        return torch.nn.functional.pad(self.bundle_states[:-1], (0, 1), value=-_MAX_STATES)[self.bundle_table]

    @cached_property
    def sentence_items(self) -> Tensor:
        """[B + 1] each sentence's first item."""
        return torch.searchsorted(self.items.sentence, torch.arange(len(self.batch) + 1, device=self.grammar.device))

    def edges_of_sentence(self, sentence: int) -> range:
        items = self.sentence_items[sentence : sentence + 2]
        return range(*self.bundle_edges[self.item_bundles[items]].tolist())


def check_size(edges: int, states: int, sites: int, memory: int) -> None:
    if edges * BYTES_PER_EDGE + states * BYTES_PER_STATE > memory or states >= _MAX_STATES or sites >= _MAX_SITES:
        raise over_budget(memory)


def over_budget(memory: int) -> OverBudget:
    return OverBudget(
        f"the forest does not fit in the memory budget of {memory / 2**20:,.0f} MiB; "
        "raise it, prune more, pass fewer sentences at once, or sample slices from posterior(lazy=True)"
    )
