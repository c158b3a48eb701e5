"""Samples whose trees are restored."""

from collections.abc import Callable

from torch import Tensor

from dopgpu.sampling.sources import Derivation, Source
from dopgpu.trees.tree import Tree


class RestoringSource(Source):
    """Tensors and derivations stay those of the grammar, in which a phrase with a gap stands as its parts."""

    def __init__(self, source: Source, restore: Callable[[Tree], Tree], keeps_text: bool) -> None:
        self._source = source
        self._restore = restore
        self._keeps_text = keeps_text
        self.labels = source.labels
        self.words = source.words
        self.lengths = source.lengths
        self.positions = source.positions

    @property
    def keys_are_trees(self) -> bool:  # type: ignore[override]
        return self._source.keys_are_trees

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        return list(map(self._restore, self._source.trees(sentence, number)))

    def texts(self, sentence: Tensor, number: Tensor) -> list[str]:
        return self._source.texts(sentence, number) if self._keeps_text else super().texts(sentence, number)

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        return self._source.brackets(sentence, number)

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        return self._source.log_probs(sentence, number)

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        return self._source.derivations(sentence, number)

    def span_counts(self, sentence: Tensor, number: Tensor, weight: Tensor) -> Tensor:
        return self._source.span_counts(sentence, number, weight)
