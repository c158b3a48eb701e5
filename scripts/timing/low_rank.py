"""Time and memory of a low-rank PCFG's forward and backward pass, beside TN-PCFG's `Fastest_TDPCFG`.

Both get the same normalized factors in float32, for 4 sentences, and return the gradients by them. TN-PCFG takes its
rules as probabilities with a batch axis, which is a view where they are shared, as in its own models. dopgpu takes
logs. Neither conversion is timed. Each round has new words and factors, and times both, as CPU time on one thread.

Memory is how far the peak resident size of a fresh process grows in one pass, once its inputs exist and a tiny pass has
loaded the code. It is read from Linux's /proc.
"""

from __future__ import annotations

import importlib
import multiprocessing
import re
import statistics
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch
from timing.clocks import seconds
from timing.markdown_table import table
from torch import Tensor

import dopgpu

SENTENCES = 4
MIB = 2**20

Pass = Callable[[], list[Tensor]]  # gives the log partition, and its gradients by the five inputs


class Case(NamedTuple):
    words: int
    is_shared: bool = True  # or else each sentence has its own factors
    nonterminals: int = 250
    preterminals: int = 500
    rank: int = 500


TINY = Case(3, True, 2, 2, 2)
BESIDE_PEER = [Case(words, is_shared) for is_shared in (True, False) for words in (20, 40)]
LARGE = Case(40, True, 4500, 9000, 1000)


def log_factors(case: Case, seed: int) -> list[Tensor]:
    generator = torch.Generator().manual_seed(seed)
    grammars = 1 if case.is_shared else SENTENCES
    symbols = case.nonterminals + case.preterminals

    def normalized(*shape: int, dim: int) -> Tensor:
        return torch.randn(shape, generator=generator).log_softmax(dim)

    return [
        normalized(SENTENCES, case.words, case.preterminals, dim=2),
        normalized(grammars, case.nonterminals, case.rank, dim=2),
        normalized(grammars, symbols, case.rank, dim=1),
        normalized(grammars, symbols, case.rank, dim=1),
        normalized(grammars, case.nonterminals, dim=1),
    ]


def _own_pass(inputs: list[Tensor], lengths: Tensor | None = None) -> Pass:
    inputs = [tensor.requires_grad_() for tensor in inputs]

    def run() -> list[Tensor]:
        log_partition = dopgpu.from_low_rank(*inputs, lengths).log_partition
        return [log_partition.detach(), *torch.autograd.grad(log_partition.sum(), inputs)]

    return run


def ours(case: Case, seed: int) -> Pass:
    return _own_pass(log_factors(case, seed))


def _peer_pass(checkout: Path, name: str, inputs: list[Tensor], lengths: Tensor) -> Pass:
    """By TN-PCFG's class of this `name`."""
    if str(checkout) not in sys.path:
        sys.path.insert(0, str(checkout))
    peer = getattr(importlib.import_module("parser.pcfgs.tdpcfg"), name)()
    inputs = [tensor.requires_grad_() for tensor in inputs]

    def run() -> list[Tensor]:
        batched = (tensor.expand(SENTENCES, *tensor.shape[1:]) for tensor in inputs)
        rules = dict(zip(("unary", "head", "left", "right", "root"), batched, strict=True))
        with warnings.catch_warnings(action="ignore"):
            log_partition = peer.loss(rules, lengths)["partition"]
            log_partition.sum().backward()
        return [log_partition.detach(), *(tensor.grad for tensor in inputs)]

    return run


def theirs(case: Case, seed: int, checkout: Path) -> Pass:
    terms, *factors, roots = log_factors(case, seed)
    inputs = [terms, *(factor.exp_() for factor in factors), roots]
    return _peer_pass(checkout, "Fastest_TDPCFG", inputs, torch.full((SENTENCES,), case.words))


def _greatest_difference(found: list[Tensor], expected: list[Tensor]) -> float:
    """In any of the results, relative to that result's greatest entry."""
    pairs = zip(found, expected, strict=True)
    return torch.stack([(own - right).abs().max() / right.abs().max() for own, right in pairs]).max().item()


def padded_difference(checkout: Path) -> float:
    """With unequal lengths and impossible factors. `Fastest_TDPCFG` ignores lengths, so this takes `TDPCFG`."""
    generator = torch.Generator().manual_seed(0)
    factors = log_factors(Case(12, False, 10, 20, 15), 0)
    inputs = [each.masked_fill(torch.rand(each.shape, generator=generator) < 0.3, -torch.inf) for each in factors]
    lengths = torch.tensor([12, 2, 7, 9])
    finite = [tensor.clamp(min=-1e9) for tensor in inputs]  # its stand-in for -inf
    return _greatest_difference(_own_pass(inputs, lengths)(), _peer_pass(checkout, "TDPCFG", finite, lengths)())


def difference(case: Case, checkout: Path) -> float:
    expected = theirs(case, 0, checkout)()
    _, *factors, _ = log_factors(case, 0)
    for gradient, factor in zip(expected[2:5], factors, strict=True):
        gradient *= factor.exp()  # by the log of a probability
    return _greatest_difference(ours(case, 0)(), expected)


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _measured(prepare: Callable[..., Pass], case: Case, *more: Path) -> tuple[int, int, float]:
    torch.set_num_threads(1)
    prepare(TINY, 0, *more)()
    run = prepare(case, 0, *more)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = _resident("VmRSS")
    took = seconds(run)
    return _resident("VmHWM") - before, _resident("VmHWM"), took


def in_new_process(prepare: Callable[..., Pass], case: Case, *more: Path) -> tuple[int, int, float]:
    """The bytes that one pass adds, the whole process's peak, and the seconds."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, prepare, case, *more).result()


def training_step(case: Case, seed: int) -> Pass:
    """Of Adam, on scores that are normalized into factors."""
    terms, *scores = (tensor.requires_grad_() for tensor in log_factors(case, seed))
    optimizer = torch.optim.Adam([terms, *scores])

    def run() -> list[Tensor]:
        factors = (score.log_softmax(dim) for score, dim in zip(scores, (2, 1, 1, 1), strict=True))
        log_partition = dopgpu.from_low_rank(terms, *factors).log_partition
        (-log_partition.mean()).backward()
        optimizer.step()
        return [log_partition.detach()]

    return run


def _row(case: Case, checkout: Path | None, rounds: int) -> list[object]:
    name = f"{case.words} words, {'shared' if case.is_shared else 'own'} factors"
    memory = f"{in_new_process(ours, case)[0] / MIB:.0f}"
    if checkout is None:
        ours(case, 0)()
        took = statistics.median(seconds(ours(case, seed)) for seed in range(1, rounds + 1))
        return [name, "", f"{1000 * took:.0f}", "", "", memory, ""]
    differs = difference(case, checkout)  # which also warms both up
    pairs = [(seconds(theirs(case, seed, checkout)), seconds(ours(case, seed))) for seed in range(1, rounds + 1)]
    times = (f"{1000 * statistics.median(side):.0f}" for side in zip(*pairs, strict=True))
    ratio = statistics.median(peer / own for peer, own in pairs)
    peer_memory = f"{in_new_process(theirs, case, checkout)[0] / MIB:.0f}"
    return [name, *times, f"{ratio:.1f}", peer_memory, memory, f"{differs:.0e}"]


def report(checkout: Path | None, rounds: int) -> None:
    """`checkout` is a clone of sustcsonglin/TN-PCFG. Without it, its columns are empty."""
    header = ("4 sentences", "TN-PCFG, ms", "dopgpu, ms", "ratio", "TN-PCFG, MiB", "dopgpu, MiB", "difference")
    table(header, (_row(case, checkout, rounds) for case in BESIDE_PEER))
    if checkout:
        print(f"With padding and impossible factors, the difference is {padded_difference(checkout):.0e}.\n")
    _, peak, took = in_new_process(training_step, LARGE)
    name = f"{LARGE.nonterminals:,} and {LARGE.preterminals:,} symbols, rank {LARGE.rank:,}, {LARGE.words} words"
    table(("a training step", "s", "whole process, MiB"), [(name, f"{took:.1f}", f"{peak / MIB:,.0f}")])
