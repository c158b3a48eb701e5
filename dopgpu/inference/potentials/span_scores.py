"""Scores from outside the grammar, added for each node that a tree shows."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.errors import DopError, warn
from dopgpu.inference.engine import Engine
from dopgpu.inference.potential import BatchPotential, ForestPass, Potential
from dopgpu.inference.potentials.unary_cycles import log_penalties
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.segments import take, to_device, to_host
from dopgpu.trees.sentence import Sentence

Scorer = Callable[[list[Sentence]], Tensor]  # from a batch's sentences to its span scores

# Beyond these sizes, rounding would swallow the log probabilities that are added to a score.
_LARGEST_SCORE = {torch.float32: 1e4, torch.float64: 1e9}
_MOST_GUIDE_SCORE = 1e3  # that the guide of slices heeds
_MOST_SCORE = 20.0  # that pruning heeds, so that products stay within float32


class SpanScores(NamedTuple):
    """A potential."""

    scores: Tensor | Scorer  # [B, n, n + 1] or [B, n, n + 1, labels], by start and end
    prunes: bool  # whether the forest pass heeds them

    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        grammar = engine.grammar
        scores = self.scores(list(sentences)) if callable(self.scores) else self.scores
        longest = max(map(len, sentences))
        spans = (len(sentences), longest, longest + 1)
        labelled = (*spans, len(grammar.labels))
        if not isinstance(scores, Tensor) or scores.shape not in (spans, labelled):
            found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise DopError(f"span_scores must be a tensor of shape {list(labelled)} or {list(spans)}, not {found}")
        (copy,) = bounded([scores], grammar.dtype, "span_scores")
        return _BatchScores(copy.to(grammar.device), self.prunes, len(grammar.labels))


def one_at_a_time(scorer: Scorer) -> Scorer:
    """For decoding, whose batches run on several threads, for which a user's function may not be ready."""
    if not callable(scorer):
        raise DopError("span_scores must be a function from a list of sentences to a tensor; posterior takes a tensor")
    lock = threading.Lock()

    def score(sentences: list[Sentence]) -> Tensor:
        with lock, torch.no_grad():
            return scorer(sentences)

    return score


def bounded(tensors: Sequence[Tensor], dtype: torch.dtype, name: str) -> list[Tensor]:
    """Copies of log weights, in `dtype`. Huge numbers are masks: a negative one forbids, a positive one is capped."""
    limit = _LARGEST_SCORE[dtype]
    wide = [tensor.to(torch.promote_types(tensor.dtype, dtype)) for tensor in tensors]
    extremes = torch.stack([extreme for tensor in wide for extreme in (tensor.detach().amin(), tensor.detach().amax())])
    least, largest = torch.stack(extremes.aminmax()).tolist()
    if not largest < torch.inf:
        raise DopError(f"{name} hold NaN or +inf; only -inf, which forbids, is allowed")
    if largest > limit:
        warn(f"{name} reach {largest:.3g}, too large to add to in {dtype}; all above {limit:g} count as {limit:g}")
        # Unlike `clamp`, this keeps the gradient.
        wide = [torch.where(tensor > limit, tensor - tensor.detach() + limit, tensor) for tensor in wide]
    if least >= -limit:  # a mask costs several times as much as a copy, and again in the backward pass
        return [tensor.to(dtype, copy=True) for tensor in wide]
    return [tensor.masked_fill(tensor < -limit, -torch.inf).to(dtype) for tensor in wide]


class _BatchScores(BatchPotential):
    def __init__(self, scores: Tensor, prunes: bool, label_count: int) -> None:
        self._scores = scores
        self._prunes = prunes
        self._label_count = label_count

    @torch.no_grad()
    def apply(self, forest: Forest) -> Forest:
        """Edges that the scores forbid are left out."""
        weight = _with_finite_cycles(forest, self._scores, edge_scores(forest, self._scores))
        if forest.edge_log_weight is not None:
            weight += forest.edge_log_weight
        allowed = (weight > -torch.inf).nonzero()[:, 0]
        weighted = forest.replace(edge_log_weight=weight)
        return weighted if len(allowed) == len(weight) else weighted.keep(allowed)

    def prune(self, forest_pass: ForestPass, batch: Batch, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        if not self._prunes:
            return forest_pass(batch, threshold)
        scores = self._scores.detach().float()
        by_label = scores if scores.dim() == 4 else scores[..., None]
        factors = by_label.clamp(-_MOST_SCORE, _MOST_SCORE).exp_().masked_fill_(by_label.isneginf(), 0)
        if batch.span_factors is not None:  # those of another potential
            factors = (factors * batch.span_factors).clamp_(max=math.exp(_MOST_SCORE))
        return forest_pass(replace(batch, span_factors=factors), threshold)

    def differentiable_weights(self, forest: Forest) -> Tensor | None:
        return edge_scores(forest, self._scores) if self._scores.requires_grad else None

    def guide_scores(self, sentence: int, length: int) -> NDArray[np.float32]:
        own = self._scores[sentence, :length, : length + 1].detach().cpu().numpy().reshape(length, length + 1, -1)
        scores = np.zeros((length, length + 1, self._label_count + 1), np.float32)
        scores[..., :-1] = np.where(own > -np.inf, own.clip(-_MOST_GUIDE_SCORE, _MOST_GUIDE_SCORE), own)
        return scores

    def for_backoff(self, sentences: list[int], longest: int) -> Potential:
        return SpanScores(self._scores[sentences, :longest, : longest + 1], self._prunes)


def edge_scores(forest: Forest, scores: Tensor) -> Tensor:
    """[E] the score of each edge's parent, or 0 if that is hidden. Differentiable."""
    (sentence, start, end, symbol) = forest.items
    label = take(forest.grammar.symbol_label, symbol)
    where = (sentence, start, end, label)[: scores.dim()]
    return take(torch.where(label >= 0, scores[where], 0), forest.edge_item)


def _with_finite_cycles(forest: Forest, scores: Tensor, by_edge: Tensor) -> Tensor:
    """`by_edge` [E], less what the edges that close a unary cycle must lose under these `scores`."""
    grammar = forest.grammar
    closing = (grammar.rule_arity == 1) & (grammar.rule_parent <= grammar.rule_children[0])
    edge = take(closing, forest.edge_rule).nonzero()[:, 0]
    if not len(edge):
        return by_edge
    (sentence, start, end, _) = forest.items
    n = scores.shape[1]
    span = take((sentence * n + start) * (n + 1) + end, take(forest.edge_item, edge))
    spans, rows = to_host(span, take(scores.flatten(0, 2), span))
    _, first, place = np.unique(spans, return_index=True, return_inverse=True)
    by_label = np.broadcast_to(rows[first].reshape(len(first), -1), (len(first), len(grammar.labels)))
    penalty = torch.from_numpy(log_penalties(grammar, by_label.astype(np.float64))[place]).to(by_edge.dtype)
    return by_edge.index_add(0, edge, to_device(penalty, by_edge.device), alpha=-1)
