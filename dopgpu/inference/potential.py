"""What a potential must provide. It multiplies the weight of each tree by a factor, which may be 0."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.trees.sentence import Sentence

if TYPE_CHECKING:
    from dopgpu.inference.engine import Engine

# A back end's `prune`: from a batch and its thresholds [B], the rules that are kept and who has a parse [B].
ForestPass = Callable[[Batch, Tensor], tuple[AnchoredRules, Tensor]]


class Potential(Protocol):
    """As a call or a model gives it, before there is a batch."""

    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        """Do what is needed once for a batch, such as running a scorer."""


class ModelPotential(Potential, Protocol):
    """One that is part of a model, and so is moved and saved with it."""

    @property
    def kind(self) -> str:
        """What it makes of a model, for messages: "an ensemble"."""

    @property
    def grammars(self) -> tuple[Grammar, ...]:
        """The grammars that the model's file must hold for it, beside the model's settings."""

    @property
    def extras(self) -> Mapping[str, Any]:
        """What else that file must hold: arrays, and values that JSON can write, under names of its own."""

    def to(self, device: torch.device, dtype: torch.dtype) -> ModelPotential: ...


class BatchPotential(ABC):
    """A potential over B sentences of at most n words. `apply` defines it, and the rest only help a search."""

    keeps_fragments = True  # whether the grammar's fragments still explain the trees' weights
    impossible: Collection[int] = ()  # the sentences that it leaves no tree, under any grammar
    constrained: Collection[int] = ()  # the sentences whose trees must have or lack some brackets
    required_spans: Sequence[tuple[int, int, int]] = ()  # the sentence, start and end of spans that all trees have

    @abstractmethod
    def apply(self, forest: Forest) -> Forest:
        """Any forest over the sentences, reweighted. Items may be added, but keep their order."""

    def prune(self, forest_pass: ForestPass, batch: Batch, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        """Run the forest pass so that it keeps the rules that are likely under this potential."""
        return forest_pass(batch, threshold)

    def differentiable_weights(self, forest: Forest) -> Tensor | None:
        """[E] what `apply` has added to these edges' log weights, up to a constant, if a gradient is wanted by it."""
        return None

    def guide_scores(self, sentence: int, length: int) -> NDArray[np.float32] | None:
        """[length, length + 1, labels + 1] rough log weights of nodes, to cut slices by. Hidden nodes come last."""
        return None

    def for_backoff(self, sentences: list[int], longest: int) -> Potential | None:
        """What holds for some of the sentences under a weaker grammar with the same labels."""
        return None
