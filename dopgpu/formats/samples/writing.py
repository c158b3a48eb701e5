"""Writing a file of samples a sentence at a time, in bounded memory, whole or not at all.

safetensors puts the sizes of all tensors first, and its library writes only what is in memory. So each tensor grows in
a temporary file without a name, and they are joined behind the header at the end.
"""

import json
import math
import os
import shutil
import tempfile
import zlib
from collections import Counter
from contextlib import ExitStack
from typing import IO, Self

import numpy as np
from numpy.typing import ArrayLike

from dopgpu.errors import DopError
from dopgpu.formats.overwriting import SAMPLES_KEY
from dopgpu.formats.samples.layout import TYPE_NAMES, VERSION, Column, Header, Rows, checksum, group_of
from dopgpu.formats.textfile import Source, atomic_write, is_stream

_ALIGNMENT = 8


class SamplesWriter:
    """Use it in a `with` block. The file appears, or replaces an older one, only when the block ends well."""

    def __init__(self, path: Source, header: Header) -> None:
        self._path = path
        self._columns = header.columns()
        self._groups = sorted({group_of(name) for name in self._columns} - {"samples"})
        self._tensors = self._columns | {f"{group}.offsets": Column("<i8") for group in self._groups}
        self._tensors |= {"header": Column("u1"), "checksum": Column("<i8")}
        self._lengths: Counter[str] = Counter()
        self._spools: dict[str, IO[bytes]] = {}
        self._files = ExitStack()
        self._header = json.dumps(header._asdict()).encode()

    def __enter__(self) -> Self:
        name = os.path.expanduser(self._path)
        folder = None if is_stream(name) else os.path.dirname(os.path.realpath(name))  # /tmp may be memory
        with ExitStack() as files:
            try:
                self._spools = {each: files.enter_context(tempfile.TemporaryFile(dir=folder)) for each in self._tensors}
            except OSError as error:
                raise self._failure(error) from None
            self._files = files.pop_all()
        self._append("header", np.frombuffer(self._header, np.uint8))
        self._append("checksum", [zlib.crc32(self._header)])
        for group in self._groups:
            self._append(f"{group}.offsets", [0])
        return self

    def add(self, rows: Rows) -> None:
        """One sentence. One without a parse needs only its words."""
        whole: Rows = {}
        for name, column in self._columns.items():
            count = int(group_of(name) == "samples")
            values = rows[name] if name in rows else np.full((count, *column.row), column.missing)
            whole[name] = np.ascontiguousarray(values, column.dtype)
            self._append(name, whole[name])
        ends = {group_of(name): self._lengths[name] for name in self._columns}
        for group in self._groups:
            self._append(f"{group}.offsets", [ends[group]])
        self._append("checksum", [checksum(whole)])

    def _append(self, name: str, values: ArrayLike) -> None:
        array = np.ascontiguousarray(values, self._tensors[name].dtype)
        self._lengths[name] += len(array)
        try:
            self._spools[name].write(array.tobytes())
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> DopError:
        return DopError(f"cannot write: {error.strerror or error}", self._path)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._files:
            if error_type is None:
                self._join()

    def _join(self) -> None:
        # The widest types come first, which keeps every tensor aligned.
        names = sorted(self._tensors, key=lambda name: (-np.dtype(self._tensors[name].dtype).itemsize, name))
        index: dict[str, object] = {"__metadata__": {SAMPLES_KEY: str(VERSION)}}
        start = 0
        for name in names:
            column = self._tensors[name]
            shape = [self._lengths[name], *column.row]
            end = start + math.prod(shape) * np.dtype(column.dtype).itemsize
            index[name] = {"dtype": TYPE_NAMES[column.dtype], "shape": shape, "data_offsets": [start, end]}
            start = end
        text = json.dumps(index).encode()
        text += b" " * (-len(text) % _ALIGNMENT)
        with atomic_write(self._path) as file:
            file.write(len(text).to_bytes(8, "little") + text)
            for name in names:
                with self._spools[name] as spool:  # closing it gives its room on the disk back
                    spool.seek(0)
                    shutil.copyfileobj(spool, file)
