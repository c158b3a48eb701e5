"""Importing a library that only an extra installs."""

from __future__ import annotations

import importlib
from typing import Any

from dopgpu.errors import DopError


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DopError(f"this needs {module.partition('.')[0]}: pip install 'dopgpu[{extra}]'") from None
