"""The conditions of an experiment: which settings exist, and the grids that combine them."""

import difflib
import inspect
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

from dopgpu.decoding.options import Options
from dopgpu.errors import DopError
from dopgpu.training import default_estimator, list_fragments, train

Settings = dict[str, Any]
Grid = Mapping[str, Any]  # for each setting, a value or a list of values

INDUCED = "pereira-schabes"  # the estimator that learns a PCFG from brackets alone


class _Setting(NamedTuple):
    default: Any
    kind: Any  # a type annotation


def _keywords(function: Callable[..., Any], *without: str) -> dict[str, _Setting]:
    hints = get_type_hints(inspect.unwrap(function))
    parameters = inspect.signature(function).parameters
    return {name: _Setting(p.default, hints[name]) for name, p in parameters.items() if name not in without}


_DATA = {"train_size": _Setting(None, int | None), "train_length": _Setting(None, int | None)}
_TRAINING = _keywords(train, "trees")
LISTING = _keywords(list_fragments, "trees", "seed")
_INDUCTION = {"nonterminals": _Setting(15, int), "iterations": _Setting(30, int)}
PARSING = _keywords(Options, "seed", "loss") | {
    "prune": _Setting(None, float | None),
    "start": _Setting(None, str | None),
}
_SETTINGS = _TRAINING | LISTING | _INDUCTION | _DATA | PARSING
SETTING_NAMES = tuple(_SETTINGS)

_UNBINARIZED = {"markov": None, "split_labels": False}  # what a list of fragments always is
_WORDS = {"none": None, "true": True, "false": False}


class Condition(NamedTuple):
    name: str
    settings: Settings  # all that apply, defaults included
    refusal: str | None  # why the given settings do not go together


def _defaults(*groups: dict[str, _Setting]) -> Settings:
    return {name: setting.default for group in groups for name, setting in group.items()}


def _completed(given: Settings, defaults: Settings) -> tuple[Settings, str | None]:
    """The settings with their defaults, and the reason if one of them does not apply to this kind of model."""
    fixed: Settings = {}
    if given.get("estimator") == INDUCED:
        kind = f"the {INDUCED} estimator"
        settings = {"estimator": INDUCED} | _defaults(_INDUCTION)
    elif given.keys() & (LISTING.keys() - _TRAINING.keys()):
        kind = "a list of fragments"
        fixed = _UNBINARIZED
        settings = _defaults(LISTING) | {"unknown": _TRAINING["unknown"].default} | fixed
    else:
        kind = "a trained DOP model"
        settings = _defaults(_TRAINING)
    settings |= _defaults(_DATA, PARSING)
    settings |= {name: value for name, value in defaults.items() if name in settings}
    foreign = [
        (name, value) for name, value in given.items() if name not in settings or fixed.get(name, value) != value
    ]
    settings |= given
    # It is named, so that a condition which names it too is the same one.
    if settings["estimator"] is None and not settings.get("auto"):
        limited = any(settings.get(name) is not None for name in ("max_depth", "max_sites", "max_words"))
        settings["estimator"] = default_estimator(settings.get("heads"), bool(settings.get("ensemble")), limited)
    refusal = f"{_spelled(foreign[:1])} does not apply to {kind}" if foreign else None
    return settings, refusal


def _spelled(values: Iterable[tuple[str, Any]]) -> str:
    """As on the command line."""
    return " ".join(f"{name}={value if isinstance(value, str) else str(value).lower()}" for name, value in values)


def without_defaults(settings: Settings) -> Settings:
    defaults = _defaults(_TRAINING, PARSING)
    return {name: value for name, value in settings.items() if (name, value) not in defaults.items()}


def _read(text: str) -> Any:
    """None, a truth value or a number, if the text spells one."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text


def _checked(name: str, value: Any) -> Any:
    """The value in the setting's own type. Text is read as the command line spells it."""
    annotation = _SETTINGS[name].kind
    kinds = (str,) if get_origin(annotation) is Literal else get_args(annotation) or (annotation,)
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    read = _read(value) if isinstance(value, str) else value
    if isinstance(value, str) and str in kinds:
        return None if read is None and type(None) in kinds else value
    if read is None or isinstance(read, bool):
        if type(read) in kinds:
            return read
    elif int in kinds and isinstance(read, Integral):
        return int(read)
    elif float in kinds and isinstance(read, Real) and math.isfinite(read):
        return float(read)
    names = {int: "a whole number", float: "a number", bool: "true or false", str: "a name", type(None): "none"}
    raise DopError(f"{name} takes {' or '.join(names[kind] for kind in kinds if kind in names)}, not {value!r}")


def _product(grid: Grid) -> list[Settings]:
    if not isinstance(grid, Mapping):
        raise DopError(f"a grid maps settings to lists of values, as in {{'max_depth': [1, 2]}}; found {grid!r}")
    axes = []
    for name, values in grid.items():
        if name not in _SETTINGS:
            close = difflib.get_close_matches(str(name), SETTING_NAMES, n=1)
            hint = f"did you mean {close[0]}?" if close else f"choose from {', '.join(SETTING_NAMES)}"
            raise DopError(f"there is no setting {name!r}; {hint}")
        listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if not listed:
            raise DopError(f"the setting {name} has no values")
        axes.append([(name, _checked(name, value)) for value in listed])
    return [dict(point) for point in itertools.product(*axes)]


def conditions_of(grid: Grid | None, vary: Grid | Iterable[Grid] | None, defaults: Settings) -> list[Condition]:
    """Each point of `grid`, followed by its variations. Of conditions that come to the same, the first stays."""
    if isinstance(vary, Mapping):
        vary = [{name: values} for name, values in vary.items()]
    points = _product({} if grid is None else grid)
    changes = [{}, *(change for one in vary or () for change in _product(one))]
    shared = [item for item in points[0].items() if all(item in point.items() for point in points)]
    conditions: list[Condition] = []
    for point, change in itertools.product(points, changes):
        given = point | change
        settings, refusal = _completed(given, defaults)
        if all(settings != other.settings for other in conditions):
            name = _spelled(item for item in given.items() if item not in shared)
            conditions.append(Condition(name or "baseline", settings, refusal))
    return conditions
