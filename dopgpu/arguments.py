"""The defaults and checks that arguments and flags share, in a module that costs nothing to import."""

import dataclasses
import difflib
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, Concatenate, Never, ParamSpec, TypeVar

from dopgpu.errors import DopError

P = ParamSpec("P")
R = TypeVar("R")
A = TypeVar("A")
S = TypeVar("S")

MAX_SAMPLES = 10_000_000
BACKENDS = ("auto", "torch", "numba", "triton")

# For the stopping rules.
DEFAULT_THETA = 1.5
DEFAULT_ERROR = 0.05
DEFAULT_MAX_SAMPLES = 100_000


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise DopError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limit = f" to {most:,}" if most < math.inf else ""
        raise DopError(f"{name} must be a whole number from {least}{limit}, not {value!r}")


def check_samples(count: int, name: str = "samples", least: int = 1) -> None:
    check_whole(name, count, least, MAX_SAMPLES)


def check_theta(theta: float) -> None:
    if not (isinstance(theta, Real) and 1 < float(theta) < math.inf):
        raise DopError(f"theta, the ratio of the two best parses, must be a finite number above 1, not {theta!r}")


def check_error(error: float) -> None:
    if not (isinstance(error, Real) and 0 < float(error) < 1):
        raise DopError(f"error must be a probability above 0 and below 1, not {error!r}")


def checked_seed(seed: object) -> int:
    if not isinstance(seed, Integral):
        raise DopError(f"seed must be a whole number, not {seed!r}")
    return int(seed)


class UnknownOption(DopError, TypeError):
    """It is a TypeError too, as Python's own complaint would be."""


def public(function: Callable[P, R]) -> Callable[P, R]:
    """For the calls that users make: numpy's scalars count as Python's, and a mistyped keyword gets a suggestion."""
    parameters = inspect.signature(function).parameters.values()
    known = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    takes_any = any(each.kind is each.VAR_KEYWORD and each.annotation not in ("Never", Never) for each in parameters)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> R:
        for name in () if takes_any else keywords.keys() - known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"see help({function.__qualname__})"
            raise UnknownOption(f"{function.__name__} has no option {name}; {hint}")
        return function(*map(_plain, arguments), **{name: _plain(value) for name, value in keywords.items()})

    return call


def _plain(value: Any) -> Any:
    return value.item() if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0 else value


def option(default: A, help: str, check: Callable[[Any], object] | None = None, **flag: Any) -> A:
    """Declare a field of a class of arguments. `check` raises on a bad value.

    `flag` is for the command line: `flag`, if its name is not the field's, or None if it has none; and `metavar`.
    """
    return dataclasses.field(default=default, metadata={"help": help, "check": check, **flag})


def check_options(arguments: Any) -> None:
    for field in dataclasses.fields(arguments):
        value = getattr(arguments, field.name)
        if value is not field.default and (check := field.metadata.get("check")):
            check(value)


def takes(kind: Callable[P, A]) -> Callable[[Callable[[S, A], R]], Callable[Concatenate[S, P], R]]:
    """For a public method that gets its arguments as one dataclass.

    Callers pass the fields themselves, and `help()` and type checkers show them as the method's parameters.
    """
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    lines = (f"{field.name}: {field.metadata['help']}" for field in fields if field.metadata)
    described = (textwrap.fill(line, 110, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines)
    unknown = inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD, annotation=Never)

    def decorate(method: Callable[[S, A], R]) -> Callable[Concatenate[S, P], R]:
        @functools.wraps(method)
        def call(self: S, /, *arguments: P.args, **keywords: P.kwargs) -> R:
            return method(self, kind(*arguments, **keywords))

        own = inspect.signature(method)
        parameters = [own.parameters["self"], *inspect.signature(kind).parameters.values(), unknown]
        vars(call)["__signature__"] = own.replace(parameters=parameters)
        call.__annotations__ = {field.name: field.type for field in fields} | {"return": own.return_annotation}
        call.__doc__ = "\n".join([inspect.getdoc(method) or "", "", "Args:", *described])
        return public(call)

    return decorate
