"""The one error type and the one warning type that dopgpu raises on purpose."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterable
from itertools import takewhile


class DopError(ValueError):
    """Bad input or an impossible request. The message is one line and starts with the file and line, if any."""

    def __init__(self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None) -> None:
        self.cause = cause
        self.path = path
        self.line = line
        place = [str(path)] if path is not None else []
        if line is not None:
            place.append(f"line {line}")
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)


class DopWarning(UserWarning):
    """Something that the user should know, and that does not stop the run."""


class ContradictionWarning(DopWarning):
    """Constraints that no tree can meet. The command line gives its own warning, with the file and line."""


class TooLongWarning(DopWarning):
    """Sentences that got no answer, from a call whose results have no status to say so."""


class NoSuchAttribute(DopError, AttributeError):
    """From a property that this object lacks, so that `hasattr` and tools that list members work."""


class OverBudget(DopError):
    """The work would not fit in the memory budget. Whoever formed the batch may split it and try again."""


def unreadable(error: OSError, path: str | os.PathLike[str]) -> DopError:
    return DopError(f"cannot read: {error.strerror or error}", path)


def lacking(words: Iterable[str]) -> str:
    """The end of a message about a sentence without a parse: the first few `words` that the grammar lacks, if any."""
    names = list(dict.fromkeys(words))
    more = f" and {len(names) - 5} more" if names[5:] else ""
    return f"; the grammar lacks the word{'s' * (len(names) > 1)} {', '.join(names[:5])}{more}" if names else ""


def warn(message: object, category: type[DopWarning] = DopWarning) -> None:
    """Issue a `DopWarning`, as from the line of the user's program that led to it."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))  # noqa: SLF001
    inside = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith(("dopgpu.", "torch.")), frames)
    warnings.warn(str(message), category, stacklevel=1 + sum(1 for _ in inside))
