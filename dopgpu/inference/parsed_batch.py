"""A batch with its forest and its chart: what samplers, decoders and `Posterior` work from."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.inference import gradients
from dopgpu.inference.engine import Engine
from dopgpu.inference.potential import ForestPass
from dopgpu.inference.potentials.released_pickles import migrated
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.inference.tree_matching import match_trees
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.interface import Chart
from dopgpu.kernels.segments import log_sums, take, to_device, to_host
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.runtime.devices import is_out_of_memory
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

_RETRY_FACTOR = 0.03  # by which the threshold falls for a sentence that pruning has lost
_LAST_THRESHOLD = 1e-10  # below which it becomes 0


class ParsedBatch(LeanPickle):
    """B sentences of at most n words. One that pruning leaves without a parse is parsed again, with less pruning.

    Where nothing is pruned, the forest is listed on first use, as the slice sampler does without it.
    """

    def __init__(self, engine: Engine, batch: Batch, prune: float) -> None:
        self.potentials = engine.bind(batch.sentences)
        # What is parsed on this batch's behalf, such as the pieces of a fallback, is not theirs to judge.
        self.engine = engine._replace(potentials=())
        self.batch = batch
        self.prune = prune
        self.thresholds = [prune] * len(batch)
        self._pruned: Forest | None = None
        if prune:
            self._prune_until_parsed()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "potentials" in state else migrated(state))

    def _prune_until_parsed(self) -> None:
        while True:
            self._pruned, parsable = self._listed()
            if not any(self.thresholds):
                return
            self._log_z, is_parsable = (each.tolist() for each in to_host(self.chart.log_roots(), parsable))
            lost = [
                index
                for index, threshold in enumerate(self.thresholds)
                if threshold and not math.isfinite(self._log_z[index]) and index not in self.impossible
            ]
            if not lost:
                return
            for index in lost:
                # The backbone's "no parse" may be underflow, so it is confirmed by a pass over truth values.
                lower = self.thresholds[index] * _RETRY_FACTOR
                self.thresholds[index] = lower if lower >= _LAST_THRESHOLD and is_parsable[index] else 0.0
            if not any(is_parsable[index] for index in lost) and self._lack_a_parse(lost):
                return  # the others need no second pass
            del self.chart, self._log_z

    @cached_property
    def impossible(self) -> set[int]:
        """The sentences that a potential leaves no tree, so that no further search is worth it."""
        return {sentence for potential in self.potentials for sentence in potential.impossible}

    def _lack_a_parse(self, sentences: list[int]) -> bool:
        """Whether an exact forest pass over these alone shows that the grammar can parse none."""
        exact = self.batch.leaf_count.new_zeros(len(sentences))
        _, parsable = self._forest_pass(self.batch.select(self.index(sentences)), exact)
        return not parsable.any()

    def _forest_pass(self, batch: Batch, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        return self.engine.backend.prune(self.engine.grammar, batch, threshold, self.engine.memory)

    def _listed(self) -> tuple[Forest, Tensor]:
        """The forest at the present `thresholds`, and who has a parse under the backbone [B]."""
        grammar = self.engine.grammar
        thresholds = to_device(torch.from_numpy(np.array(self.thresholds, float)).to(grammar.dtype), grammar.device)
        forest_pass: ForestPass = self._forest_pass
        for potential in reversed(self.potentials):
            forest_pass = partial(potential.prune, forest_pass)
        rules, parsable = forest_pass(self.batch, thresholds)
        return self.conditioned(self.engine.backend.pack(grammar, self.batch, rules, self.engine.memory)), parsable

    @cached_property
    def _whole(self) -> Forest:
        return self._listed()[0]

    @property
    def forest(self) -> Forest:
        return self._whole if self._pruned is None else self._pruned

    def conditioned(self, forest: Forest) -> Forest:
        """Any forest over this batch, under the potentials."""
        for potential in self.potentials:
            forest = potential.apply(forest)
        return forest

    def check_has_fragments(self, purpose: str) -> None:
        if not all(potential.keeps_fragments for potential in self.potentials):
            raise DopError(f"{purpose} needs a single model: an ensemble weighs whole trees, and has no fragments")

    def _log_roots(self, chart: Chart) -> Tensor:
        """[roots] of the chart of a conditioned forest, with gradients."""
        potentials = self.potentials if torch.is_grad_enabled() else ()
        weights = [own for each in potentials if (own := each.differentiable_weights(chart.forest)) is not None]
        return gradients.log_roots(chart, reduce(torch.add, weights) if weights else None)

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

    def index(self, values: Sequence[int] | Ints) -> Tensor:
        # numpy reads a list faster than torch does.
        return to_device(torch.from_numpy(np.array(values, np.int64)), self.engine.grammar.device)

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
        posterior = forest.item_sums(by_edge)
        where, shown = forest.shown_items(posterior)
        return where, take(posterior, shown)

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
        forest = self.forest
        kept = (forest.edge_key + take(forest.items.sentence, forest.edge_item)).sort().values
        needed = trees.edge_keys + take(trees.sentence, trees.tree)
        is_missing = torch.searchsorted(kept, needed) == torch.searchsorted(kept, needed, right=True)
        return torch.zeros_like(trees.sentence).index_add_(0, trees.tree, is_missing.long()) == 0

    def log_joint(self, trees: Sequence[tuple[int, Tree]]) -> Tensor:
        """[len(trees)] the log weight of each tree over the sentence with which it is paired, without pruning."""
        matched, pair = match_trees(self.engine.grammar, self.batch, trees)
        return log_sums(self.score(matched), pair, len(trees))


@torch.no_grad()
def exact_scores(engine: Engine, sentences: Sequence[Sentence], trees: Sequence[Tree]) -> list[float]:
    """The log weight of each tree jointly with its sentence, which is not parsed."""
    matched, pair = match_trees(engine.grammar, Batch.of(engine.grammar, sentences), list(enumerate(trees)))
    if not len(matched):
        return [-math.inf] * len(trees)
    forest = matched.forest(engine.memory)
    # The potentials must not see the tags, which are part of what is scored.
    for potential in engine.bind([Sentence(sentence.words) for sentence in sentences]):
        forest = potential.apply(forest)
    return log_sums(engine.inside(forest).log_roots(), pair, len(trees)).tolist()
