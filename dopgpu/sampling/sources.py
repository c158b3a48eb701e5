"""Where `Samples` gets its trees: a sample is only a key until it is drawn again, or recalled."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError, OverBudget
from dopgpu.inference.ambiguity import binarizes_one_way
from dopgpu.inference.gradients import conditional
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, take
from dopgpu.runtime.caching import LeanPickle
from dopgpu.runtime.devices import is_out_of_memory
from dopgpu.trees.drawing import drawn
from dopgpu.trees.tree import Tree

_BYTES_PER_WORD = 1500  # that a trace takes at most
_TRACE_SHARE = 8  # what is made from a trace takes several times the room of the trace


class Derivation(NamedTuple):
    """Fragments in leftmost order, and the log of the product of their weights."""

    fragments: tuple[Tree, ...]
    log_prob: float

    def _repr_svg_(self) -> str:
        return drawn(self.fragments, coloured=True)


def trace_pieces(forest: Forest, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """`columns` [W] in pieces whose traces fit; none of them is empty."""
    size = max(1, forest.memory // (_TRACE_SHARE * _BYTES_PER_WORD * forest.batch.longest))
    return (tuple(column[low : low + size] for column in columns) for low in range(0, len(columns[0]), size))


class Source(LeanPickle):
    """Its methods name W samples by their sentences [W], which come sorted, and their numbers [W]."""

    labels: tuple[str, ...]
    words: list[tuple[str, ...]]  # of the sentences
    lengths: list[int]
    positions: int  # n, in the shape of the marginals
    keys_are_trees = True  # rather than binarizations, of which a tree may have several

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        raise NotImplementedError

    def texts(self, sentence: Tensor, number: Tensor) -> list[str]:
        """How the trees print."""
        return list(map(str, self.trees(sentence, number)))

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[N, 4] the place among the W, the start, the end and the label of each node that shows, in preorder."""
        raise NotImplementedError

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[W] log P(tree | sentence)."""
        raise NotImplementedError

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        raise DopError("these samples are trees, without derivations")

    def span_counts(self, sentence: Tensor, number: Tensor, weight: Tensor) -> Tensor:
        """[B, n, n + 1, labels] the sum of `weight` [W] over the nodes at each place."""
        sample, *where = self.brackets(sentence, number).T
        return self._table(weight).index_put_((take(sentence, sample), *where), take(weight, sample), True)

    def _table(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.lengths), self.positions, self.positions + 1, len(self.labels))


class Replay(Protocol):
    """What a sampler over a forest leaves behind."""

    def edges(self, sentence: Tensor, number: Tensor, *, in_preorder: bool) -> tuple[Tensor, Tensor]:
        """[V] twice: for each node of these samples, its sample's place among them, and its edge."""

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]: ...


class ForestSource(Source):
    def __init__(self, parsed: ParsedBatch, replay: Replay, forest: Forest | None = None) -> None:
        """The edges that `replay` names are those of `forest`, which is that of `parsed` by default."""
        self._parsed = parsed
        self._replay = replay
        self._forest = forest or parsed.forest
        self.labels = parsed.engine.grammar.labels
        self.positions = parsed.batch.longest
        self.lengths = list(map(len, parsed.batch.sentences))

    @property
    def words(self) -> list[tuple[str, ...]]:  # type: ignore[override]
        return [sentence.words for sentence in self._parsed.batch.sentences]

    @property
    def keys_are_trees(self) -> bool:  # type: ignore[override]
        return self._parsed.engine.grammar.derived(binarizes_one_way)

    def _arrays(self, sentence: Tensor, number: Tensor) -> TreeArrays:
        edges = self._replay.edges(sentence, number, in_preorder=True)
        return TreeArrays.of_edges(self._forest, sentence, *edges)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        pieces = trace_pieces(self._forest, sentence, number)
        return [tree for piece in pieces for tree in self._arrays(*piece).trees()]

    def texts(self, sentence: Tensor, number: Tensor) -> list[str]:
        texts = []
        for piece in trace_pieces(self._forest, sentence, number):
            arrays = self._arrays(*piece)
            table, _ = arrays.read()
            texts += table.texts(np.arange(len(arrays)))
        return texts

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        return self._replay.derivations(sentence, number)

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        forest = self._forest
        parts = [sentence.new_empty(0, 4)]
        items = forest.items
        edge_label = take(take(forest.grammar.symbol_label, items.symbol), forest.edge_item)
        edge_start = take(items.start, forest.edge_item)
        edge_end = take(items.end, forest.edge_item)
        # The first column is room for the sample, so that the rows take one gather.
        edge_rows = torch.stack([edge_label, edge_start, edge_end, edge_label], 1)
        places = torch.arange(len(number), device=number.device)
        for *piece, place in trace_pieces(forest, sentence, number, places):
            sample, edge = self._replay.edges(*piece, in_preorder=True)
            shown = (take(edge_label, edge) >= 0).nonzero()[:, 0]
            rows = take(edge_rows, take(edge, shown))
            rows[:, 0] = take(place, take(sample, shown))
            parts.append(rows)
        return torch.cat(parts)

    def span_counts(self, sentence: Tensor, number: Tensor, weight: Tensor) -> Tensor:
        forest = self._forest
        by_edge = weight.new_zeros(len(forest.edge_bundle))
        for *piece, own in trace_pieces(forest, sentence, number, weight):
            sample, edge = self._replay.edges(*piece, in_preorder=False)
            by_edge.index_add_(0, edge, take(own, sample))
        where, sums = self._parsed.labelled_items(by_edge, forest)
        return self._table(weight).index_put_(tuple(where), sums, True)

    @torch.no_grad()
    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        log_partition = self._parsed.log_partition
        joint = [self._log_joint(*piece) for piece in trace_pieces(self._forest, sentence, number)]
        return conditional(torch.cat([log_partition[:0], *joint]), take(log_partition, sentence))

    def _log_joint(self, sentence: Tensor, number: Tensor) -> Tensor:
        """What it takes to score trees is known only when they are laid out, so a piece that does not fit is halved."""
        try:
            arrays = self._arrays(sentence, number)
            if self.keys_are_trees:
                return self._parsed.score(arrays)
            return self._parsed.log_joint(list(zip(sentence.tolist(), arrays.trees(), strict=True)))
        except Exception as error:
            if len(sentence) == 1 or not is_out_of_memory(error):
                raise
        return torch.cat([self._log_joint(*half) for half in zip(sentence.chunk(2), number.chunk(2), strict=True)])


class StoredSource(Source):
    """All that can be asked of a few samples. It pickles far smaller than the grammar that could draw them again."""

    def __init__(self, source: Source, sentence: Tensor, number: Tensor, size: int) -> None:
        """From the distinct samples [D] among the `size` of each sentence."""
        self.labels = source.labels
        self.words = source.words
        self.lengths = source.lengths
        self.positions = source.positions
        self.keys_are_trees = source.keys_are_trees
        self._size = size
        self._codes = (sentence * size + number).sort().values
        kept = self._codes // size, self._codes % size
        self._trees = source.trees(*kept)
        self._brackets = source.brackets(*kept)
        self._log_probs: Tensor | str
        try:
            self._log_probs = source.log_probs(*kept)
        except OverBudget as error:  # slices can sample from a forest that does not fit
            self._log_probs = error.cause
        parsed = sentence.unique()
        every = torch.arange(size, device=sentence.device)
        self._derivations: list[Derivation] | str
        try:
            self._derivations = source.derivations(parsed.repeat_interleave(size), every.repeat(len(parsed)))
        except DopError as error:
            self._derivations = error.cause

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "words" not in state:  # in a released pickle, only the trees have them
            tree_of = dict(zip((self._codes // self._size).tolist(), self._trees, strict=True))
            self.words = [tuple(tree_of[row].leaves()) if row in tree_of else () for row in range(len(self.lengths))]

    def _rows(self, sentence: Tensor, number: Tensor) -> Tensor:
        return torch.searchsorted(self._codes, sentence * self._size + number)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        return [self._trees[row] for row in self._rows(sentence, number).tolist()]

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        return brackets_of(self._brackets, self._rows(sentence, number), len(self._trees))

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        if isinstance(self._log_probs, str):
            raise OverBudget(self._log_probs)
        return take(self._log_probs, self._rows(sentence, number))

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        """Of all samples, as `Samples` asks for no fewer."""
        if isinstance(self._derivations, str):
            raise DopError(self._derivations)
        return self._derivations


def brackets_of(brackets: Tensor, trees: Tensor, count: int) -> Tensor:
    """Of the `brackets` [N, 4] of `count` trees, those of some `trees` [W], which are numbered anew."""
    sizes = torch.bincount(brackets[:, 0], minlength=count)
    place, rank = expand(take(sizes, trees))
    chosen = take(brackets, take(take(offsets(sizes), trees), place) + rank)
    chosen[:, 0] = place
    return chosen
