"""Writing one line for each input, so that an interrupted run can be taken up again."""

import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dopgpu.errors import DopError
from dopgpu.formats.json_lines import json_line


class LineWriter:
    """Lines go to a file as they are done. Until the last, `FILE.unfinished` beside it holds the run's `settings`."""

    def __init__(self, path: str | None, resume: bool, settings: dict[str, Any]) -> None:
        self._path = None if path == "-" else path
        self._settings = json.loads(json_line(settings))
        self._file: Any = None
        self._kept_bytes = self.kept_lines = 0
        self._marker = None
        if self._path is not None and (os.path.isfile(self._path) or not os.path.exists(self._path)):
            self._marker = None if self._path.startswith("/dev/") else Path(f"{self._path}.unfinished")
        if resume:
            if self._marker is None:
                raise DopError("--resume needs -o with a regular file")
            self._find_end(self._marker)

    def _find_end(self, marker: Path) -> None:
        if marker.exists() and marker.stat().st_size:
            try:
                earlier = dict(json.loads(marker.read_text("utf-8")))
            except (ValueError, TypeError):
                raise DopError("this is not what an interrupted run leaves; remove it", marker) from None
            changed = [name for name, value in self._settings.items() if earlier.get(name) != value]
            if changed:
                raise DopError(f"cannot resume: the interrupted run differs in {', '.join(changed)}", self._path)
        if self._path and os.path.exists(self._path):
            with open(self._path, "rb") as file:
                for line in file:
                    if line.endswith(b"\n"):
                        self.kept_lines, self._kept_bytes = self.kept_lines + 1, self._kept_bytes + len(line)

    def write(self, lines: Iterable[str]) -> None:
        """The file is opened at the first call, so that a run that fails at once leaves an older one alone."""
        text = "\n".join([*lines, ""])
        if self._path is None:
            sys.stdout.write(text)
            sys.stdout.flush()
            return
        try:
            if self._file is None:
                self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
                if self._marker is not None:
                    os.ftruncate(self._file, self._kept_bytes)
                    self._marker.write_text(json.dumps(self._settings), "utf-8")
            data = memoryview(text.encode(errors="backslashreplace"))
            while data:
                data = data[os.write(self._file, data) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            raise DopError(f"cannot write: {error.strerror}", self._path) from None

    def finish(self) -> None:
        self.write([])
        if self._file is not None:
            os.close(self._file)
        if self._marker is not None:
            self._marker.unlink(missing_ok=True)
