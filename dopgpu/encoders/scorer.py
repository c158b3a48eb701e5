"""The span scorer as part of a model: training it, what its file holds, and loading its encoder on first use."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dopgpu.encoders.chains import Classes
from dopgpu.encoders.evidence import Events, Evidence
from dopgpu.encoders.fitting import fitted
from dopgpu.encoders.network import SpanNetwork
from dopgpu.encoders.pretrained import Encoder, place_of
from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.engine import Engine
from dopgpu.inference.potential import BatchPotential
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.runtime.devices import choose_device
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

_WEIGHT = 4.0  # of a new scorer against the grammar's log probability; its file keeps it
_EXTRA = "scorer/"  # before the names of what is stored, in a model file
_NETWORK = "network."
_TUNED = "encoder."
_CPU = torch.device("cpu")

_loading = threading.Lock()  # the threads that parse all want the encoder at once


@contextmanager
def _usual_modes(device: torch.device) -> Iterator[None]:
    """Without the caller's default device and lower precision."""
    with _CPU, torch.autocast(device.type, enabled=False):
        yield


@contextmanager
def _undisturbed(device: torch.device) -> Iterator[None]:
    """For making networks. The caller's random numbers stay as they are."""
    random_devices = [device] if device.type == "cuda" else []
    with _usual_modes(device), torch.random.fork_rng(random_devices), torch.inference_mode(False):
        yield


def _arrays(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {prefix + name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}


@dataclass(frozen=True, eq=False)
class SpanScorer(LeanPickle):
    """The potential of a model with an encoder. It holds plain data, and makes its networks from that when it must."""

    encoder: str  # a name at the hub, or a folder
    layers: int
    weight: float
    stored: Mapping[str, Any]
    device: torch.device = _CPU

    @staticmethod
    def of(extras: Mapping[str, Any], settings: Mapping[str, Any], folder: str) -> tuple[SpanScorer, ...]:
        """The potentials of a model file in `folder`. A copy of the encoder there stands in for the named one."""
        if (name := settings.get("encoder")) is None:
            return ()
        beside = os.path.abspath(os.path.join(folder, name.replace("\\", "/").rpartition("/")[2]))
        place = beside if os.path.isdir(beside) and not os.path.isdir(name) else name
        own = {key.removeprefix(_EXTRA): value for key, value in extras.items() if key.startswith(_EXTRA)}
        return (SpanScorer(place, settings["encoder_layers"], settings["encoder_weight"], own),)

    @property
    def settings(self) -> dict[str, Any]:
        is_tuned = any(name.startswith(_TUNED) for name in self.stored)
        own = {"encoder_layers": self.layers, "encoder_weight": self.weight}
        return {"encoder": self.encoder, "fine_tune": is_tuned, **own}

    @property
    def kind(self) -> str:
        return "a model with an encoder"

    @property
    def grammars(self) -> tuple[Grammar, ...]:
        return ()

    @property
    def extras(self) -> dict[str, Any]:
        return {_EXTRA + name: value for name, value in self.stored.items()}

    def to(self, device: torch.device, dtype: torch.dtype) -> SpanScorer:
        """The networks compute in float32, whatever the grammar does."""
        return self if device == self.device else replace(self, device=device)

    @cached_property
    def _events(self) -> Events:
        return Events(Classes(tuple(map(tuple, self.stored["chains"])), tuple(self.stored["tags"])))

    def _tensors(self, prefix: str) -> dict[str, Tensor]:
        names = (name for name in self.stored if name.startswith(prefix))
        return {name.removeprefix(prefix): torch.tensor(self.stored[name]) for name in names}

    @cached_property
    def _networks(self) -> tuple[Encoder, SpanNetwork]:
        with _undisturbed(_CPU):
            encoder = Encoder(self.encoder, self.layers)
            tuned = self._tensors(_TUNED)
            if not (
                encoder.checksum() == self.stored["checksum"]
                and np.allclose(encoder.probe().numpy(), self.stored["probe"], rtol=1e-2, atol=1e-2)
                and tuned.keys() <= encoder.tunable().keys()
            ):
                raise DopError(
                    f"the encoder {self.encoder} is not the one that this model was trained with; "
                    "restore it, or train again"
                )
            encoder.model.load_state_dict(tuned, strict=False)
            network = SpanNetwork(encoder.width, self._events.classes)
            network.load_state_dict(self._tensors(_NETWORK))
            return encoder.to(self.device), network.eval().to(self.device)

    @torch.no_grad()
    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        with _loading:
            encoder, network = self._networks
        with _usual_modes(self.device):
            vectors = encoder([sentence.words for sentence in sentences])
            return Evidence.of(network, vectors, self._events, self.weight).bind(engine, sentences)


def check_encoder(encoder: object, fine_tune: bool) -> None:
    if encoder is None and fine_tune:
        raise DopError("fine_tune needs an encoder")
    if encoder is not None and not (isinstance(encoder, str | os.PathLike) and os.fspath(encoder)):
        raise DopError(f"encoder must be a name at Hugging Face or a folder, not {encoder!r}")


def train_scorer(trees: Sequence[Tree], name: str | os.PathLike[str], fine_tune: bool) -> SpanScorer:
    """It is trained on a CUDA device if there is one. The scorer itself is for the CPU, as a new grammar is."""
    place = place_of(name)
    classes = Classes.of(trees)
    device = choose_device("auto")
    with _undisturbed(device):
        encoder = Encoder(place)
        stored = {"checksum": encoder.checksum(), "probe": encoder.probe().numpy()}
        torch.default_generator.manual_seed(0)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(0)
        network = fitted(encoder.to(device), trees, classes, fine_tune)
    stored |= {"chains": classes.chains, "tags": classes.tags}
    stored |= _arrays(_NETWORK, network.state_dict()) | _arrays(_TUNED, encoder.tunable() if fine_tune else {})
    return SpanScorer(place, encoder.layers, _WEIGHT, stored)
