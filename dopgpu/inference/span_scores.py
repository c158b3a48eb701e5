"""Scores from outside the grammar, added for each node that a tree shows."""

from collections.abc import Callable

import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.unary_cycles import log_penalties
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import take
from dopgpu.trees.sentence import Sentence

Scorer = Callable[[list[Sentence]], Tensor]  # from a batch's sentences to its span scores

_MOST_SCORE = 20.0  # that pruning heeds, so that products stay within float32


def checked_scores(grammar: Grammar, batch: Batch, scores: Tensor | None) -> Tensor:
    """A copy of `scores` [B, n, n + 1] or [B, n, n + 1, labels] in the grammar's type and on its device."""
    spans = (len(batch), batch.longest, batch.longest + 1)
    labelled = (*spans, len(grammar.labels))
    if not isinstance(scores, Tensor) or scores.shape not in (spans, labelled):
        found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise DopError(f"span_scores must be a tensor of shape {list(labelled)} or {list(spans)}, not {found}")
    if not (scores < torch.inf).all():
        raise DopError("span_scores holds NaN or +inf; only -inf, which forbids a node, is allowed")
    return scores.to(grammar.device, grammar.dtype, copy=True)


def edge_scores(forest: Forest, scores: Tensor) -> Tensor:
    """[E] the score of each edge's parent, or 0 if that is hidden; less what keeps cycles finite. Differentiable."""
    grammar = forest.grammar
    (sentence, start, end, symbol) = forest.items
    label = take(grammar.symbol_label, symbol)
    where = (sentence, start, end, label)[: scores.dim()]
    by_edge = take(torch.where(label >= 0, scores[where], 0), forest.edge_item)

    closing = (grammar.rule_arity == 1) & (grammar.rule_parent <= grammar.rule_children[0])
    edge = take(closing, forest.edge_rule).nonzero()[:, 0]
    if not len(edge):
        return by_edge
    item = take(forest.edge_item, edge)
    n = scores.shape[1]
    span, place = take((sentence * n + start) * (n + 1) + end, item).unique(return_inverse=True)
    by_label = take(scores.detach().flatten(0, 2), span).view(len(span), -1).expand(-1, len(grammar.labels))
    penalty = torch.from_numpy(log_penalties(grammar, by_label.cpu().double().numpy())).to(by_edge.dtype)
    return by_edge.index_add(0, edge, take(penalty.to(by_edge.device), place), alpha=-1)


def pruning_factors(grammar: Grammar, scores: Tensor) -> Callable[[int], Tensor]:
    """For a width, the factors [symbols, starts, B] by which the scores weigh the backbone's items."""

    def at(width: int) -> Tensor:
        by_span = scores.detach().diagonal(width, 1, 2)  # [B, starts] or [B, labels, starts]
        by_label = (by_span if scores.dim() == 4 else by_span[:, None]).permute(1, 2, 0)
        bounded = by_label.clamp(-_MOST_SCORE, _MOST_SCORE).exp().masked_fill_(by_label.isinf(), 0)
        label = grammar.symbol_label
        return torch.where(label[:, None, None] >= 0, take(bounded, label.clamp(0, len(bounded) - 1)), 1)

    return at


@torch.no_grad()
def with_scores(forest: Forest, scores: Tensor) -> Forest:
    """The forest with `edge_scores` added to its edges' weights, less the edges that they forbid."""
    weight = edge_scores(forest, scores)
    if forest.edge_log_weight is not None:
        weight += forest.edge_log_weight
    return forest.replace(edge_log_weight=weight).keep((weight > -torch.inf).nonzero()[:, 0])
