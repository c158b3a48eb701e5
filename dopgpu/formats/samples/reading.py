"""Reading some or all sentences of a file of samples. What is read is checked, and the rest is not touched."""

import json
import os
import zlib
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import safetensors
from numpy.typing import NDArray

from dopgpu.errors import DopError, unreadable
from dopgpu.formats.overwriting import SAMPLES_KEY, looks_like_model
from dopgpu.formats.samples.layout import TYPE_NAMES, VERSION, Column, Header, Rows, as_lines, checksum, group_of
from dopgpu.formats.textfile import Source
from dopgpu.runtime.arrays import Bools, Ints

_OPENING, _CLOSING, _NEWLINE = b"()\n"


class Stored(NamedTuple):
    """B sentences of a file."""

    header: Header
    rows: Rows
    offsets: dict[str, Ints]  # [B + 1] by group, within `rows`


class _Damage(Exception):
    """What is wrong with the file."""


def read_samples(path: Source, sentences: slice) -> Stored:
    name = os.path.expanduser(path)
    try:
        if not looks_like_model(name):
            raise DopError("this is no file of samples; Samples.save and dopgpu sample -o write them", path)
        with safetensors.safe_open(name, "np") as file:
            _check_version((file.metadata() or {}).get(SAMPLES_KEY), path)
            return _read(file, sentences)
    except OSError as error:
        raise unreadable(error, path) from None
    except safetensors.SafetensorError:
        raise DopError("the file of samples is truncated or damaged; copy it again", path) from None
    except _Damage as damage:
        raise DopError(f"the file of samples is damaged: {damage}; copy it again", path) from None


def _check_version(version: str | None, path: Source) -> None:
    if version is None:
        raise DopError("this is a safetensors file, but holds no samples; dopgpu.load reads a model", path)
    if version not in map(str, range(1, VERSION + 1)):
        cause = f"the samples have format version {version}, and this dopgpu reads up to {VERSION}; upgrade dopgpu"
        raise DopError(cause, path)


def _require(holds: object, cause: str) -> None:
    if not holds:
        raise _Damage(cause)


def _rows(file: Any, name: str, column: Column, first: int = 0, last: int | None = None) -> NDArray:
    _require(name in file.keys(), f"it lacks the tensor {name}")  # noqa: SIM118
    tensor = file.get_slice(name)
    length, *row = tensor.get_shape() or [-1]
    last = length if last is None else last
    _require(tuple(row) == column.row and 0 <= first <= last <= length, f"{name} has the wrong shape")
    _require(tensor.get_dtype() == TYPE_NAMES[column.dtype], f"{name} has the wrong type")
    return tensor[first:last] if first < last else np.empty((0, *row), column.dtype)


def _header(text: bytes) -> Header:
    try:
        fields = json.loads(text)
        header = Header._make(fields[name] for name in Header._fields)._replace(labels=tuple(fields["labels"]))
    except (ValueError, KeyError, TypeError):
        raise _Damage("its header cannot be read") from None
    counts = (header.samples, header.chains, header.positions)
    are_counts = all(isinstance(count, int) and count >= 0 for count in counts)
    are_names = all(isinstance(name, str) for name in (header.method, *header.labels))
    _require(are_counts and are_names and header.samples >= max(header.chains, 1), "its header has wrong values")
    return header


def _read(file: Any, sentences: slice) -> Stored:
    text = _rows(file, "header", Column("u1")).tobytes()
    _require(_rows(file, "checksum", Column("<i8"), 0, 1) == zlib.crc32(text), "the checksum of its header is wrong")
    header = _header(text)
    count = file.get_slice("checksum").get_shape()[0] - 1
    first, last, _ = sentences.indices(count)
    last = max(first, last)

    offsets = {"samples": np.arange(first, last + 1)}
    rows = {}
    for name, column in header.columns().items():
        group = group_of(name)
        if group not in offsets:
            offsets[group] = _rows(file, f"{group}.offsets", Column("<i8"), first, last + 1)
            _require((np.diff(offsets[group]) >= 0).all(), f"{group}.offsets fall")
        rows[name] = _rows(file, name, column, int(offsets[group][0]), int(offsets[group][-1]))
    offsets = {group: bounds - bounds[0] for group, bounds in offsets.items()}

    bounds = {group: list(pairwise(each.tolist())) for group, each in offsets.items()}
    for index, expected in enumerate(_rows(file, "checksum", Column("<i8"), first + 1, last + 1).tolist()):
        own = {name: values[slice(*bounds[group_of(name)][index])] for name, values in rows.items()}
        if checksum(own) != expected:
            raise _Damage(f"the checksum of sentence {first + index + 1} is wrong")
        try:
            _check_sentence(header, own)
        except _Damage as damage:
            raise _Damage(f"in sentence {first + index + 1}, {damage}") from None
    return Stored(header, rows, offsets)


def _lines(rows: Rows, name: str) -> list[str]:
    try:
        lines = as_lines(rows[name])
    except UnicodeDecodeError:
        raise _Damage(f"{name} is not UTF-8") from None
    _require(not len(rows[name]) or rows[name][-1] == _NEWLINE, f"{name} ends within a line")
    return lines


def _count_trees(rows: Rows, name: str) -> int:
    """The lines of a text, each of which must be one tree."""
    count = len(_lines(rows, name))
    text = rows[name]
    depth = np.cumsum((text == _OPENING).astype(np.int32) - (text == _CLOSING))
    ends = np.flatnonzero(text == _NEWLINE)
    is_outside = np.zeros(len(text), bool)  # a tree's last bracket, and the end of its line
    is_outside[ends] = True
    is_outside[ends - 1] = True
    is_whole = np.array_equal(depth == 0, is_outside) and (depth >= 0).all() and (text[ends - 1] == _CLOSING).all()
    _require(is_whole, f"{name} has a line that is no tree")
    return count


def _within(values: NDArray, count: int | NDArray) -> Bools:
    return (values >= 0) & (values < count)


def _check_sentence(header: Header, rows: Rows) -> None:
    """Another program may have written the file, so a right checksum does not make its numbers safe to index with."""
    words = _lines(rows, "words.text")
    _require(len(words) == 1, "the words are not one line")
    trees = len(rows["trees.key"])
    _require(_count_trees(rows, "notation.text") == trees == len(set(rows["trees.key"])), "trees and keys do not match")
    is_valid = _within(rows["samples.tree"], trees) if trees else rows["samples.tree"] == -1
    _require(is_valid.all(), "a sample names no tree")
    sizes = rows["trees.size"]
    start, end, label = rows["brackets.node"].T
    _require((sizes > 0).all() and sizes.sum() == len(label), "the trees' sizes do not add up to their brackets")
    is_valid = _within(start, end) & (end <= len(words[0].split())) & _within(label, len(header.labels))
    _require(is_valid.all(), "a bracket lies outside the words or has no label")
    if header.derivations:
        sizes = rows["samples.derivation_size"]
        uses = rows["uses.fragment"]
        _require(((sizes > 0) if trees else (sizes == 0)).all() and sizes.sum() == len(uses), "a derivation is cut off")
        _require(_within(uses, _count_trees(rows, "fragments.text")).all(), "a derivation names no fragment")
