"""The caller's end of timed_parser.py and peer_discodop.py."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Parser:
    """A system that is kept warm in a process of its own."""

    def __init__(self, python: str, script: str, flags: Sequence[object], folder: Path, **environment: str) -> None:
        files = ["--train", folder / "train.mrg", "--test", folder / "dev.mrg"]
        command = [python, Path(__file__).with_name(script), *map(str, flags), *files]
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env=os.environ | ONE_THREAD | environment
        )
        if self.process.stdout.readline().strip() != "ready":
            sys.exit(f"{script} did not start under {python}")

    def parse(self, indexes: Sequence[int]) -> tuple[float, list[str]]:
        print(json.dumps(list(indexes)), file=self.process.stdin, flush=True)
        reply = json.loads(self.process.stdout.readline())
        return sum(reply["cpu_seconds"]), reply["trees"]

    def close(self) -> None:
        self.process.communicate()
