"""The names that arguments and flags accept, in a module that costs nothing to import."""

from __future__ import annotations

from collections.abc import Sequence

from dopgpu.errors import DopError

ESTIMATORS = ("bonnema", "dop1", "equal-weights", "pcfg", "constant-beta")
OBJECTIVES = ("mpp", "mcp", "mpd", "viterbi", "shortest", "sl-dop", "max-rule", "mbr")
MPP_METHODS = ("rescore", "frequency", "bod", "bem", "bks", "bkst", "certify")
SAMPLERS = ("exact", "naive", "hoogweg", "bottom-up", "slice", "subset")
BACKENDS = ("auto", "torch", "numba", "triton")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise DopError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
