"""From the text of a kernel's PTX to the instructions that machine.cpp runs."""

from __future__ import annotations

import ctypes
import hashlib
import os
import re
import subprocess
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

PLAIN, FREE, DOUBLE, BRANCH, RETURN, BARRIER, COLLECTIVE = range(7)  # `Kind` in machine.cpp
MASK = 2**64 - 1

_IGNORED = {"sync", "rn", "ftz", "approx", "full", "volatile", "relaxed", "acquire", "release", "acq_rel", "gpu", "cta"}
_IGNORED |= {"sys", "nc", "ca", "cg", "cs", "cv", "wb", "uni", "v2", "v4", "warp"}
_FLAGS = ("-std=c++17", "-O2", "-ftree-vectorize", "-march=native", "-shared", "-fPIC")
_EXACT = ("-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing")

_Row = list[int | str]  # an `Instruction` of machine.cpp; a str is a label


@cache
def machine() -> ctypes.CDLL:
    """machine.cpp, which is compiled once for each version of it."""
    source = Path(__file__).with_name("machine.cpp")
    library = source.parent / "__pycache__" / f"machine-{hashlib.sha256(source.read_bytes()).hexdigest()[:16]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        unfinished = library.with_suffix(f".{os.getpid()}")
        subprocess.run(["g++", *_FLAGS, *_EXACT, str(source), "-o", str(unfinished)], check=True)
        unfinished.replace(library)
    loaded = ctypes.CDLL(str(library))
    loaded.operation.restype = ctypes.c_uint64
    loaded.run.restype = ctypes.c_int64
    loaded.run.argtypes = [ctypes.c_void_p] * 6
    return loaded


def _statements(ptx: str) -> Iterator[tuple[str, str]]:
    """Each label and instruction of the entry, with the place in the Python source that it came from."""
    files = dict(re.findall(r'\.file\s+(\d+) "(.*?)"', ptx))
    origin = ""
    body = ptx[ptx.index("\n{", ptx.index(".entry")) : ptx.index("\n}", ptx.index(".entry"))]
    for line in re.sub(r"//.*", "", body).splitlines():
        if place := re.match(r"\s*\.loc\s+(\d+) (\d+)", line):
            origin = f"{Path(files.get(place[1], '?')).name}:{place[2]}"
            continue
        for text in re.sub(r"\.reg [^;]*;|\.pragma [^;]*;", "", line).split(";"):
            if text := re.sub(r"^[\s{}]+", "", text).strip():
                yield text, origin


class Program:
    """One kernel, decoded."""

    def __init__(self, ptx: str) -> None:
        self.registers = {name: at for at, name in enumerate(("%tid.x", "%ctaid.x", "%ctaid.y", "%ctaid.z"))}
        self.constants: dict[int | str, int] = {}  # a str names a value that comes with the launch
        self.origins: list[str] = []
        rows: list[_Row] = []
        labels: dict[int | str, int] = {}
        for text, origin in _statements(ptx):
            if text.endswith(":"):
                labels[text[:-1]] = len(rows)
                continue
            for row in self._decoded(text):
                rows.append(row)
                self.origins.append(f"{origin} ({' '.join(text.split())})")
        self.code = np.array([[labels.get(cell, cell) for cell in row] for row in rows], np.int64)

    def _operand(self, text: str) -> int:
        value: int | str
        if text.startswith("%nctaid") or "_param_" in text:
            value = text.rpartition("_")[2]
        elif text == "global_smem":
            value = 0
        elif re.fullmatch(r"0[dfDF][0-9A-Fa-f]+", text):
            value = int(text[2:], 16)
        elif re.match(r"-?\d", text):
            value = int(text.rstrip("U"), 0) & MASK
        elif re.match(r"%(laneid|warpid|[a-z]+\.[xyz])", text) and text not in self.registers:
            raise NotImplementedError(f"ptxrun does not know the register {text}")
        else:
            return self.registers.setdefault(text, len(self.registers))
        return ~self.constants.setdefault(value, len(self.constants))

    def _row(
        self, name: str, kind: int, guard: str, operands: list[str], offset: int | str = 0, base: str = "0"
    ) -> _Row:
        if not (run := machine().operation(name.encode())):
            raise NotImplementedError(f"ptxrun does not know {name}")
        padded = [*operands, *["0"] * (5 - len(operands)), base]
        condition = self._operand(guard.lstrip("@!")) if guard else -1
        return [run, kind, condition, "!" in guard, offset, len(operands), *map(self._operand, padded)]

    def _decoded(self, text: str) -> Iterator[_Row]:
        guard, opcode, rest = re.findall(r"^(@!?\S+|)\s*(\S+)\s*(.*)", text, re.DOTALL)[0]
        parts = [part for part in opcode.replace("::cta", "").split(".") if part not in _IGNORED and "::" not in part]
        parts[1:] = [re.sub(r"^b(\d+)$", r"u\1", part) for part in parts[1:]]
        address = re.search(r"\[\s*([^\s+\]]+)\s*(?:\+\s*(-?\d+))?\s*\]", rest)
        operands = re.findall(r"[^\s,{}]+", re.sub(r"\[.*?\]", "", rest))
        name = ".".join(parts)
        first = parts[0]
        if first in ("bra", "ret", "bar", "fence", "membar"):
            kind = {"bra": BRANCH, "ret": RETURN, "bar": COLLECTIVE if ".warp" in opcode else BARRIER}.get(first, PLAIN)
            yield self._row("nothing", kind, guard, [], operands[0] if first == "bra" else 0)
        elif address and name.startswith("ld.param"):
            yield self._row(f"mov.{parts[-1]}", FREE, guard, [*operands, address[1]])
        elif address:
            if first in ("atom", "red"):
                name = ".".join(["atom", *parts[2:]])
                operands = ["unused"] * (first == "red") + operands
            else:
                name = re.sub(r"\.f(\d+)$", r".u\1", name)
            yield self._row(name, PLAIN, guard, operands, int(address[2] or 0), address[1])
        elif first == "mov" and len(operands) == 3:
            half = str(int(parts[-1][1:]) // 2)
            if rest.startswith("{"):
                yield self._row("mov.u64", FREE, guard, [operands[0], operands[2]])
                yield self._row("shr.u64", FREE, guard, [operands[1], operands[2], half])
            else:
                yield self._row("pack", FREE, guard, [*operands, half])
        else:
            kind = COLLECTIVE if first in ("shfl", "redux") else FREE if first == "mov" else PLAIN
            is_double = kind == PLAIN and "f64" in parts and first != "selp"
            yield self._row(name, DOUBLE if is_double else kind, guard, operands)
