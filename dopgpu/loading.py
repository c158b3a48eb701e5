"""From a model file, or from a grammar file of another tool, to a model."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import torch

from dopgpu.annotation.annotation import Annotation
from dopgpu.arguments import public
from dopgpu.encoders.scorer import SpanScorer
from dopgpu.ensembles.votes import Voters
from dopgpu.errors import DopError, unreadable, warn
from dopgpu.formats.model_file import read_model
from dopgpu.formats.overwriting import looks_like_model
from dopgpu.formats.samples.reading import read_samples
from dopgpu.formats.textfile import Source, source_name
from dopgpu.grammar.explicit.productions import WeightKind
from dopgpu.grammar.lexicon import UnknownWords
from dopgpu.grammar.start_symbol import started
from dopgpu.grammar.weights import unusable_weights
from dopgpu.imports import Late
from dopgpu.inference.potential import ModelPotential
from dopgpu.model import Model
from dopgpu.runtime.devices import choose_device
from dopgpu.runtime.garbage import without_collection
from dopgpu.sampling.samples import Chains, Samples
from dopgpu.sampling.storage import FileSource, placed

if TYPE_CHECKING:
    from dopgpu.formats.grammars import companions, reading
else:  # a model file needs neither them nor the sparse algebra that they bring
    companions = Late("dopgpu.formats.grammars.companions")
    reading = Late("dopgpu.formats.grammars.reading")


@public
def load(
    path: Source,
    *,
    lexicon: Source | None = None,
    format: str | None = None,
    start: str | None = None,
    encoding: str | None = None,
    weights: WeightKind | None = None,
    latent: bool | None = None,
    unknown: UnknownWords | None = None,
) -> Model:
    """The model that `Model.save` wrote, or that a grammar file, prefix or folder holds. See docs/reference/formats.md.

    Whatever is None is told from the files. Of the options, a model file takes `start`, and ignores `encoding`.

    >>> model.save("demo.dop")
    >>> dopgpu.load("demo.dop").info()["trees"]
    48
    """
    source_name(path)
    name = os.path.expanduser(path)
    if not os.path.isfile(name):
        name = companions.main_file(name)
    options: dict[str, Any] = {"format": format, "weights": weights, "latent": latent, "unknown": unknown}
    options["lexicon"] = None if lexicon is None else source_name(lexicon)
    try:
        if os.path.isfile(name) and looks_like_model(name):  # a pipe cannot be read twice
            if stray := [option for option, value in options.items() if value is not None]:
                raise DopError(f"this is a model file, and {stray[0]} is an option for grammar files", name)
            grammar, settings, members, extras = read_model(name)
            if unusable := grammar.derived(unusable_weights):
                warn(DopError(unusable, name))
            scorers = SpanScorer.of(extras, settings, os.path.dirname(name))
            potentials: list[ModelPotential] = [*Voters.of(members, settings), *scorers]
            annotation = Annotation.of(settings, extras)
            return Model(started(grammar, start), settings, potentials=potentials, annotation=annotation)
    except OSError as error:
        raise unreadable(error, name) from None

    with without_collection():
        return Model(*reading.read_grammar(name, start=start, encoding=encoding, **options))


@public
def load_samples(
    path: Source, *, sentences: slice | range | None = None, device: str | torch.device = "cpu"
) -> Samples:
    """The samples in a file that `Samples.save` or `dopgpu sample` has written. It needs no model.

    With a slice or a range of `sentences`, counted from 0, only those are read. So a file may be larger than memory.

    >>> posterior.sample(100).save("samples.safetensors")
    >>> dopgpu.load_samples("samples.safetensors").counts()[0].total()
    100
    """
    part = slice(None) if sentences is None else sentences
    if not isinstance(part, slice | range) or part.step not in (None, 1):
        raise DopError(f"sentences must be a slice or a range without a step, not {sentences!r}")
    target = choose_device(device)
    stored = read_samples(path, slice(part.start, part.stop))
    header, rows, _ = stored
    source = FileSource(stored, target)
    keys = torch.nn.functional.pad(placed(rows["trees.key"], target), (0, 1))[source.tree_index]
    log_weights = placed(rows["samples.log_weight"], target) if header.weighted else None
    chains = Chains(header.chains, placed(rows["samples.statistic"], target)) if header.chains else None
    return Samples(keys, source.tree_index[:, 0] >= 0, source, header.method, log_weights, header.approximate, chains)
