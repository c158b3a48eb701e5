"""A model as a `torch.nn.Module`, for ordinary optimizers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from dopgpu.annotation.annotation import PLAIN, Annotation
from dopgpu.errors import DopError, warn
from dopgpu.formats.treebanks.python_trees import cleaned_trees
from dopgpu.grammar.grammar import WEIGHTS, Grammar
from dopgpu.inference.tree_matching import match_trees
from dopgpu.kernels.segments import log_sums, offsets, take
from dopgpu.posterior import Posterior, parsed_batch_of
from dopgpu.trees.tree import is_tree

if TYPE_CHECKING:
    from dopgpu.model import Model


class TrainableModel(nn.Module):
    """Made by `Model.module`. The parameters start at 0, which is that model, so weight decay pulls towards it.

    `start` [N] shifts the odds of the states at which a fragment can start, and `stay` [2, N] those of going on into a
    child rather than ending there. Each choice keeps its total weight, so probabilities stay probabilities, and what
    was impossible stays so.
    """

    _annotation = PLAIN  # in the pickles of earlier releases

    def __init__(self, grammar: Grammar, model_of: Callable[[Grammar], Model], annotation: Annotation = PLAIN) -> None:
        super().__init__()
        self._grammar = grammar.replace(**{name: getattr(grammar, name).detach() for name in WEIGHTS})
        self._model_of = model_of
        self._annotation = annotation
        self.start = nn.Parameter(torch.zeros_like(grammar.log_gamma))
        self.stay = nn.Parameter(torch.zeros_like(grammar.log_beta))

    def forward(self, sentences: Iterable[Any], **options: Any) -> Posterior:
        """`Model.posterior`, with gradients for the parameters."""
        return self._model_of(self._weighted()).posterior(sentences, **options)

    def loss(self, trees: Iterable[Any], **options: Any) -> Tensor:
        """The mean of -log P(tree | its words and tags). `options` are those of `Model.posterior`.

        A tree that pruning has removed is put back into its sentence's sum. One that the model cannot give at all is
        left out, with a warning.
        """
        if isinstance(trees, str) or is_tree(trees):
            raise DopError("expected a list of trees, not one tree")
        listed = cleaned_trees(self._annotation.encoded_trees(trees), options.get("clean"), self._grammar.labels)
        parsed = parsed_batch_of(self(listed, **options))
        matched, sentence = match_trees(parsed.engine.grammar, parsed.batch, list(enumerate(listed)))
        scores = parsed.score(matched)
        possible = scores.isfinite().nonzero()[:, 0]
        kept, row = take(sentence, possible).unique(return_inverse=True)
        if len(kept) < len(listed):
            warn(f"the model cannot give {len(listed) - len(kept)} of these {len(listed)} trees, which are left out")
        if not len(kept):
            return self.start.sum() * 0
        scores = take(scores, possible)
        removed = scores.masked_fill(take(parsed.holds(matched), possible), -torch.inf)
        terms = torch.cat([take(parsed.log_partition, kept), removed])
        partition = log_sums(terms, torch.cat([torch.arange(len(kept), device=row.device), row]), len(kept))
        return (partition - log_sums(scores, row, len(kept))).mean()

    @torch.no_grad()
    def to_model(self) -> Model:
        """The model with the present parameters. Further training does not change it."""
        return self._model_of(self._weighted())

    def _weighted(self) -> Grammar:
        if (self._grammar.device, self._grammar.dtype) != (self.start.device, self.start.dtype):
            if self.start.dtype not in (torch.float32, torch.float64):
                raise DopError(f"the parameters must be float32 or float64, not {self.start.dtype}")
            self._grammar = self._grammar.to(self.start.device, self.start.dtype)
        grammar = self._grammar
        choices = grammar.derived(_choices)

        shift = take(self.start, choices.state)
        growth = log_sums(choices.log_gamma + shift, choices.site, len(choices.log_site_total)) - choices.log_site_total
        log_gamma = grammar.log_gamma.index_add(0, choices.state, shift - take(growth, choices.site))

        shift = self.stay.where(choices.is_open, 0)
        growth = choices.log_alpha.logaddexp(choices.log_beta + shift) - choices.log_child_total
        return grammar.replace(
            log_alpha=grammar.log_alpha - growth, log_beta=grammar.log_beta + shift - growth, log_gamma=log_gamma
        )


class _Choices(NamedTuple):
    """What the parameters can shift: the S states at which a fragment can start, and the children with two options."""

    state: Tensor  # [S]
    site: Tensor  # [S] among the sites that have such states
    log_gamma: Tensor  # [S]
    log_site_total: Tensor  # [sites]
    is_open: Tensor  # [2, N] whether a fragment can both end and go on
    log_alpha: Tensor  # [2, N] 0 where it cannot
    log_beta: Tensor  # [2, N] likewise
    log_child_total: Tensor  # [2, N]


def _choices(grammar: Grammar) -> _Choices:
    state = grammar.log_gamma.isfinite().nonzero()[:, 0]
    site = offsets(grammar.variants)[grammar.rule_parent[grammar.state_rule[state]]] + grammar.variant[state]
    sites, site = site.unique(return_inverse=True)
    log_gamma = take(grammar.log_gamma, state)
    is_open = grammar.log_alpha.isfinite() & grammar.log_beta.isfinite()
    log_alpha = grammar.log_alpha.where(is_open, 0)
    log_beta = grammar.log_beta.where(is_open, 0)
    site_total = log_sums(log_gamma, site, len(sites))
    return _Choices(state, site, log_gamma, site_total, is_open, log_alpha, log_beta, log_alpha.logaddexp(log_beta))
