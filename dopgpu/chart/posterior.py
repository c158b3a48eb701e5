"""The distribution over the parses of each sentence in a batch."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from dopgpu.caching import cached_property
from dopgpu.chart import gradients, samplers
from dopgpu.chart.given import parses_of
from dopgpu.chart.parses import Parses
from dopgpu.chart.samples import Samples
from dopgpu.chart.span_scores import checked_scores, edge_scores, with_scores
from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.interface import Backend, Chart
from dopgpu.kernels.segments import log_sums, take
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import as_tree

if TYPE_CHECKING:
    from torch_struct import TreeCRF

    from dopgpu.chart.constraints import Constraints, Restriction
    from dopgpu.chart.counting import ParseCount

_RETRY_FACTOR = 0.03  # by which the threshold falls for a sentence that pruning has lost
_LAST_THRESHOLD = 1e-10  # below which it becomes 0


class Engine(NamedTuple):
    """A grammar and the means to run it."""

    grammar: Grammar
    backend: Backend
    memory: int

    def inside(self, forest: Forest) -> Chart:
        with torch.no_grad():
            return self.backend.inside(forest)

    def score(self, parses: Parses) -> Tensor:
        """[T] the exact log probability of each tree, jointly with its sentence."""
        if not len(parses):
            return self.grammar.log_gamma.new_empty(0)
        return gradients.log_roots(self.inside(parses.forest(self.memory)))


class Span(NamedTuple):
    label: str
    start: int
    end: int
    p: float


class Posterior:
    """B sentences of at most n words, parsed. Made by `Model.posterior`.

    All that it reports is of the forest that was searched: the whole model where `thresholds` is 0, and otherwise the
    trees that pruning has left. A sentence without a parse has a `log_partition` of -inf. `span_scores`
    [B, n, n + 1] or [B, n, n + 1, labels] are added to a tree's log weight for each node that it shows, and a tree that
    breaks its sentence's `constraints` has no weight.

    Within the package, the members that start with `_` are what samplers and decoders work from.
    """

    def __init__(
        self,
        engine: Engine,
        batch: Batch,
        prune: float,
        *,
        span_scores: Tensor | None = None,
        constraints: Iterable[Constraints | None] | None = None,
    ) -> None:
        self._engine, self._batch = engine, batch
        self._span_scores = None if span_scores is None else checked_scores(engine.grammar, batch, span_scores)
        self._constraints: tuple[Constraints, ...] | None = None  # or one for each sentence, some perhaps empty
        self._restriction: Restriction | None = None
        if constraints is not None:
            self._constrain(constraints)
        self._thresholds = [prune] * len(batch)
        while True:
            threshold = torch.tensor(self._thresholds, dtype=engine.grammar.dtype, device=engine.grammar.device)
            rules, parsable = self._prune(threshold)
            self._forest = self._conditioned(engine.backend.pack(engine.grammar, batch, rules, engine.memory))
            del rules
            if not any(self._thresholds):
                return
            found, parsable_list = torch.stack([self._chart.log_roots().isfinite(), parsable]).tolist()
            self._parsed = [index for index, has_parse in enumerate(found) if has_parse]
            lost = [index for index, old in enumerate(self._thresholds) if old and not found[index]]
            if not lost:
                return
            for index in lost:
                # The backbone's "no parse" may be underflow, so it is confirmed by a pass over truth values.
                lower = self._thresholds[index] * _RETRY_FACTOR
                self._thresholds[index] = lower if lower >= _LAST_THRESHOLD and parsable_list[index] else 0.0
            del self._chart, self._parsed

    def _constrain(self, constraints: Iterable[Constraints | None]) -> None:
        from dopgpu.chart.constraints import Restriction, checked_constraints

        checked = checked_constraints(self._engine.grammar, self._batch, constraints)
        if any(each.required or each.forbidden or each.consistent for each in checked):
            self._constraints, self._restriction = checked, Restriction.of(self._engine.grammar, self._batch, checked)

    def _prune(self, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        engine = self._engine
        if self._restriction is None:
            return engine.backend.prune(engine.grammar, self._batch, threshold, engine.memory)
        return self._restriction.prune(engine.backend, engine.grammar, self._batch, threshold, engine.memory)

    def _conditioned(self, forest: Forest) -> Forest:
        """Any unweighted forest over this batch, under the constraints and with the span scores."""
        if self._restriction is not None:
            forest = self._restriction.apply(forest)
        return forest if self._span_scores is None else with_scores(forest, self._span_scores)

    def _log_roots(self, chart: Chart) -> Tensor:
        """[roots] of the chart of a conditioned forest, with gradients."""
        scores = self._span_scores
        return gradients.log_roots(chart, None if scores is None else edge_scores(chart.forest, scores))

    @cached_property
    def _chart(self) -> Chart:
        return self._engine.inside(self._forest)

    @cached_property
    def _parsed(self) -> list[int]:
        """The sentences that have a parse."""
        return self._chart.log_roots().isfinite().nonzero()[:, 0].tolist()

    def _index(self, values: Sequence[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self._engine.grammar.device)

    @cached_property
    def _edge_posteriors(self) -> Tensor:
        with torch.no_grad():
            return self._chart.edge_posteriors()

    def _score(self, parses: Parses) -> Tensor:
        """[T] the log weight of each tree, on the scale of `log_partition`."""
        if not len(parses):
            return self._log_roots(self._chart)[:0]  # empty, but in the graph, so that a backward pass gives zeros
        return self._log_roots(self._engine.inside(self._conditioned(parses.forest(self._engine.memory))))

    def __len__(self) -> int:
        return len(self._batch)

    @property
    def sentences(self) -> tuple[Sentence, ...]:
        return self._batch.sentences

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels along the last dimension of `marginals`."""
        return self._engine.grammar.labels

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The threshold at which each sentence was pruned in the end; 0 is exact."""
        return tuple(self._thresholds)

    @property
    def log_partition(self) -> Tensor:
        """[B] the log probability of each sentence."""
        return self._log_roots(self._chart)

    def _labelled_items(self) -> tuple[Tensor, Tensor]:
        """The sentence, start, end and label [4, X] of the items that trees show, and their posteriors [X]."""
        forest = self._forest
        posterior = self._edge_posteriors.new_zeros(len(forest.items.symbol))
        posterior.index_add_(0, forest.edge_item, self._edge_posteriors)
        label = take(forest.grammar.symbol_label, forest.items.symbol)
        shown = ((label >= 0) & (posterior > 0)).nonzero()[:, 0]
        return torch.stack([*forest.items[:3], label])[:, shown], take(posterior, shown)

    @cached_property
    def marginals(self) -> Tensor:
        """[B, n, n + 1, labels] by start and end (exclusive), the expected number of nodes with each label."""
        where, posterior = self._labelled_items()
        n = self._batch.longest
        return posterior.new_zeros(len(self), n, n + 1, len(self.labels)).index_put_(tuple(where), posterior, True)

    def spans(self) -> list[list[Span]]:
        """For each sentence, the `marginals` above 0, by start, widest first."""
        where, posterior = self._labelled_items()
        sums: list[dict[tuple[int, int, int], float]] = [{} for _ in range(len(self))]
        for (sentence, start, end, label), p in zip(where.T.tolist(), posterior.tolist(), strict=True):
            sums[sentence][start, -end, label] = sums[sentence].get((start, -end, label), 0.0) + p
        labels = self.labels
        return [[Span(labels[label], start, -end, p) for (start, end, label), p in sorted(s.items())] for s in sums]

    def tree_crf(self) -> TreeCRF:
        """`marginals` as the potentials [B, n, n, labels] of a `torch_struct.TreeCRF`, whose ends are inclusive.

        Its `argmax` is the binary tree with the most correct constituents in expectation (Goodman 2001, section 1.3).
        """
        from torch_struct import TreeCRF

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*arg_constraints")
            return TreeCRF(self.marginals[:, :, 1:].clone(), lengths=self._batch.length)

    def rule_counts(self) -> list[dict[str, float]]:
        """For each sentence, the expected count of each rule, as in `{"S -> NP VP": 1.0, "V -> 'go'": 0.9}`."""
        from dopgpu.chart.rule_counts import rule_counts

        return rule_counts(self._forest, self._edge_posteriors)

    def parse_counts(self) -> list[ParseCount]:
        """For each sentence, the number of distinct trees."""
        from dopgpu.chart.counting import count_parses

        return count_parses(self._forest)

    def log_joint(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, jointly with it. Pruning plays no part."""
        if isinstance(trees, str) or len(trees) != len(self):
            raise DopError(f"expected a list of {len(self)} trees, one for each sentence")
        given = [(index, as_tree(tree)) for index, tree in enumerate(trees) if tree is not None]
        for index, tree in given:
            if tuple(tree.leaves()) != self.sentences[index].words:
                raise DopError(f"the words of tree {index + 1} are not those of its sentence")
        parses, _ = parses_of(self._engine.grammar, self._batch, given)
        return log_sums(self._score(parses), parses.sentence, len(self))

    def log_prob(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, given the sentence, as in torch-struct."""
        joint, partition = self.log_joint(trees), self.log_partition
        return torch.where(joint.isfinite(), joint - partition, -torch.inf)

    def sample(self, samples: int = 1000, *, seed: int = 0, method: str = "exact", **options: Any) -> Samples:
        """Draw `samples` derivations for each sentence. docs/sampling.md has the methods and their options."""
        return samplers.draw(self, samples, seed, method, **options)
