"""The contract of every distribution over trees, whether it comes from a model, an ensemble or a PCFG of tensors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from dopgpu.arguments import (
    DEFAULT_ERROR,
    DEFAULT_MAX_SAMPLES,
    DEFAULT_THETA,
    check_samples,
    checked_seed,
    public,
    takes,
)
from dopgpu.decoding.arguments import DecodeArguments
from dopgpu.decoding.result import Parse
from dopgpu.errors import DopError, warn
from dopgpu.runtime.caching import LeanPickle
from dopgpu.sampling.samples import Mean, Samples, distinct_trees
from dopgpu.sampling.stopping.rules import named_rule
from dopgpu.sampling.stopping.runs import Sampler, StoppingRuns, stopping_runs
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

M = TypeVar("M")  # what `marginals` gives


class _Bracket(NamedTuple):
    label: str
    start: int
    end: int
    p: float  # the probability that a tree has a node with this label over these words


class Span(_Bracket):
    """A bracket with its probability. It unpacks as `label, start, end, p`."""

    repeats = 0.0  # how many more such nodes a unary chain is expected to stack below the first

    @property
    def expected_count(self) -> float:
        """The expected number of such nodes, as in `marginals`. It can exceed 1."""
        return self.p + self.repeats


class TreeDistribution(LeanPickle, ABC, Generic[M]):
    """A distribution over the trees of each of B sentences, of at most n words."""

    @property
    @abstractmethod
    def sentences(self) -> tuple[Sentence, ...]:
        """The batch, in the order in which it was given."""

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """The labels that its trees can have."""

    @property
    @abstractmethod
    def log_partition(self) -> Tensor:
        """[B] the log of the summed weight of each sentence's trees; -inf if it has none."""

    @property
    @abstractmethod
    def marginals(self) -> M:
        """The expected numbers of the parts of a tree, among them of each label over each span."""

    @abstractmethod
    def log_joint(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log weight of one tree for each sentence; -inf for None."""

    @abstractmethod
    def log_prob(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, given the sentence."""

    @abstractmethod
    def sample(self, samples: int = 1000, *, seed: int = 0) -> Samples:
        """Draw `samples` trees for each sentence."""

    @abstractmethod
    def topk(self, k: int) -> list[list[tuple[Tree, float]]]:
        """For each sentence its `k` most probable trees, best first, each with log P(tree | sentence)."""

    @abstractmethod
    def _decode(self, arguments: DecodeArguments) -> list[Parse]:
        """By the decoder that `OBJECTIVES` has for this kind of distribution."""

    @abstractmethod
    def _brackets(self) -> tuple[Tensor, Tensor, Tensor]:
        """The sentence, start, end and label [4, X] of nodes, their expected counts [X], and their repeats [X].

        Equal columns add up.
        """

    @abstractmethod
    def _log_probs(self, sentence: Tensor, trees: list[Tree]) -> Tensor:
        """[T] log P(tree | sentence) of any `trees` over these sentences [T]; -inf for one that is impossible."""

    @abstractmethod
    def _sampler(self, seed: int) -> Sampler:
        """That of `sample` with this seed, for samples of any numbers."""

    @abstractmethod
    def _proved_best(self) -> list[float | None]:
        """For each sentence the log probability of its best tree, or None if it has none or that cannot be proved."""

    def _exact_cross_entropy(self, other: TreeDistribution) -> Tensor | None:
        """[B] where it needs no samples."""
        return None

    def __len__(self) -> int:
        return len(self.sentences)

    @takes(DecodeArguments)
    def decode(self, arguments: DecodeArguments) -> list[Parse]:
        """One `Parse` for each sentence, by any objective.

        >>> posterior.decode(objective="mcp")[0].status
        'ok'
        """
        return self._decode(arguments)

    @torch.no_grad()
    def spans(self) -> list[list[Span]]:
        """For each sentence, the brackets whose probability is above 0, by start, widest first.

        >>> posterior.spans()[0][0][:3]
        ('S', 0, 3)
        """
        where, counts, repeats = self._brackets()
        sums: dict[tuple[int, int, int, int], list[float]] = defaultdict(lambda: [0.0, 0.0])
        for (sentence, start, end, label), count, repeated in zip(
            where.T.tolist(), counts.tolist(), repeats.tolist(), strict=True
        ):
            total = sums[sentence, start, -end, label]
            total[0] += count
            total[1] += repeated
        labels = self.labels
        spans: list[list[Span]] = [[] for _ in self.sentences]
        for (sentence, start, negated_end, label), (count, repeated) in sorted(sums.items()):
            span = Span(labels[label], start, -negated_end, min(count - repeated, 1.0))  # only rounding passes 1
            if repeated:
                span.repeats = repeated
            spans[sentence].append(span)
        return spans

    @property
    def argmax(self) -> list[Tree | None]:
        """The most probable tree of each sentence; None if it has none.

        >>> print(*posterior.argmax)
        (TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))
        """
        return [best[0][0] if best else None for best in self.topk(1)]

    @public
    @torch.no_grad()
    def stopping_runs(
        self,
        rule: str = "bkst",
        *,
        runs: int = 1000,
        theta: float = DEFAULT_THETA,
        error: float = DEFAULT_ERROR,
        seed: int = 0,
        max_samples: int = DEFAULT_MAX_SAMPLES,
        count_unseen: bool = True,
        samples: int = 1000,
    ) -> StoppingRuns:
        """Run a stopping rule `runs` times on each sentence, independently: what each run takes, and what it chooses.

        `rule` is bkst, bks, bem or bod, with the options of `decode`, or frequency, which always takes `samples`.

        >>> runs = posterior.stopping_runs("bkst", runs=50, theta=2)
        >>> runs.samples.shape, runs.hit.all().item()
        (torch.Size([1, 50]), True)
        """
        check_samples(runs, "runs")
        stopping = named_rule(rule, theta, error, max_samples, count_unseen, samples)
        sampler = self._sampler(checked_seed(seed))
        return stopping_runs(stopping, runs, sampler, self.sample(1, seed=seed), self._proved_best())

    @public
    def entropy(self, samples: int = 1000, *, seed: int = 0, **sampler: Any) -> Mean:
        """The entropy over trees in nats [B], and its standard error [B]; NaN without a parse.

        It is the mean of -log P(tree | sentence) over `samples` trees. `sampler` holds other options of `sample`.

        >>> estimate, standard_error = posterior.entropy(samples=100)
        """
        return self._divergence(self, samples, seed, sampler, relative=False)

    @public
    def cross_entropy(self, other: TreeDistribution, samples: int = 1000, *, seed: int = 0, **sampler: Any) -> Mean:
        """The mean of -log P(tree | sentence) under `other`, over this distribution's trees, as in `entropy`.

        `other` is over the same sentences. The result is infinite if it cannot give one of the sampled trees.

        >>> plain = dopgpu.train(trees, estimator="pcfg").posterior(["he slept ."])
        >>> estimate, standard_error = posterior.cross_entropy(plain)
        """
        return self._divergence(other, samples, seed, sampler, relative=False)

    @public
    def kl(self, other: TreeDistribution, samples: int = 1000, *, seed: int = 0, **sampler: Any) -> Mean:
        """The Kullback-Leibler divergence KL(this || other): `cross_entropy` less `entropy`, from the same samples.

        >>> posterior.kl(posterior).estimate.item()
        0.0
        """
        return self._divergence(other, samples, seed, sampler, relative=True)

    def _divergence(
        self, other: TreeDistribution, size: int, seed: int, sampler: dict[str, Any], *, relative: bool
    ) -> Mean:
        if not isinstance(other, TreeDistribution) or _words(other) != _words(self):
            raise DopError("other must be a posterior over the same sentences, in the same order")
        if not sampler and (exact := self._exact_cross_entropy(other)) is not None:
            exact = exact - self._exact_cross_entropy(self) if relative else exact  # type: ignore[operator]
            return Mean(exact, torch.zeros_like(exact).masked_fill_(exact.isnan(), torch.nan))
        samples = self.sample(size, seed=seed, **sampler)
        if samples.approximate:
            warn(f"the {samples.method} sampler is approximate, so this estimate is biased beyond its standard error")
        own = theirs = samples.log_probs()
        if other is not self:
            with torch.no_grad():
                by_tree = other._log_probs(*distinct_trees(samples)).to(own.device).to(own.dtype)
            theirs = torch.nn.functional.pad(by_tree, (0, 1))[samples.tree_index]
        values = (own if relative else 0) - theirs
        impossible = (values == torch.inf).any(1) & samples.parsed
        estimate, error = samples.mean(values.nan_to_num(0.0, 0.0, 0.0))

        # Samples that all agree say nothing of the trees that they missed, but the mass of those is known exactly.
        repeats = torch.bincount(samples.tree_index.flatten() + 1)[samples.tree_index + 1]
        unseen = (1 - (own.exp() / repeats).sum(1)).clamp_(min=0)
        missed = torch.xlogy(unseen, unseen).square() / unseen.clamp(min=torch.finfo(own.dtype).tiny) / size
        error = (error.square() + missed * (other is not self or not relative)).sqrt()
        return Mean(estimate.masked_fill(impossible, torch.inf), error.masked_fill(impossible, 0))


def _words(distribution: TreeDistribution) -> list[tuple[str, ...]]:
    return [sentence.words for sentence in distribution.sentences]
