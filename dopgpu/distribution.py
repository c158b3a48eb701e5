"""What every distribution over trees offers, whether it comes from a model or from a dense PCFG."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dopgpu.arguments import public
from dopgpu.decoding.objectives import checked
from dopgpu.decoding.options import Options
from dopgpu.errors import DopError, warn
from dopgpu.runtime.caching import LeanPickle
from dopgpu.sampling.samples import Mean, Samples, distinct_trees
from dopgpu.trees.tree import Tree


class TreeDistribution(LeanPickle):
    """A distribution over the trees of each of B sentences."""

    def sample(self, samples: int = 1000, *, seed: int = 0) -> Samples:
        raise NotImplementedError

    def topk(self, k: int) -> list[list[tuple[Tree, float]]]:
        raise NotImplementedError

    def _words(self) -> Sequence[tuple[str, ...]]:
        raise NotImplementedError

    def _log_probs(self, sentence: Tensor, trees: list[Tree]) -> Tensor:
        """[T] log P(tree | sentence) of any `trees` over these sentences [T]; -inf for one that is impossible."""
        raise NotImplementedError

    def _exact_cross_entropy(self, other: TreeDistribution) -> Tensor | None:
        """[B] where it needs no samples."""
        return None

    def __len__(self) -> int:
        return len(self._words())

    @property
    def argmax(self) -> list[Tree | None]:
        """The most probable tree of each sentence; None if it has none.

        >>> print(*posterior.argmax)
        (TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))
        """
        return [best[0][0] if best else None for best in self.topk(1)]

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
        if not isinstance(other, TreeDistribution) or list(other._words()) != list(self._words()):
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


_USUAL = Options()


def options_among(arguments: dict[str, Any]) -> Options:
    """The options that choose a tree, checked, from the `locals()` of a call that lists them as keywords."""
    changed = {name: arguments[name] for name, usual in vars(_USUAL).items() if arguments.get(name, usual) is not usual}
    return checked(Options(**changed)) if changed else _USUAL
