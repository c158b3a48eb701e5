"""Writing lines of results: all at once, or as they are done, so that an interrupted run can be taken up again."""

import json
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dopgpu.errors import DopError, warn
from dopgpu.formats.json_lines import json_line
from dopgpu.formats.textfile import atomic_write, is_stream


def write_lines(path: str | None, lines: Iterable[str]) -> None:
    """To standard output for None or "-". A file is replaced only after the last line."""
    if path is None or path == "-":
        sys.stdout.writelines(f"{line}\n" for line in lines)
        return
    with atomic_write(path) as file:
        file.writelines(_encoded(f"{line}\n") for line in lines)


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


class Checkpoint(NamedTuple):
    """How far a run has come. Both checksums are over everything from its start."""

    answers: int = 0
    input_checksum: int = 0
    output_bytes: int = 0
    output_checksum: int = 0

    def after(self, inputs: Iterable[object], output: bytes = b"") -> "Checkpoint":
        texts = [repr(value) for value in inputs]
        return Checkpoint(
            answers=self.answers + len(texts),
            input_checksum=zlib.crc32(_encoded("".join(texts)), self.input_checksum),
            output_bytes=self.output_bytes + len(output),
            output_checksum=zlib.crc32(output, self.output_checksum),
        )


class LineWriter:
    """Writes answers as they are done. Until the last, a journal `FILE.unfinished` lies beside the output file.

    The journal has a line of JSON with the run's `settings`, and then one with a `Checkpoint` for each write. Resuming
    keeps only the output that a checkpoint vouches for, so whatever else has come into the file is replaced.
    """

    def __init__(self, path: str | None, settings: dict[str, Any], *, is_input: bool = False) -> None:
        self.checkpoint = Checkpoint()
        self._path = None if path is None or path == "-" else os.path.expanduser(path)
        self._settings = json.loads(json_line(settings))
        self._descriptor: int | None = None
        self._journal = None if self._path is None or is_stream(self._path) else Path(f"{self._path}.unfinished")
        self._held: list[str] | None = [] if is_input else None  # a run that stops must leave its input whole

    def resume(self) -> None:
        """Move `checkpoint` to the end of what an interrupted run with the same settings has left."""
        if self._path is None or self._journal is None:
            raise DopError("--resume needs -o with a regular file")
        earlier, checkpoints = _read_journal(self._journal)
        changed = [name for name, value in self._settings.items() if earlier.get(name) != value]
        if checkpoints and changed:
            raise DopError(f"cannot resume: the interrupted run differs in {', '.join(changed)}", self._path)
        if not os.path.exists(self._path):
            return
        self.checkpoint = _last_intact(self._path, checkpoints)
        if not self.checkpoint.answers and os.path.getsize(self._path):
            warn(f"{self._path}: it holds no finished part of an interrupted run, so this run starts from line 1")

    def write(self, inputs: Iterable[object], answers: Iterable[str]) -> None:
        """The file is opened at the first call, so that a run that fails at once leaves an older one alone."""
        if self._held is not None:
            self._held += answers
            return
        text = "\n".join([*answers, ""])
        if self._path is None:
            sys.stdout.write(text)
            sys.stdout.flush()
            return
        data = _encoded(text)
        with _blaming(self._path):
            if self._descriptor is None:
                self._descriptor = self._open(self._path)
            if self._journal is not None:
                self.checkpoint = self.checkpoint.after(inputs, data)
                with self._journal.open("a", encoding="utf-8") as journal:
                    print(json.dumps(self.checkpoint), file=journal)
            unwritten = memoryview(data)
            while unwritten:
                unwritten = unwritten[os.write(self._descriptor, unwritten) :]

    def _open(self, path: str) -> int:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        if self._journal is not None:
            kept = [self.checkpoint] if self.checkpoint.answers else []
            write_lines(str(self._journal), map(json.dumps, [self._settings, *kept]))
            os.ftruncate(descriptor, self.checkpoint.output_bytes)
        return descriptor

    def finish(self) -> None:
        if self._held is None:
            self.write([], [])
        else:
            write_lines(self._path, self._held)
        if self._descriptor is not None:
            with _blaming(self._path):
                os.close(self._descriptor)
        if self._journal is not None:
            self._journal.unlink(missing_ok=True)


@contextmanager
def _blaming(path: str | None) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader has left, which callers do not count as a failure
    except OSError as error:
        raise DopError(f"cannot write: {error.strerror}", path) from None


def _read_journal(path: Path) -> tuple[dict[str, Any], list[Checkpoint]]:
    """The settings and the checkpoints. A last line without its end was cut off, and does not count."""
    whole_lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    if not whole_lines:
        return {}, []
    try:
        settings, *checkpoints = map(json.loads, whole_lines)
        return dict(settings), [Checkpoint(*map(int, numbers)) for numbers in checkpoints]
    except (ValueError, TypeError):
        raise DopError("this is not what an interrupted run leaves; remove it", path) from None


def _last_intact(path: str, checkpoints: list[Checkpoint]) -> Checkpoint:
    intact = Checkpoint()
    with open(path, "rb") as file:
        for checkpoint in checkpoints:
            checksum = intact.output_checksum
            while block := file.read(min(checkpoint.output_bytes - file.tell(), 1 << 20)):
                checksum = zlib.crc32(block, checksum)
            if file.tell() != checkpoint.output_bytes or checksum != checkpoint.output_checksum:
                break
            intact = checkpoint
    return intact
