"""A batch with its forest and its chart: what samplers, decoders and `Posterior` work from."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.inference import gradients
from dopgpu.inference.constraints import Constraints, Restriction, checked_constraints
from dopgpu.inference.engine import Engine
from dopgpu.inference.span_scores import checked_scores, edge_scores, pruning_factors, with_scores
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.inference.tree_matching import match_trees
from dopgpu.kernels import torch_backend
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.interface import Chart
from dopgpu.kernels.segments import log_sums, take, to_host
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.runtime.devices import is_out_of_memory
from dopgpu.trees.tree import Tree

_RETRY_FACTOR = 0.03  # by which the threshold falls for a sentence that pruning has lost
_LAST_THRESHOLD = 1e-10  # below which it becomes 0


class ParsedBatch(LeanPickle):
    """B sentences of at most n words. One that pruning leaves without a parse is parsed again, with less pruning.

    Where nothing is pruned, the forest is listed on first use, as the slice sampler does without it.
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
        if engine.scorer is not None:
            span_scores = engine.scorer(list(batch.sentences))
        self.votes = None if engine.voter is None else engine.voter(engine, batch.sentences)
        # What is parsed on this batch's behalf, such as the pieces of a fallback, is not the scorer's to judge.
        self.engine = engine._replace(scorer=None, voter=None)
        self.batch = batch
        self.prune = prune
        self.span_scores: Tensor | None = None
        if span_scores is not None or engine.scorer is not None:
            self.span_scores = checked_scores(engine.grammar, batch, span_scores)
        self.constraints: tuple[Constraints, ...] | None = None  # or one for each sentence, some perhaps empty
        self._restriction: Restriction | None = None
        if constraints is not None:
            self._constrain(constraints)
        self.thresholds = [prune] * len(batch)
        self._pruned: Forest | None = None
        while prune:
            self._pruned, parsable = self._listed()
            if not any(self.thresholds):
                return
            self._log_z, parsable_list = (each.tolist() for each in to_host(self.chart.log_roots(), parsable))
            lost = [index for index, old in enumerate(self.thresholds) if old and not math.isfinite(self._log_z[index])]
            if not lost:
                return
            for index in lost:
                # The backbone's "no parse" may be underflow, so it is confirmed by a pass over truth values.
                lower = self.thresholds[index] * _RETRY_FACTOR
                self.thresholds[index] = lower if lower >= _LAST_THRESHOLD and parsable_list[index] else 0.0
            if not any(parsable_list[index] for index in lost) and self._are_impossible(lost):
                return  # the others need no second pass
            del self.chart, self._log_z

    def _are_impossible(self, sentences: list[int]) -> bool:
        """Whether a pass over these alone shows that none has a parse. Under constraints it is not tried."""
        if self._restriction is not None:
            return False
        batch = self.batch.select(self.index(sentences))
        exact = self.batch.leaf_count.new_zeros(len(sentences))
        return not self.engine.backend.prune(self.engine.grammar, batch, exact, self.engine.memory)[1].any()

    def _listed(self) -> tuple[Forest, Tensor]:
        """The forest at the present `thresholds`, and who has a parse under the backbone [B]."""
        grammar = self.engine.grammar
        thresholds = torch.from_numpy(np.array(self.thresholds, float)).to(grammar.dtype).to(grammar.device)
        rules, parsable = self._prune(thresholds)
        return self.conditioned(self.engine.backend.pack(grammar, self.batch, rules, self.engine.memory)), parsable

    @cached_property
    def _whole(self) -> Forest:
        return self._listed()[0]

    @property
    def forest(self) -> Forest:
        return self._whole if self._pruned is None else self._pruned

    def _constrain(self, constraints: Iterable[Constraints | None]) -> None:
        checked = checked_constraints(self.engine.grammar, self.batch, constraints)
        if any(each.required or each.forbidden or each.consistent for each in checked):
            self.constraints, self._restriction = checked, Restriction.of(self.engine.grammar, self.batch, checked)

    def _prune(self, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        engine = self.engine
        prune = self.engine.backend.prune
        if engine.prunes_with_scores and self.span_scores is not None and any(self.thresholds):
            # An exact sentence's pass is over truth values, which no score may upset.
            scores = self.span_scores.masked_fill((threshold == 0).view(-1, *[1] * (self.span_scores.dim() - 1)), 0)
            prune = partial(torch_backend.prune, factors=pruning_factors(engine.grammar, scores))
        if self._restriction is None:
            return prune(engine.grammar, self.batch, threshold, engine.memory)
        return self._restriction.prune(prune, engine.grammar, self.batch, threshold, engine.memory)

    def conditioned(self, forest: Forest) -> Forest:
        """Any forest over this batch, under the constraints and with the span scores."""
        if self._restriction is not None:
            forest = self._restriction.apply(forest)
        if self.span_scores is not None:
            forest = with_scores(forest, self.span_scores)
        if self.votes is not None:
            own = forest.edge_log_weight
            forest = forest.replace(edge_log_weight=self.votes(forest) + (0 if own is None else own))
        return forest

    def check_has_fragments(self, purpose: str) -> None:
        if self.votes is not None:
            raise DopError(f"{purpose} needs a single model: an ensemble weighs whole trees, and has no fragments")

    def _log_roots(self, chart: Chart) -> Tensor:
        """[roots] of the chart of a conditioned forest, with gradients."""
        scores = self.span_scores
        if scores is None or not (scores.requires_grad and torch.is_grad_enabled()):
            return gradients.log_roots(chart)
        return gradients.log_roots(chart, edge_scores(chart.forest, scores))

    @cached_property
    def chart(self) -> Chart:
        return self.engine.inside(self.forest)

    @cached_property
    def _log_z(self) -> list[float]:
        return self.chart.log_roots().tolist()

    @cached_property
    def with_parse(self) -> list[int]:
        """The sentences that have a parse."""
        return [index for index, log_z in enumerate(self._log_z) if math.isfinite(log_z)]

    def index(self, values: Sequence[int]) -> Tensor:
        # numpy reads a list faster than torch does.
        return torch.from_numpy(np.array(values, np.int64)).to(self.engine.grammar.device)

    @cached_property
    def edge_posteriors(self) -> Tensor:
        with torch.no_grad():
            return self.chart.edge_posteriors()

    def score(self, parses: TreeArrays) -> Tensor:
        """[T] the log weight of each tree, on the scale of `log_partition`."""
        if not len(parses):
            return self._log_roots(self.chart)[:0]  # empty, but in the graph, so that a backward pass gives zeros
        return self._log_roots(self.engine.inside(self.conditioned(parses.forest(self.engine.memory))))

    def labelled_items(self, by_edge: Tensor | None = None, forest: Forest | None = None) -> tuple[Tensor, Tensor]:
        """The sentence, start, end and label [4, X] of the items that trees show, and their posteriors [X].

        With `by_edge` [E], the sums of those values instead, over the edges of `forest` if that is given.
        """
        forest = forest or self.forest
        by_edge = self.edge_posteriors if by_edge is None else by_edge
        posterior = by_edge.new_zeros(len(forest.items.symbol)).index_add_(0, forest.edge_item, by_edge)
        label = take(forest.grammar.symbol_label, forest.items.symbol)
        shown = ((label >= 0) & (posterior > 0)).nonzero()[:, 0]
        return torch.stack([*forest.items[:3], label])[:, shown], take(posterior, shown)

    @property
    def log_partition(self) -> Tensor:
        """[B] with gradients."""
        return self._log_roots(self.chart)

    def log_z(self) -> Sequence[float | None]:
        """`log_partition` as numbers, or None throughout if the chart does not fit in memory."""
        try:
            return self._log_z
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        return [None] * len(self.batch)

    def holds(self, trees: TreeArrays) -> Tensor:
        """[T] whether pruning has left all the anchored rules of each tree."""
        own = trees.forest(self.engine.memory)
        every = self.forest
        keys = [forest.edge_key + take(forest.items.sentence, forest.edge_item) for forest in (own, every)]
        # With the missing rules forbidden, only the trees that are held keep a value.
        chart = self.engine.inside(own.keep(torch.isin(*keys).nonzero()[:, 0]))
        return chart.log_roots().isfinite()

    def log_joint(self, trees: Sequence[tuple[int, Tree]]) -> Tensor:
        """[len(trees)] the log weight of each tree over the sentence with which it is paired, without pruning."""
        matched, pair = match_trees(self.engine.grammar, self.batch, trees)
        return log_sums(self.score(matched), pair, len(trees))
