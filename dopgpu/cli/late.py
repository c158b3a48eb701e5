"""The modules that need torch. Each is imported when a command first uses it, so that help is quick."""

from typing import TYPE_CHECKING

from dopgpu.imports import Late

if TYPE_CHECKING:
    from dopgpu import model
    from dopgpu.inference import batching, constraints
    from dopgpu.prefixes import measures
    from dopgpu.runtime import devices, ranks
    from dopgpu.sampling import samples, storage
    from dopgpu.studies import experiments, fragment_counts, selfcheck, stopping_table, tables
else:
    batching = Late("dopgpu.inference.batching")
    constraints = Late("dopgpu.inference.constraints")
    devices = Late("dopgpu.runtime.devices")
    measures = Late("dopgpu.prefixes.measures")
    model = Late("dopgpu.model")
    ranks = Late("dopgpu.runtime.ranks")
    samples = Late("dopgpu.sampling.samples")
    storage = Late("dopgpu.sampling.storage")
    experiments = Late("dopgpu.studies.experiments")
    fragment_counts = Late("dopgpu.studies.fragment_counts")
    selfcheck = Late("dopgpu.studies.selfcheck")
    stopping_table = Late("dopgpu.studies.stopping_table")
    tables = Late("dopgpu.studies.tables")

__all__ = [
    "batching",
    "constraints",
    "devices",
    "experiments",
    "fragment_counts",
    "measures",
    "model",
    "ranks",
    "samples",
    "selfcheck",
    "stopping_table",
    "storage",
    "tables",
]
