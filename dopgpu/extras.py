"""Importing a library that only an extra installs."""

from __future__ import annotations

import importlib
from typing import Any

from dopgpu.errors import DopError


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DopError(f"this needs {package}: pip install {package}") from None
