"""Sharing work among the processes that `torchrun` starts, on one machine or several."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
from torch import distributed

from dopgpu.errors import DopError

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = timedelta(hours=6)  # for a rank that is slow, but alive
_BEAT_SECONDS = 1
_SILENCE = timedelta(seconds=30)  # after which a rank counts as dead
_GRACE_SECONDS = 10  # for the main thread to notice a failure by itself
_RUNNING, _FINISHED, _FAILED = range(3)
_STOPPED = "another rank has stopped; --resume keeps the finished work"


class Ranks(NamedTuple):
    """This process among `size` that all make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        try:
            distributed.all_gather_object(values, value)
        except RuntimeError as error:
            cause = str(error).partition("\n")[0][:120]
            raise DopError(f"{_STOPPED} ({cause})") from None
        return values

    def share(self, tasks: Sequence[T], costs: Sequence[float], run: Callable[[list[T]], Iterable[R]]) -> list[R]:
        """The results of all `tasks` in order, each rank having `run` about an equal part of the `costs`."""
        if self.size == 1:
            return list(run(list(tasks)))
        loads = [0.0] * self.size
        mine = []
        for index in sorted(range(len(tasks)), key=lambda index: -costs[index]):
            lightest = loads.index(min(loads))
            loads[lightest] += costs[index]
            if lightest == self.rank:
                mine.append(index)
        done = dict(zip(mine, run([tasks[index] for index in mine]), strict=True))
        results = {index: result for part in self.gather(done) for index, result in part.items()}
        return [results[index] for index in range(len(tasks))]


ALONE = Ranks()

sentence_sharing = ContextVar("sentence_sharing", default=ALONE)  # the ranks that share out the sentences of every call


class _Heartbeat(threading.Thread):
    """Ends this process if another rank fails or falls silent, as one does whose machine is lost."""

    def __init__(self, group: Any) -> None:
        super().__init__(daemon=True)
        self._group = group
        self._state = _RUNNING
        self._leaving = threading.Event()

    def run(self) -> None:
        worst = _RUNNING
        while worst == _RUNNING:
            self._leaving.wait(_BEAT_SECONDS)
            state = torch.tensor([self._state], device="cpu")
            try:
                distributed.all_reduce(state, distributed.ReduceOp.MAX, self._group)
                worst = int(state)
            except RuntimeError:
                worst = _FAILED
        if worst == _FAILED and not self._leaving.wait(_GRACE_SECONDS):
            # The main thread may be deep in a kernel or waiting in gloo, where no exception reaches it.
            print(f"dopgpu: {_STOPPED}", file=sys.stderr, flush=True)
            os._exit(2)

    def leave(self, state: int) -> None:
        self._state = state
        self._leaving.set()
        self.join()


@contextmanager
def joined(device: torch.device, *, share_sentences: bool = False) -> Iterator[Ranks]:
    """The ranks that `torchrun` has set up, or `ALONE`. They exchange only pickled objects, so gloo serves."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield ALONE
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    try:
        distributed.init_process_group("gloo", timeout=_PATIENCE)
        heartbeat = _Heartbeat(distributed.new_group(timeout=_SILENCE))
    except (RuntimeError, ValueError) as error:
        raise DopError(f"cannot join the other ranks: {str(error).splitlines()[0]}") from None
    ranks = Ranks(distributed.get_rank(), distributed.get_world_size())
    token = sentence_sharing.set(ranks if share_sentences else ALONE)
    heartbeat.start()
    state = _FAILED
    try:
        if share_sentences and len(kinds := set(ranks.gather(device.type))) > 1:  # each kind reads ahead differently
            raise DopError(f"ranks must all use one kind of device, not {' and '.join(sorted(kinds))}; set --device")
        yield ranks
        state = _FINISHED
    finally:
        heartbeat.leave(state)
        sentence_sharing.reset(token)
        distributed.destroy_process_group()
