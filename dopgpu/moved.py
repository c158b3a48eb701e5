"""Released programs and pickles name some modules by an earlier path. This keeps those paths importable."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "dopgpu.trees.treebank": "dopgpu.formats.treebanks.reading",
    "dopgpu.chart": "dopgpu.inference",
    "dopgpu.chart.constraints": "dopgpu.inference.constraints",
    "dopgpu.chart.counting": "dopgpu.inference.counting",
    "dopgpu.chart.posterior": "dopgpu.posterior",
    "dopgpu.chart.samples": "dopgpu.sampling.samples",
    "dopgpu.decode": "dopgpu.decoding",
    "dopgpu.decode.result": "dopgpu.decoding.result",
    "dopgpu.ensembles.ensemble": "dopgpu.model",
    "dopgpu.evaluate": "dopgpu.evaluation",
    "dopgpu.evaluate.bootstrap": "dopgpu.evaluation.bootstrap",
    "dopgpu.evaluate.params": "dopgpu.formats.evalb_params",
    "dopgpu.evaluate.permutations": "dopgpu.trees.permutations",
    "dopgpu.evaluate.scores": "dopgpu.evaluation.scores",
}
_RENAMED = {"dopgpu.ensembles.ensemble": {"Ensemble": "Model"}}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(importlib.import_module(_MOVED[module.__name__]))
        vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        vars(module).update({old: names[new] for old, new in _RENAMED.get(module.__name__, {}).items()})
