"""The result of every sampler: a key for each sample's tree, on the device, and objects only on demand."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopgpu.arguments import check_whole, public
from dopgpu.errors import DopError
from dopgpu.imports import require
from dopgpu.kernels import randomness
from dopgpu.kernels.segments import group, run_starts, take, to_host
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.runtime.devices import widest_float
from dopgpu.sampling import storage
from dopgpu.sampling.diagnostics import Mixing, mixing
from dopgpu.sampling.sources import Derivation, Source, StoredSource
from dopgpu.sampling.tally import Tally
from dopgpu.trees.drawing import html_table
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

_MOST_STORED_WORDS = 100_000  # over all samples, up to which a pickle holds them and not the grammar
_FEWEST_BATCHES = 16  # whose means give the standard error of Markov chains


class Estimate(NamedTuple):
    """A sampled tree, and the estimate of its probability given the sentence."""

    tree: Tree
    count: int  # type: ignore[assignment]  # hides tuple.count
    estimate: float
    standard_error: float


class Mean(NamedTuple):
    """An estimate [B] for each sentence, and its standard error [B]."""

    estimate: Tensor
    standard_error: Tensor


class Chains(NamedTuple):
    """Sample `number` is step `number // count` of chain `number % count`."""

    count: int  # type: ignore[assignment]  # hides tuple.count
    statistic: Tensor  # [B, S] a number for each sample's tree, by which mixing is judged


@dataclass(frozen=True, eq=False)
class Samples(LeanPickle):
    """S samples for each of B sentences. Methods give one entry a sentence, which is empty without a parse."""

    keys: Tensor  # [B, S] a hash of each sample's tree, equal for equal trees of one sentence
    parsed: Tensor  # [B] whether the sentence has a parse
    _source: Source = field(repr=False)
    method: str = "exact"  # the sampler that drew them
    log_weights: Tensor | None = None  # [B, S] if rescored; the weights' mean estimates the sentence's score
    approximate: bool = False  # whether the estimates converge to something else than the posterior
    _chains: Chains | None = field(default=None, repr=False)

    @cached_property
    def effective_sample_size(self) -> Tensor:
        """[B] how many independent, exact samples these are worth; 0 without a parse."""
        if self._chains is not None:
            size = self._mixing.effective_sample_size
        elif self.log_weights is not None:
            size = self._weights.square().sum(1).reciprocal().nan_to_num_(posinf=0.0)  # Kish
        else:
            size = torch.full_like(self.parsed, self.keys.shape[1], dtype=self._dtype)
        return torch.where(self.parsed, size, 0)

    @cached_property
    def r_hat(self) -> Tensor | None:
        """[B] the split R-hat of Markov chains, which is near 1 if they agree; None for independent samples."""
        return None if self._chains is None else torch.where(self.parsed, self._mixing.r_hat, torch.nan)

    @property
    def sentences(self) -> tuple[Sentence, ...]:
        """The words that the trees are over."""
        return tuple(map(Sentence, self._source.words))

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels that `brackets` and `span_counts` refer to by number."""
        return self._source.labels

    @cached_property
    def tree_index(self) -> Tensor:
        """[B, S] each sample's row among the batch's distinct trees; -1 without a parse.

        Rows go by sentence, and within a sentence from the most frequent tree to the least.
        """
        tally = self._key_tally
        ordered, number = self.keys.sort(dim=1, stable=True)
        first = number.gather(1, torch.searchsorted(ordered, self.keys.contiguous()))
        index = torch.full_like(self.keys, -1)
        _, row = self._pooled
        index[tally.sentence, tally.first] = row
        return index.gather(1, first)

    def brackets(self) -> Tensor:
        """[N, 4] the tree's row, the start, the end and the label of every node of the distinct trees, in preorder.

        >>> samples = posterior.sample(100)
        >>> tree, start, end, label = samples.brackets()[0].tolist()
        >>> tree, start, end, samples.labels[label]
        (0, 0, 3, 'TOP')
        """
        return self._source.brackets(self._tally.sentence, self._tally.first)

    @public
    def span_counts(self, *, weighted: bool = True) -> Tensor:
        """[B, n, n + 1, labels] how many nodes the samples have at each place. Divided by S, it estimates `marginals`.

        Where there are `log_weights`, a sample counts by its weight, unless `weighted` is False.

        >>> posterior.sample(100).span_counts()[0, 0, 3, posterior.labels.index("TOP")].item()
        100.0
        """
        tally = self._tally
        heeds = weighted and self.log_weights is not None
        counts = self._shares() * self.keys.shape[1] if heeds else tally.count.to(self._dtype)
        return self._source.span_counts(tally.sentence, tally.first, counts)

    def log_probs(self) -> Tensor:
        """[B, S] the exact log P(tree | sentence) of each sample, without gradients; -inf without a parse.

        >>> posterior.sample(100).log_probs().shape
        torch.Size([1, 100])
        """
        return torch.nn.functional.pad(self._tree_log_probs, (0, 1), value=-torch.inf)[self.tree_index]

    def counts(self) -> list[Counter[Tree]]:
        """How often each tree was drawn. Where there are `log_weights`, it does not heed them; `estimates` does."""
        tally = self._tally
        counts: list[Counter[Tree]] = [Counter() for _ in range(len(self.keys))]
        trees = self._source.trees(tally.sentence, tally.first)
        for sentence, tree, count in zip(tally.sentence.tolist(), trees, tally.count.tolist(), strict=True):
            counts[sentence][tree] = count
        return counts

    def trees(self) -> list[list[Tree]]:
        """The trees in the order drawn. Equal trees are one object."""
        trees = self._source.trees(self._tally.sentence, self._tally.first)
        rows = zip(self.tree_index, self.parsed.tolist(), strict=True)
        return [list(map(trees.__getitem__, row.tolist())) if ok else [] for row, ok in rows]

    @public
    def estimates(self, top: int | None = None) -> list[list[Estimate]]:
        """The trees, or the `top` few, with self-normalized estimates of their posteriors, best first.

        >>> tree, count, estimate, standard_error = posterior.sample(100).estimates(top=1)[0][0]
        """
        check_whole("top", 1 if top is None else top, 1)
        return [list(map(Estimate, *columns)) for columns in self._ranked(top, self._source.trees)]

    def _ranked(self, top: int | None, show: Callable[[Tensor, Tensor], list[Any]]) -> list[list[list[Any]]]:
        """For each sentence, the four columns of its `estimates`, with the trees as `show` gives them."""
        tally = self._tally
        shares = self._shares()
        order, _ = group(tally.sentence, -shares)
        if top is not None:
            order = order[tally.rank < top]
        sentence = take(tally.sentence, order)
        errors = self._variances(shares).sqrt()
        on_host, *numbers = to_host(sentence, *(take(column, order) for column in (tally.count, shares, errors)))
        columns = [show(sentence, take(tally.first, order)), *(column.tolist() for column in numbers)]
        bounds = on_host.searchsorted(range(len(self.keys) + 1)).tolist()
        return [[column[low:high] for column in columns] for low, high in pairwise(bounds)]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each distinct tree, numbered as in `tree_index`. It needs pandas.

        >>> list(posterior.sample(100).to_pandas().columns)
        ['sentence', 'tree', 'count', 'estimate', 'standard_error', 'log_prob']
        """
        tally = self._tally
        shares = self._shares()
        numbers = (tally.count, shares, self._variances(shares).sqrt(), self._tree_log_probs)
        columns = {"sentence": tally.sentence.cpu().numpy(), "tree": self._source.texts(tally.sentence, tally.first)}
        names = ("count", "estimate", "standard_error", "log_prob")
        columns |= {name: column.cpu().numpy() for name, column in zip(names, numbers, strict=True)}
        return require("pandas", "to_pandas").DataFrame(columns)

    def mean(self, values: Tensor) -> Mean:
        """The expectation under the posterior of something that has these `values` [B, S]; NaN without a parse.

        It heeds weights, and the dependence within Markov chains.

        >>> samples = posterior.sample(100)
        >>> estimate, standard_error = samples.mean(samples.tree_index == 0)
        """
        if not isinstance(values, Tensor) or values.shape != self.keys.shape:
            raise DopError(f"values must be a tensor of shape {list(self.keys.shape)}, with a number for each sample")
        size = self.keys.shape[1]
        values = values.to(self.keys.device).to(self._dtype)
        weights = torch.full_like(values, 1 / size) if self.log_weights is None else self._weights
        estimate = (weights * values).sum(1)
        deviations = weights * (values - estimate[:, None])
        variance = deviations.square().sum(1) * size / (size - 1) if size > 1 else estimate * torch.nan
        if self._chains is not None and size > 1:
            batch, batch_size = self._batches
            sums = deviations.new_zeros(len(values), len(batch_size)).index_add_(1, batch, deviations)
            variance = torch.maximum(variance, (sums.square() / batch_size).sum(1) * size / (len(batch_size) - 1))
        return Mean(*(torch.where(self.parsed, column, torch.nan) for column in (estimate, variance.sqrt())))

    def derivations(self) -> list[list[Derivation]]:
        """The derivations in the order drawn. A fragment weighs what all its occurrences in the grammar do."""
        size = self.keys.shape[1]
        parsed = self.parsed.nonzero()[:, 0]
        numbers = torch.arange(size, device=parsed.device).repeat(len(parsed))
        listed = self._source.derivations(parsed.repeat_interleave(size), numbers)
        rows = (listed[first : first + size] for first in range(0, len(listed), size))
        return [next(rows) if ok else [] for ok in self.parsed.tolist()]

    @public
    def save(self, path: str | os.PathLike[str], *, derivations: bool | None = None) -> None:
        """Write a file that `load_samples` reads without the model. If writing fails, no partial file is left.

        It holds the `derivations` where there are any. False leaves them out, which is much quicker and smaller.
        """
        storage.save(self, path, derivations)

    def _repr_html_(self) -> str:
        sentences, size = self.keys.shape
        most_sentences = 10
        top = 5
        rows: list[tuple[object, ...]] = []
        for number, listed in enumerate(self.estimates(top)[:most_sentences]):
            rows += [(number, *one[1:], one.tree) for one in listed] or [(number, "", "", "", "no parse")]
        caption = f"{size:,} samples a sentence ({self.method}); the leading trees"
        caption += f" of the first {most_sentences} of {sentences:,} sentences" if sentences > most_sentences else ""
        return html_table(("sentence", "count", "estimate", "standard error", "tree"), rows, caption)

    @property
    def _dtype(self) -> torch.dtype:
        return widest_float(self.keys.device)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        size = self.keys.shape[1]
        if size * sum(self._source.lengths) <= _MOST_STORED_WORDS:
            state["_source"] = StoredSource(self._source, self._key_tally.sentence, self._key_tally.first, size)
        return state

    @cached_property
    def _key_tally(self) -> Tally:
        return Tally.of(self.keys, self.parsed)

    @cached_property
    def _pooled(self) -> tuple[Tally, Tensor]:
        """The tally of the trees as they show, and the row in it of each distinct key."""
        tally = self._key_tally
        if self._source.keys_are_trees or not len(tally.count):
            return tally, torch.arange(len(tally.count), device=tally.count.device)
        tree, start, end, label = self._source.brackets(tally.sentence, tally.first).T.contiguous()
        place = torch.arange(len(tree), device=tree.device) - torch.searchsorted(tree, tree)
        # A hash of what shows of each tree, by which its binarizations are pooled.
        shown = torch.zeros_like(tally.count).index_add_(0, tree, randomness.edge_key(label, start, place, end))
        order, opens = group(tally.sentence, shown)
        pool = torch.empty_like(order).scatter_(0, order, opens.cumsum(0) - 1)
        sentence = take(tally.sentence, order[opens])
        first = torch.zeros_like(sentence).scatter_reduce_(0, pool, tally.first, "amin", include_self=False)
        count = torch.zeros_like(first).index_add_(0, pool, tally.count)
        pooled, order = Tally(sentence, first, count).sorted()
        return pooled, take(order.argsort(), pool)

    @property
    def _tally(self) -> Tally:
        return self._pooled[0]

    @property
    def _distinct(self) -> Tensor:
        """[parsed, S] the index in the tally of each sample's tree."""
        return self.tree_index[self.parsed]

    @cached_property
    def _tree_log_probs(self) -> Tensor:
        """[D]"""
        return self._source.log_probs(self._tally.sentence, self._tally.first)

    @cached_property
    def _batches(self) -> tuple[Tensor, Tensor]:
        """For batch means: each sample's batch [S], and the batches' sizes."""
        assert self._chains is not None
        # Whole chains are independent however slowly they mix, so they are cut only where there are too few.
        size = self.keys.shape[1]
        chains = self._chains.count
        number = torch.arange(size, device=self.keys.device)
        steps = math.ceil(size / chains)
        pieces = min(math.ceil(_FEWEST_BATCHES / chains), steps)
        chain = number % chains
        piece = number * pieces // size
        batch = piece * chains + chain
        return batch, torch.bincount(batch).to(self._dtype)

    @cached_property
    def _weights(self) -> Tensor:
        """[B, S] the weights, summing to 1 for each sentence."""
        assert self.log_weights is not None
        return self.log_weights.to(self._dtype).softmax(1).nan_to_num_(nan=0.0)

    def _sums(self, distinct: Tensor, values: Tensor) -> Tensor:
        """[D] the sum of `values` by their trees, which are `distinct`."""
        return values.new_zeros(len(self._tally.count)).index_add_(0, distinct.flatten(), values.flatten())

    def _shares(self) -> Tensor:
        """[D] the estimate of each tree's posterior."""
        if self.log_weights is None:
            return self._tally.count.to(self._dtype) / self.keys.shape[1]
        return self._sums(self._distinct, self._weights[self.parsed])

    def _variances(self, shares: Tensor) -> Tensor:
        """[D] of the `shares` [D]: binomial, by the delta method under weights, and by batch means for chains."""
        if self.log_weights is not None:
            squares = self._weights.square()
            own = self._sums(self._distinct, squares[self.parsed])
            total = take(squares.sum(1), self._tally.sentence)  # 1 / the effective sample size
            # Where one weight swamps the rest, the delta method says 0. Half an effective sample is the least.
            return torch.maximum(own * (1 - shares) ** 2 + (total - own) * shares**2, (total / 2) ** 2)
        size = self.keys.shape[1]
        independent = shares * (1 - shares) / size
        if self._chains is None or size == 1:
            return independent

        batch, batch_size = self._batches
        batches = len(batch_size)
        code = (self._distinct * batches + batch).flatten().sort().values
        opens = run_starts(code).nonzero()[:, 0]
        count = opens.diff(append=opens.new_tensor([len(code)])).to(shares.dtype)
        code = take(code, opens)
        squares = self._sums(code // batches, count**2 / take(batch_size, code % batches)) / size
        return torch.maximum((squares - shares**2) / (batches - 1), independent)

    @cached_property
    def _mixing(self) -> Mixing:
        """The worse of the chains' own statistic and of whether a sample is the most frequent tree."""
        assert self._chains is not None
        chains, statistic = self._chains
        tally = self._tally
        leads = torch.zeros_like(statistic)
        if len(tally.count):
            leads[self.parsed] = (self._distinct == tally.leader[self._distinct]).to(leads.dtype)
        steps = self.keys.shape[1] // chains
        series = torch.cat([statistic, leads])[:, : steps * chains].reshape(2 * len(leads), steps, chains)
        r_hat, size = (column.view(2, -1) for column in mixing(series.transpose(1, 2)))
        return Mixing(r_hat.amax(0), size.amin(0))


def by_sentence(values: Tensor, parsed: Tensor, samples: int, missing: float = 0) -> Tensor:
    """[B, S] from the `values` of the sentences that are `parsed` [B], with `missing` for the others."""
    return values.new_full((len(parsed), samples), missing).masked_scatter_(parsed[:, None], values)


def with_source(samples: Samples, wrap: Callable[[Source], Source]) -> Samples:
    """The same samples, whose trees come from `wrap` of their source."""
    return replace(samples, _source=wrap(samples._source))  # noqa: SLF001


def distinct_trees(samples: Samples, rows: Tensor | None = None) -> tuple[Tensor, list[Tree]]:
    """The sentence [D] and the tree of each row of `tree_index`, or of some `rows` that are sorted by sentence."""
    sentence, first, _ = (column if rows is None else take(column, rows) for column in samples._tally)  # noqa: SLF001
    return sentence, samples._source.trees(sentence, first)  # noqa: SLF001


def printed_estimates(samples: Samples, top: int | None) -> list[list[list[Any]]]:
    """For each sentence, the four columns of its `estimates`, with the trees as text."""
    return samples._ranked(top, samples._source.texts)  # noqa: SLF001


def distinct_shares(samples: Samples) -> tuple[Tensor, Tensor]:
    """The sentence [D] and the estimate [D] of each row of `tree_index`."""
    return samples._tally.sentence, samples._shares()  # noqa: SLF001
