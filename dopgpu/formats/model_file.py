"""Model files: safetensors, with all that is not a tensor as JSON in the tensor `header`. Nothing is pickled."""

import dataclasses
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
import torch
from numpy.typing import NDArray

from dopgpu.errors import DopError
from dopgpu.formats.textfile import atomic_write
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import Lexicon
from dopgpu.grammar.tagger import Tagger
from dopgpu.grammar.training_trees import TrainingTrees

FORMAT_VERSION = 4  # a field, setting or extra that an older file lacks takes its default

# A file gets the oldest version whose readers serve its model rightly. Those of version 3 would ignore these settings.
_SETTINGS_OF_VERSION_4 = ("discontinuous", "function_tags", "encoder")
_EXTRA = "extra/"

_VERSION_KEY = "dopgpu_format_version"  # the only metadata, as safetensors writes several keys in no fixed order
_PARTS = {"grammar": Grammar, "lexicon": Lexicon, "tagger": Tagger, "training": TrainingTrees}


class StoredModel(NamedTuple):
    grammar: Grammar
    settings: dict[str, Any]
    members: list[Grammar]  # of an ensemble
    extras: dict[str, Any]  # what else the model holds: arrays, and values that JSON can write


def _version(settings: Mapping[str, Any], members: Sequence[Grammar]) -> int:
    if any(map(settings.get, _SETTINGS_OF_VERSION_4)):
        return 4
    return 3 if members else 2


def _checksum(arrays: dict[str, NDArray]) -> int:
    checksum = 0
    for name in sorted(arrays.keys() - {"checksum"}):
        described = f"{name} {arrays[name].dtype} {arrays[name].shape}".encode()
        checksum = zlib.crc32(arrays[name].tobytes(), zlib.crc32(described, checksum))
    return checksum


def _fields(grammar: Grammar, prefix: str) -> Iterator[tuple[str, Any]]:
    owners: tuple[Any, ...] = (grammar, grammar.lexicon, grammar.lexicon.tagger, grammar.training)
    for part, owner in zip(_PARTS, filter(None, owners), strict=False):
        for name in (spec.name for spec in dataclasses.fields(owner) if spec.init and spec.name not in _PARTS):
            yield f"{prefix}{part}.{name}", getattr(owner, name)


def _grammar(stored: dict[str, Any], prefix: str) -> Grammar:
    fields: dict[str, dict[str, Any]] = {part: {} for part in _PARTS}
    for key, value in stored.items():
        part, _, name = key.removeprefix(prefix).partition(".")
        if key.startswith(prefix) and part in _PARTS:
            if isinstance(value, np.ndarray):
                value = value.astype(np.int64) if value.dtype == np.int32 else value
                value = torch.from_numpy(value) if part == "grammar" else value
            fields[part][name] = tuple(value) if isinstance(value, list) else value
    lexicon = Lexicon(tagger=Tagger(**fields["tagger"]), **fields["lexicon"])
    training = TrainingTrees(**fields["training"]) if fields["training"] else None
    return Grammar(lexicon=lexicon, training=training, **fields["grammar"])


def _prefixes(member_count: int) -> list[str]:
    """Of the names of the model's own grammar, and of those of an ensemble's members."""
    return ["", *(f"member{number}/" for number in range(member_count))]


def write_model(
    path: str | os.PathLike[str],
    grammar: Grammar,
    settings: dict[str, Any],
    members: Sequence[Grammar] = (),
    extras: Mapping[str, Any] | None = None,
) -> None:
    header: dict[str, Any] = {"settings": settings, "members": len(members)}
    arrays: dict[str, NDArray] = {}
    for each, prefix in zip((grammar, *members), _prefixes(len(members)), strict=True):
        for name, value in _fields(each.host, prefix):
            if isinstance(value, torch.Tensor | np.ndarray):
                array = np.ascontiguousarray(value.detach() if isinstance(value, torch.Tensor) else value)
                arrays[name] = array.astype(np.int32) if array.dtype == np.int64 else array
            else:
                header[name] = value
    for name, value in (extras or {}).items():
        if isinstance(value, np.ndarray):
            arrays[_EXTRA + name] = np.ascontiguousarray(value)
        else:
            header[_EXTRA + name] = value
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    arrays["checksum"] = np.array([_checksum(arrays)], np.int64)
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(arrays, {_VERSION_KEY: str(_version(settings, members))}))


def read_model(path: str | os.PathLike[str]) -> StoredModel:
    try:
        with safetensors.safe_open(path, "np") as file:
            version = (file.metadata() or {}).get(_VERSION_KEY)
            if version is None:
                raise DopError("this is a safetensors file, but not a dopgpu model; load_samples reads samples", path)
            if version not in map(str, range(1, FORMAT_VERSION + 1)):
                raise DopError(
                    f"the model has format version {version}, and this dopgpu reads up to {FORMAT_VERSION}; "
                    "upgrade dopgpu",
                    path,
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        raise DopError("the model file is truncated or damaged; copy or train it again", path) from None
    # The kernels do not check their indexes, so a damaged file must not reach them.
    if "checksum" not in arrays or arrays["checksum"].tolist() != [_checksum(arrays)]:
        raise DopError("the model file is damaged: its checksum is wrong; copy or train it again", path)

    header = json.loads(arrays["header"].tobytes())
    stored = header | arrays
    grammar, *members = (_grammar(stored, prefix) for prefix in _prefixes(header.get("members", 0)))
    extras = {name.removeprefix(_EXTRA): value for name, value in stored.items() if name.startswith(_EXTRA)}
    return StoredModel(grammar, header["settings"], members, extras)
