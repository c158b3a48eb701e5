"""What a file of samples holds. docs/reference/formats.md describes it, and every later release must read it.

A tensor's name is `group.column`. The columns of a group have the same rows, which go by sentence, and
`group.offsets` [B + 1] says where each sentence's start. The group `samples` has one row for each sentence.
"""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

VERSION = 1

TYPE_NAMES = {"u1": "U8", "<i2": "I16", "<i4": "I32", "<i8": "I64", "<f8": "F64"}  # as safetensors spells them

Rows = dict[str, NDArray]  # some sentences' rows of each column


class Column(NamedTuple):
    dtype: str  # as numpy spells it
    row: tuple[int, ...] = ()  # the shape of one row
    missing: float = 0  # in the group `samples`, the value for a sentence without a parse


class Header(NamedTuple):
    """What holds for all the sentences."""

    samples: int  # S
    labels: tuple[str, ...]
    method: str
    approximate: bool
    weighted: bool
    chains: int  # 0 for independent samples
    derivations: bool
    positions: int  # the least n in the shape of `span_counts`

    def columns(self) -> dict[str, Column]:
        """In the order of their names, which is that of checksums."""
        each = (self.samples,)
        is_narrow = max(len(self.labels), self.positions) < 2**15
        columns = {
            "words.text": Column("u1"),
            "notation.text": Column("u1"),
            "trees.key": Column("<i8"),
            "trees.log_prob": Column("<f8"),
            "trees.numbered": Column("u1"),
            "trees.size": Column("<i4"),
            "brackets.node": Column("<i2" if is_narrow else "<i4", (3,)),
            "samples.tree": Column("<i4", each, -1),
        }
        if self.weighted:
            columns["samples.log_weight"] = Column("<f8", each, -np.inf)
        if self.chains:
            columns["samples.statistic"] = Column("<f8", each)
        if self.derivations:
            columns["fragments.text"] = Column("u1")
            columns["uses.fragment"] = Column("<i4")
            columns["samples.derivation_size"] = Column("<i4", each)
            columns["samples.derivation_log_prob"] = Column("<f8", each, -np.inf)
        return dict(sorted(columns.items()))


def group_of(name: str) -> str:
    return name.partition(".")[0]


def checksum(rows: Mapping[str, NDArray]) -> int:
    """Of one sentence."""
    total = 0
    for name in sorted(rows):
        total = zlib.crc32(rows[name].tobytes(), total)
    return total


def as_text(lines: list[str]) -> NDArray[np.uint8]:
    return np.frombuffer("\n".join([*lines, ""]).encode(errors="surrogatepass"), np.uint8)


def as_lines(text: NDArray[np.uint8]) -> list[str]:
    return text.tobytes().decode(errors="surrogatepass").split("\n")[:-1]
