"""The two reasons to import a module late: only an extra installs it, or it is slow and not always needed."""

import importlib
from functools import cache
from typing import Any

from dopgpu.errors import DopError

_imported = cache(importlib.import_module)


class Late:
    """Stands for a module, which is imported when one of its names is first used."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that only inspect this object must not set off the import
            raise AttributeError(name)
        return getattr(_imported(self._module), name)


def require(module: str, purpose: str = "this") -> Any:
    """An optional library, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DopError(f"{purpose} needs {package.replace('nltk', 'NLTK')}: pip install {package}") from None
