"""What Ctrl-C and SIGTERM do to a command."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from types import FrameType
from typing import NamedTuple, NoReturn

from dopgpu.formats.textfile import discard_partial_files

_CLEAR_LINE = "\r\x1b[K"  # of a progress bar


class Ending(NamedTuple):
    cause: str
    status: int


INTERRUPTED = Ending("interrupted", 130)
TERMINATED = Ending("stopped by SIGTERM; --resume keeps the finished work", 2)


class Terminated(BaseException):
    """SIGTERM has come. Like KeyboardInterrupt it is no `Exception`, so it passes the handlers of bad input."""


def exit_on_signals() -> None:
    """Let either signal end the process on the spot, for a command that has the process to itself.

    An exception would be lost in a finalizer or a callback from compiled code, and would wait for the other threads.
    Nothing needs unwinding: files are replaced in one step, or can be resumed from any point.
    """
    endings: dict[int, Ending] = {signal.SIGINT: INTERRUPTED, signal.SIGTERM: TERMINATED}
    received = []

    def stop(number: int, _: FrameType | None) -> NoReturn:
        try:
            discard_partial_files()
            received.append(number)
            if len(received) == 1:  # a second signal may have cut into the first one's handler
                descriptor = sys.stderr.fileno()  # the stream itself may be in the middle of a write
                start = _CLEAR_LINE if os.isatty(descriptor) else ""
                os.write(descriptor, f"{start}dopgpu: {endings[number].cause}\n".encode())
        finally:
            os._exit(endings[number].status)

    for number in endings:
        if signal.getsignal(number) != signal.SIG_IGN:  # as Ctrl-C is in a shell's background job
            signal.signal(number, stop)


@contextlib.contextmanager
def raising_on_sigterm() -> Iterator[None]:
    """For a command within another program: SIGTERM raises `Terminated`, unless it has a handler already."""

    def stop(_: int, __: FrameType | None) -> NoReturn:
        raise Terminated

    if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
