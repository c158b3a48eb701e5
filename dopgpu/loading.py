"""From a file to a model."""

from __future__ import annotations

import os

from dopgpu.errors import DopError
from dopgpu.grammar.model_file import looks_like_model, read_model
from dopgpu.model import Model


def load(path: str | os.PathLike[str]) -> Model:
    """The model that `Model.save` wrote."""
    try:
        if not looks_like_model(path):
            raise DopError("this is not a dopgpu model", path)
        return Model(*read_model(path))
    except OSError as error:
        raise DopError(error.strerror or str(error), path) from None
