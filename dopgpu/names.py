"""The names and defaults that arguments and flags share, in a module that costs nothing to import."""

from __future__ import annotations

from collections.abc import Sequence

from dopgpu.errors import DopError

ESTIMATORS = ("bonnema", "dop1", "equal-weights", "pcfg", "constant-beta")
OBJECTIVES = ("mpp", "mcp", "mpd", "viterbi", "shortest", "sl-dop", "max-rule", "mbr")
MPP_METHODS = ("rescore", "frequency", "bod", "bem", "bks", "bkst", "certify")
SAMPLERS = ("exact", "naive", "hoogweg", "bottom-up", "slice", "subset")
BACKENDS = ("auto", "torch", "numba", "triton")

# For the stopping rules.
DEFAULT_THETA = 1.5
DEFAULT_ERROR = 0.05
DEFAULT_MAX_SAMPLES = 100_000


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise DopError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
