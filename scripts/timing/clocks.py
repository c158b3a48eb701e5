"""Timing a call on a shared machine, by CPU time or by the wall clock."""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

CALM = 0.02  # the share of all cores' time that the host may take


def seconds(run: Callable[[], Any]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def median_seconds(run: Callable[[], Any], rounds: int) -> float:
    run()
    return statistics.median(seconds(run) for _ in range(rounds))


def stolen_seconds() -> float:
    """For how long the host of this virtual machine has kept its cores waiting, where Linux tells."""
    stat = Path("/proc/stat")
    return int(stat.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if stat.exists() else 0.0


def wall_seconds(run: Callable[[], Any], attempts: int) -> tuple[float, float]:
    """The time of the attempt from which the host took least, whether or not it was fastest, and what share it took."""
    timings = []
    while len(timings) < attempts and all(share > CALM for share, _ in timings):
        before = stolen_seconds()
        start = time.perf_counter()
        run()
        took = time.perf_counter() - start
        timings.append(((stolen_seconds() - before) / took / os.cpu_count(), took))
    share, took = min(timings)
    return took, share
