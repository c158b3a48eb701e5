"""Data-Oriented Parsing with tensors. The names in `__all__` are the public interface; modules are not."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dopgpu.chart.constraints import Constraints
    from dopgpu.chart.posterior import Posterior
    from dopgpu.chart.samples import Samples
    from dopgpu.data import demo_treebank
    from dopgpu.decode.result import Parse
    from dopgpu.dense.posterior import from_dense
    from dopgpu.errors import DopError, DopWarning
    from dopgpu.evaluate.bootstrap import paired_bootstrap
    from dopgpu.evaluate.evalb import evalb
    from dopgpu.evaluate.experiments import experiment
    from dopgpu.evaluate.permutations import permutation_tree, read_pairs
    from dopgpu.evaluate.plots import plot_bks, plot_convergence, plot_marginals, plot_parses
    from dopgpu.evaluate.reordering import reorder, score_reordering
    from dopgpu.exporting import export, to_nltk, write_fragments
    from dopgpu.learning import random_pcfg, reestimate
    from dopgpu.loading import from_fragments, from_nltk, load
    from dopgpu.model import Model
    from dopgpu.structs import to_torch_struct
    from dopgpu.training import list_fragments, train
    from dopgpu.trees.drawing import to_svg
    from dopgpu.trees.sentence import Sentence, read_sentences
    from dopgpu.trees.tree import Tree
    from dopgpu.trees.treebank import read_treebank

__version__ = "0.1.0"

# Names are imported when first used, so that `dopgpu --help` and `dopgpu eval` do not wait for torch.
_MODULES = {
    "chart.constraints": ["Constraints"],
    "chart.posterior": ["Posterior"],
    "chart.samples": ["Samples"],
    "data": ["demo_treebank"],
    "decode.result": ["Parse"],
    "dense.posterior": ["from_dense"],
    "errors": ["DopError", "DopWarning"],
    "evaluate.bootstrap": ["paired_bootstrap"],
    "evaluate.evalb": ["evalb"],
    "evaluate.experiments": ["experiment"],
    "evaluate.permutations": ["permutation_tree", "read_pairs"],
    "evaluate.plots": ["plot_bks", "plot_convergence", "plot_marginals", "plot_parses"],
    "evaluate.reordering": ["reorder", "score_reordering"],
    "exporting": ["export", "to_nltk", "write_fragments"],
    "learning": ["random_pcfg", "reestimate"],
    "loading": ["from_fragments", "from_nltk", "load"],
    "model": ["Model"],
    "structs": ["to_torch_struct"],
    "training": ["list_fragments", "train"],
    "trees.drawing": ["to_svg"],
    "trees.sentence": ["Sentence", "read_sentences"],
    "trees.tree": ["Tree"],
    "trees.treebank": ["read_treebank"],
}

__all__ = [
    "Constraints",
    "DopError",
    "DopWarning",
    "Model",
    "Parse",
    "Posterior",
    "Samples",
    "Sentence",
    "Tree",
    "demo_treebank",
    "evalb",
    "experiment",
    "export",
    "from_dense",
    "from_fragments",
    "from_nltk",
    "list_fragments",
    "load",
    "paired_bootstrap",
    "permutation_tree",
    "plot_bks",
    "plot_convergence",
    "plot_marginals",
    "plot_parses",
    "random_pcfg",
    "read_pairs",
    "read_sentences",
    "read_treebank",
    "reestimate",
    "reorder",
    "score_reordering",
    "to_nltk",
    "to_svg",
    "to_torch_struct",
    "train",
    "write_fragments",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"dopgpu.{module}"), name)
    raise AttributeError(f"module 'dopgpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
