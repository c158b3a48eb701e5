"""The factored grammar: every model that dopgpu runs, as dense vectors over states.

For a state j with children c, over a span (Goodman 2001, equation 1.1, factored):

    v_c = alpha_c * E[symbol of c, variant of c] + beta_c * u_c     substitute here, or stay in the fragment
    u_j = sum over splits of v_left * v_right                       unary: v_left; lexical: the word's match
    E[A, x] = sum over states j of symbol A and variant x of gamma_j * u_j

A *variant* is a latent subdivision of a symbol that trees do not show. Most grammars have one for each symbol.
Shapes: L symbols, R rules, N states.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from dopgpu.grammar.lexicon import Lexicon
from dopgpu.grammar.training_trees import TrainingTrees
from dopgpu.runtime.caching import LeanPickle, cached_property, ordinary_tensors
from dopgpu.trees.binarize import label_of

T = TypeVar("T")

WEIGHTS = ("log_alpha", "log_beta", "log_gamma")


def structural(build: Callable[[Grammar], T]) -> Callable[[Grammar], T]:
    """Marks a table that reads neither the weights nor `rule_complete`, and so outlives a step of training."""
    return functools.wraps(build)(lambda grammar: grammar.shared(build))


@dataclass(frozen=True, eq=False)
class Grammar(LeanPickle):
    """Rules are sorted by parent, unary ones last; the states of a rule are one block, sorted by variant.

    A grammar never changes, so whatever is derived from it can be kept. `Weights` makes a new one when it must.
    """

    symbols: tuple[str, ...]
    start: int  # parses start from variant 0 of this symbol
    lexicon: Lexicon
    interior_variants: bool  # whether variants above 0 lie inside fragments, so that no fragment starts at them
    rule_complete: bool  # whether every tree made of the rules has a derivation
    longest_chain: int  # unary rules in a row that count as distinct parses where cycles make them infinite

    variants: Tensor  # [L] how many each symbol has
    rule_parent: Tensor  # [R]
    rule_children: Tensor  # [2, R] symbols, or -1: the right of a unary rule, both of a lexical one
    rule_count: Tensor  # [R] how often each rule is used, which defines the backbone PCFG that prunes
    block_start: Tensor  # [R + 1] each rule's first state

    child: Tensor  # [2, N] the state in which a fragment goes on, or -1
    child_variant: Tensor  # [2, N] the variant that may be substituted
    variant: Tensor  # [N]
    word: Tensor  # [N] the word of a lexical state in the lexicon, or -1
    log_alpha: Tensor  # [2, N]
    log_beta: Tensor  # [2, N]
    log_gamma: Tensor  # [N]

    training: TrainingTrees | None = None  # None for a given grammar, and in a model file of format 1

    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def tensors(self) -> dict[str, Tensor]:
        values = {spec.name: getattr(self, spec.name) for spec in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def replace(self, **changes: Any) -> Grammar:
        """If only weights change, the two grammars share their `structural` tables."""
        grammar = dataclasses.replace(self, **changes)
        if changes.keys() <= {*WEIGHTS, "rule_complete"}:
            vars(grammar)["_shared"] = self._shared
        return grammar

    def to(self, device: torch.device, dtype: torch.dtype) -> Grammar:
        def moved(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point():
                return tensor.to(device)
            # One of the two devices may lack float64, so a tensor crosses in the narrower type.
            return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)

        return self.replace(**{name: moved(tensor) for name, tensor in self.tensors().items()})

    def derived(self, build: Callable[[Grammar], T]) -> T:
        """`build(self)`, computed once."""
        return self._kept(self._derived, build)

    def shared(self, build: Callable[[Grammar], T]) -> T:
        """`build(self)`, computed once for all the grammars that differ from this one only in their weights."""
        return self._kept(self._shared, build)

    def _kept(self, tables: dict[Any, Any], build: Callable[[Grammar], T]) -> T:
        if build not in tables:
            with ordinary_tensors(), torch.no_grad():
                tables[build] = build(self)
        return tables[build]

    @cached_property
    def _shared(self) -> dict[Any, Any]:
        return {}

    @cached_property
    def device(self) -> torch.device:
        return self.log_gamma.device

    @cached_property
    def dtype(self) -> torch.dtype:
        return self.log_gamma.dtype

    @cached_property
    def state_count(self) -> int:
        return len(self.log_gamma)

    @property
    def host(self) -> Grammar:
        """The grammar on the CPU in float64, for work that is done there."""
        return self if self.device.type == "cpu" and self.dtype == torch.float64 else self.derived(_on_host)

    @property
    def host_structure(self) -> Grammar:
        """`host`, for work that does not read the weights. It saves copying them, and may have NaN in their place."""
        return self if self.device.type == "cpu" and self.dtype == torch.float64 else self.shared(_structure_on_host)

    @cached_property
    @structural
    def symbol_labels(self) -> tuple[str, ...]:
        """Each symbol's label on output; empty for a hidden symbol."""
        return tuple(map(label_of, self.symbols))

    @cached_property
    @structural
    def labels(self) -> tuple[str, ...]:
        """The labels that trees show, sorted."""
        return tuple(sorted(set(self.symbol_labels) - {""}))

    @cached_property
    @structural
    def symbol_label(self) -> Tensor:
        """[L] each symbol's index in `labels`, or -1."""
        index = {label: number for number, label in enumerate(self.labels)}
        return torch.tensor([index.get(label, -1) for label in self.symbol_labels], device=self.device)

    @cached_property
    @structural
    def is_latent(self) -> bool:
        return bool((self.host_structure.variants > 1).any())

    @cached_property
    @structural
    def rule_arity(self) -> Tensor:
        """[R] 0 for a lexical rule, 1 for a unary one, 2 for a binary one."""
        return (self.rule_children >= 0).sum(0)

    @cached_property
    @structural
    def block_size(self) -> Tensor:
        """[R]"""
        return self.block_start.diff()

    @cached_property
    @structural
    def symbol_rules(self) -> Tensor:
        """[L + 1] each symbol's first rule."""
        return torch.searchsorted(self.rule_parent, torch.arange(len(self.symbols) + 1, device=self.device))

    @cached_property
    @structural
    def rules_of_symbol(self) -> Tensor:
        """[L] how many rules each symbol has."""
        return self.symbol_rules.diff()

    @cached_property
    @structural
    def rule_rank(self) -> Tensor:
        """[R] each rule's place among those of its parent."""
        return torch.arange(len(self.rule_parent), device=self.device) - self.symbol_rules[self.rule_parent]

    @cached_property
    @structural
    def state_rule(self) -> Tensor:
        """[N]"""
        return torch.repeat_interleave(self.block_size, output_size=self.state_count)

    @cached_property
    @structural
    def child_rank(self) -> Tensor:
        """[2, N] the `rule_rank` of each child's rule; 0 where there is no child, as beta is then 0."""
        return self.rule_rank[self.state_rule[self.child]] * (self.child >= 0)

    @cached_property
    @structural
    def child_offset(self) -> Tensor:
        """[2, N] each child's place in its block; 0 where there is no child."""
        return (self.child - self.block_start[self.state_rule[self.child]]) * (self.child >= 0)


def _structure_on_host(grammar: Grammar) -> Grammar:
    unknown = torch.tensor(torch.nan, dtype=torch.float64, device="cpu")
    tensors = grammar.tensors().items()
    return grammar.replace(
        **{name: unknown.expand(each.shape) if name in WEIGHTS else _copied_to_host(each) for name, each in tensors}
    )


def _on_host(grammar: Grammar) -> Grammar:
    weights = {name: _copied_to_host(getattr(grammar, name)) for name in WEIGHTS}
    return grammar.host_structure.replace(**weights, rule_complete=grammar.rule_complete)


def _copied_to_host(tensor: Tensor) -> Tensor:
    copied = tensor.detach().cpu()
    return copied.double() if copied.is_floating_point() else copied
