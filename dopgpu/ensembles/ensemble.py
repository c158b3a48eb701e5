"""The ensemble as a model. Its own grammar is the *frame*, a small PCFG whose trees the members vote on."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dopgpu.arguments import public
from dopgpu.ensembles.votes import VOTING, Voters
from dopgpu.errors import DopError
from dopgpu.formats.model_file import write_model
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.start_symbol import started
from dopgpu.inference.engine import Engine
from dopgpu.model import DEFAULT_MEMORY, Model, engine_of


class Ensemble(Model):
    """Made by `train(ensemble=True)` or `load`. docs/doing/ensembles.md defines its distribution."""

    def __init__(
        self,
        frame: Grammar,
        members: Sequence[Grammar],
        settings: Mapping[str, Any],
        backend: str = "auto",
        memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(frame, settings, backend, memory)
        self._members = tuple(members)

    def __repr__(self) -> str:
        size = f"{len(self._members)} members, {self.info()['states']:,} states"
        return f"<dopgpu.Model: an ensemble, {size}, {self.backend} on {self.device}>"

    @property
    def weights(self) -> Mapping[str, Tensor]:
        """An ensemble has none to change."""
        raise DopError("weights needs a single model, and this is an ensemble; train one without that option")

    def info(self) -> dict[str, Any]:
        """How the ensemble was made. Symbols, rules and states are those of the frame and the members together."""
        grammars = (self._grammar, *self._members)
        return super().info() | {
            "members": len(self._members),
            "symbols": sum(len(grammar.symbols) for grammar in grammars),
            "rules": sum(len(grammar.rule_parent) for grammar in grammars),
            "states": sum(grammar.state_count for grammar in grammars),
        }

    @public
    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        *,
        backend: str | None = None,
        memory: int | None = None,
    ) -> Ensemble:
        """As `Model.to`, for all the members."""
        frame = engine_of(super().to(device, dtype, backend=backend, memory=memory)).grammar
        stays = (frame.device, frame.dtype) == (self.device, self._grammar.dtype)
        members = self._members if stays else [member.to(frame.device, frame.dtype) for member in self._members]
        return Ensemble(frame, members, self._settings, backend or self._requested_backend, int(memory or self._memory))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the frame and the members into one file, whole or not at all."""
        write_model(path, self._grammar, self._settings, self._members)

    def _engine(self, start: str | None) -> Engine:
        engine = super()._engine(start)
        members = []
        for member in self._members:
            with contextlib.suppress(DopError):  # one that knows a label only by its parent cannot start from it
                members.append(started(member, engine.grammar.symbol_labels[engine.grammar.start]))
        voting = {name: self._settings[name] for name in VOTING if name in self._settings}
        return engine._replace(voter=Voters(tuple(members), **voting).votes)
