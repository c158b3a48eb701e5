"""A grammar with the back end that runs it, its memory budget, and the potentials that reweight its trees."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch

from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.potential import BatchPotential, Potential
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Backend, Chart
from dopgpu.trees.sentence import Sentence


class Engine(NamedTuple):
    grammar: Grammar
    backend: Backend
    memory: int  # in bytes
    potentials: tuple[Potential, ...] = ()  # in the order in which they apply

    def __reduce__(self) -> tuple[Any, ...]:
        """Only a `ParsedBatch` pickles its engine, and its potentials are bound by then."""
        return _unpickled, (self.grammar, self.backend.__name__, self.memory)  # type: ignore[attr-defined]

    def under(self, potential: Potential) -> Engine:
        """With one more potential, which applies before the others."""
        return self._replace(potentials=(potential, *self.potentials))

    def bind(self, sentences: Sequence[Sentence]) -> list[BatchPotential]:
        return [potential.bind(self, sentences) for potential in self.potentials]

    def inside(self, forest: Forest) -> Chart:
        with torch.no_grad():
            return self.backend.inside(forest)


def _unpickled(grammar: Grammar, backend: str, memory: int) -> Engine:
    return Engine(grammar, cast(Backend, importlib.import_module(backend)), memory)
