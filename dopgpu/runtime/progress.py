"""Progress bars for the long loops of training. Only a caller that asks sees them, and only on a terminal."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_DELAY = 1.0  # seconds that a loop runs before its bar appears

_is_shown = ContextVar("is_shown", default=False)


@contextmanager
def showing_progress() -> Iterator[None]:
    token = _is_shown.set(True)
    try:
        yield
    finally:
        _is_shown.reset(token)


def report(line: str) -> None:
    """Print a line to standard error within `showing_progress`, on a terminal or not."""
    if _is_shown.get():
        print(f"dopgpu: {line}", file=sys.stderr, flush=True)


def with_progress(items: Iterable[T], doing: str, unit: str) -> Iterable[T]:
    """`items`, counted on standard error within `showing_progress`."""
    if not _is_shown.get():
        return items
    return tqdm(items, desc=doing, unit=f" {unit}", delay=_DELAY, disable=None, leave=False)
