"""Keeping a command from replacing its own input, or a file of another kind than it writes."""

import contextlib
import os
import re
import sys
from collections.abc import Iterable
from itertools import islice

from dopgpu.errors import DopError
from dopgpu.formats.textfile import read_lines

SAMPLES_KEY = "dopgpu_samples_version"  # in the metadata of a file of samples

_SAMPLE = 200  # lines, by which a file's kind is told
_METADATA_BYTES = 100  # safetensors puts the metadata first
_NUMBER = r"[-+]?[\d.]+(?:[eE/][-+]?\d+)?"
# How our own export and CoNLL-U files start. A published treebank says more there.
_OUR_BLOCKS = re.compile(r"#BOS \d+\n(?:#EOS|\S+\t\S+\t--\t)|# sent_id = \d+\n1\t\S+\t_\t_\t")

# What each line of a kind of file looks like. The first kind that fits is the file's.
_KINDS = {
    "a list of fragments": rf"\(.*\)\t{_NUMBER}",
    "parser output": r"\(.*\)|\{\".*\}",
    "a grammar": rf"%start .*|#.*|\S+ ->.*|{_NUMBER}(?:\s\S+){{2,3}}|\S+(?:\t\S+\s{_NUMBER})+",
    "a treebank": r"\s*\(.*|.*\)\s*",
    "a file of pairs": r".*\|\|\|.*",
}


def looks_like_model(path: str | os.PathLike[str]) -> bool:
    """Whether the file starts as safetensors files do, or is what is left of such a start."""
    with open(path, "rb") as file:
        start = file.read(9)
    return start[4:] == b"\0\0\0\0{" or (len(start) < 9 and b"\0" in start)


def kind_of(path: str) -> str | None:
    """None for a file without content."""
    if looks_like_model(path):
        with open(path, "rb") as file:
            return "samples" if SAMPLES_KEY.encode() in file.read(_METADATA_BYTES) else "a model"
    try:
        lines = [line for line in islice(read_lines(path, "latin-1"), _SAMPLE) if line.strip()]
    except DopError:
        return "binary data"
    if lines and lines[0].startswith("condition,"):
        return "a table of results"
    if lines and lines[0].startswith("fragment\t"):
        return "a table of fragments"
    if lines and lines[0].startswith("| theta | error |"):
        return "a table of runs"
    if lines and lines[0].startswith("sentence_id\ttoken_id\t"):
        return "a table of surprisals"
    if _OUR_BLOCKS.match("\n".join(lines[:2])):
        return "parser output"
    kinds = (kind for kind, pattern in _KINDS.items() if all(re.fullmatch(pattern, line) for line in lines))
    return next(kinds, "text") if lines else None


def is_input(output: str | None, inputs: Iterable[str | None]) -> bool:
    """Whether `output` is a file that is read: by its name, through a link, or as standard input ("-")."""
    output = os.path.expanduser(output or "")
    if not os.path.isfile(output):
        return False
    for path in filter(None, inputs):
        with contextlib.suppress(OSError, ValueError):  # a missing file, or a standard input that is no file
            status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(os.path.expanduser(path))
            if os.path.samestat(os.stat(output), status):
                return True
    return False


def refuse_to_overwrite(output: str | None, kind: str, inputs: Iterable[str | None], force: bool) -> None:
    """`kind` is what the command writes, in the words of `kind_of`."""
    if force or output is None or output == "-":
        return
    output = os.path.expanduser(output)
    if not os.path.isfile(output):
        return
    if is_input(output, inputs):
        raise DopError("this is also an input; write to another file, or replace it with --force", output)
    unfinished = os.path.exists(f"{output}.unfinished")  # an interrupted run may have stopped within a line
    if unfinished or output.startswith("/dev/"):
        return
    present = kind_of(output)
    if present not in (kind, None):
        raise DopError(f"this holds {present}, not {kind}; write to another file, or replace it with --force", output)
