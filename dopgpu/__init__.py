"""Data-Oriented Parsing with tensors. The names in `__all__` are the public interface; modules are not."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dopgpu.chart.posterior import Posterior
    from dopgpu.chart.samples import Samples
    from dopgpu.data import demo_treebank
    from dopgpu.decode.result import Parse
    from dopgpu.errors import DopError, DopWarning
    from dopgpu.loading import load
    from dopgpu.model import Model
    from dopgpu.training import train
    from dopgpu.trees.sentence import Sentence, read_sentences
    from dopgpu.trees.tree import Tree
    from dopgpu.trees.treebank import read_treebank

__version__ = "0.1.0"

# Names are imported when first used, so that `dopgpu --help` and `dopgpu eval` do not wait for torch.
_MODULES = {
    "chart.posterior": ["Posterior"],
    "chart.samples": ["Samples"],
    "decode.result": ["Parse"],
    "data": ["demo_treebank"],
    "errors": ["DopError", "DopWarning"],
    "loading": ["load"],
    "model": ["Model"],
    "training": ["train"],
    "trees.sentence": ["Sentence", "read_sentences"],
    "trees.tree": ["Tree"],
    "trees.treebank": ["read_treebank"],
}

__all__ = [
    "DopError",
    "DopWarning",
    "Model",
    "Parse",
    "Posterior",
    "Samples",
    "Sentence",
    "Tree",
    "demo_treebank",
    "load",
    "read_sentences",
    "read_treebank",
    "train",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"dopgpu.{module}"), name)
    raise AttributeError(f"module 'dopgpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
