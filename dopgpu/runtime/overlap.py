"""Work that the host can do while it would otherwise wait for the device.

It takes no thread: one would hold Python's lock while the kernels are being launched, and so keep the device idle.
A *chore* is an iterator, each step of which does a part of the work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_chores: ContextVar[tuple[Iterator[object], ...]] = ContextVar("chores", default=())  # the most urgent first
_DONE = object()


@contextmanager
def meanwhile(chore: Iterator[object] | None) -> Iterator[None]:
    """Within this, the `chore` goes on at each wait, before those of outer blocks. None holds them all back.

    Whatever is left of it at the end is for the caller to finish or to drop.
    """
    token = _chores.set(() if chore is None else (chore, *_chores.get()))
    try:
        yield
    finally:
        _chores.reset(token)


def about_to_wait() -> None:
    """Call this between launching much work and reading its result. It takes one step of one chore."""
    for chore in _chores.get():
        with meanwhile(None):  # the step may itself wait
            if next(chore, _DONE) is not _DONE:
                return
