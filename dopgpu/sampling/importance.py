"""Rescored sampling (Chappelier and Rajman 2001, table 2): draw from a simple proposal, and weigh by p / q.

An item's decompositions are those of the reduction: a state, a split, and for each child to substitute or to stay.
`naive` takes each possible one with equal chance, and `hoogweg` by its own weight, heedless of what lies below.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dopgpu.grammar.grammar import WEIGHTS, Grammar
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Trace
from dopgpu.kernels.segments import take
from dopgpu.kernels.torch_backend.layout import log_match
from dopgpu.sampling.ancestral import Ancestral, every_sample
from dopgpu.sampling.samples import Samples, by_sentence
from dopgpu.sampling.sources import Derivation, ForestSource, trace_pieces


@dataclass(frozen=True, eq=False)
class _Proposed:
    """Samples of a proposal, whose derivations are weighed by the model's own `forest`."""

    proposal: Ancestral
    forest: Forest

    def edges(self, sentence: Tensor, number: Tensor, *, in_preorder: bool) -> tuple[Tensor, Tensor]:
        return self.proposal.edges(sentence, number, in_preorder=in_preorder)

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        return self.proposal.derivations(sentence, number, self.forest)


def naive(parsed: ParsedBatch, samples: int, seed: int) -> Samples:
    return _weighted(parsed, parsed.forest.grammar.derived(_unit_weights), samples, seed, "naive")


def hoogweg(parsed: ParsedBatch, samples: int, seed: int) -> Samples:
    return _weighted(parsed, parsed.forest.grammar, samples, seed, "hoogweg")


def _weighted(parsed: ParsedBatch, grammar: Grammar, samples: int, seed: int, method: str) -> Samples:
    forest = parsed.forest
    has_parse = parsed.chart.log_roots().isfinite()
    proposal = Ancestral(parsed.chart.proposal(grammar), seed)
    sentence, number = every_sample(has_parse.nonzero()[:, 0], samples)
    keys = torch.empty_like(number)
    log_weights = grammar.log_gamma.new_zeros(len(number))
    for *piece, some_keys, some_weights in trace_pieces(forest, sentence, number, keys, log_weights):
        trace = proposal.trace(*piece)
        parses = TreeArrays.of_edges(forest, piece[0], trace.sample, trace.edge)
        some_keys.copy_(parses.keys())
        some_weights.index_add_(0, trace.sample, _log_factors(forest, trace, parses) - trace.log_choice)
    weights = by_sentence(log_weights, has_parse, samples, -torch.inf)
    source = ForestSource(parsed, _Proposed(proposal, forest))
    return Samples(by_sentence(keys, has_parse, samples), has_parse, source, method, weights)


def _unit_weights(grammar: Grammar) -> Grammar:
    logs = {name: getattr(grammar, name).detach() for name in WEIGHTS}
    return grammar.replace(**{name: torch.where(log.isfinite(), 0, log) for name, log in logs.items()})


def _log_factors(forest: Forest, trace: Trace, parses: TreeArrays) -> Tensor:
    """[V] what each node of a `trace` in preorder adds to the log probability of its derivation."""
    grammar = forest.grammar
    children = parses.children
    factors = torch.where(trace.substituted, take(grammar.log_gamma, trace.state), 0)
    for child, log_alpha, log_beta in zip(children, grammar.log_alpha, grammar.log_beta, strict=True):
        link = torch.where(trace.substituted[child], take(log_alpha, trace.state), take(log_beta, trace.state))
        factors += link.masked_fill_(child < 0, 0)
    leaf = (children[0] < 0).nonzero()[:, 0]
    offset = take(trace.state, leaf) - take(grammar.block_start, take(parses.rule, leaf))
    factors.index_add_(0, leaf, log_match(forest, take(forest.edge_bundle, take(trace.edge, leaf)), offset))
    return factors if forest.edge_log_weight is None else factors + take(forest.edge_log_weight, trace.edge)
