"""A pretended GPU, on which dopgpu takes the path of a real one, and the host's share of the work can be timed.

Tensors on it live in the CPU's memory, say that they are on cuda:0, and refuse to meet numpy or a tensor of the host.
The Triton back end runs all its Python, but its kernels do nothing: their values come from the numba back end.
"""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
import triton
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dopgpu.kernels import numba_backend, triton_backend

GPU = torch.device("cuda", 0)

_TO_PYTHON = {"tolist", "item", "__int__", "__float__", "__bool__", "__index__"}
_SIZED_BY_VALUES = {"nonzero", "unique", "unique_consecutive", "bincount", "masked_select", "equal"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_"}  # which accept an index that is on the host


@dataclasses.dataclass
class Usage:
    device_seconds: float = 0.0  # CPU time that a GPU would have taken off the host
    operations: int = 0  # torch's, on the device; a view is none
    launches: int = 0  # Triton's
    reads: int = 0
    batches: int = 0  # forest passes


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    return [tensor for part in value for tensor in _tensors(part)] if isinstance(value, tuple | list) else []


def _is_there(tensor: Tensor) -> bool:
    return hasattr(tensor.untyped_storage(), "on_gpu")


def _placed(value: Any) -> Any:
    for tensor in _tensors(value):
        tensor.untyped_storage().on_gpu = True
    return value


def _waits(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> bool:
    if name in _INDEXING:
        return any(index.dtype == torch.bool for index in _tensors(arguments[1]))
    if name == "repeat_interleave":
        return isinstance(arguments[-1], Tensor) and options.get("output_size") is None
    return name in _SIZED_BY_VALUES


class _Device(TorchFunctionMode):
    def __init__(self, usage: Usage) -> None:
        super().__init__()
        self.usage = usage

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.__name__
        options = options or {}
        if name == "__get__":
            if function.__self__ is Tensor.device and _is_there(arguments[0]):
                return GPU
            return function(*arguments)
        if name in ("__len__", "device"):
            return function(*arguments, **options)
        began = time.thread_time()
        usage = self.usage
        given = _tensors([arguments, list(options.values())])
        there = any(map(_is_there, given))
        target = options.get("device", "cpu" if name == "cpu" else None)
        if name == "to":
            target = next((part for part in arguments if isinstance(part, torch.device | str)), target)
            target = GPU if _tensors(arguments[1:]) and _is_there(arguments[1]) else target
            there = _is_there(arguments[0])
            arguments = ["cpu" if isinstance(part, torch.device | str) else part for part in arguments]
        arrives = there if target is None else torch.device(target).type == "cuda"
        options = options | {"device": "cpu"} if "device" in options else options
        if there and name in ("numpy", "__array__"):
            raise TypeError("a tensor on the GPU was given to numpy")
        if there and name not in (*_INDEXING, "copy_", "to") and not all(_is_there(t) or not t.dim() for t in given):
            raise RuntimeError(f"{name} was given tensors of both the host and the GPU")

        crosses = there != arrives and (name in ("to", "cpu") or name.endswith("tensor"))
        if crosses or name in _TO_PYTHON or name == "new_tensor" or not (there or arrives):  # the host's own work
            usage.device_seconds += time.thread_time() - began
            result = function(*arguments, **options)
            result = result.clone() if crosses else result
            usage.reads += there and name != "new_tensor"
            usage.operations += there or arrives
            return _placed(result) if arrives else result

        result = function(*arguments, **options)
        made = _tensors(result)
        if "empty" in name:
            result.zero_()  # as no kernel will write to it
        elif name.endswith("_") and name != "__getitem__":
            usage.operations += 1
        else:
            usage.operations += not all(map(_is_there, made))
        usage.reads += _waits(name, arguments, options)
        _placed(made if arrives else [])
        usage.device_seconds += time.thread_time() - began
        return result


def _on_host(grammar: Any) -> Any:
    """A copy with tables of its own, so that none of the numba back end's counts as being on the GPU."""
    return grammar.replace()


class _Chart:
    """A Triton chart, which does the host's work, with the values of a numba chart."""

    def __init__(self, shown: Any, real: Any, aside: Callable[..., Any]) -> None:
        self._shown = shown
        self._real = real
        self._aside = aside

    def __getattr__(self, name: str) -> Any:
        if name not in ("log_roots", "log_values", "edge_posteriors", "draw", "trace"):
            return getattr(self._shown, name)

        def both(*arguments: Any) -> Any:
            getattr(self._shown, name)(*arguments)
            return _placed(self._aside(getattr(self._real, name), *arguments))

        return both


@contextlib.contextmanager
def mock_gpu() -> Iterator[Usage]:
    """Within this, `model.to("cuda", backend="triton")` works, on this thread and on any that starts."""
    usage = Usage()
    prune = triton_backend.prune
    inside = triton_backend.inside
    run = threading.Thread.run

    def aside(function: Callable[..., Any], *arguments: Any) -> Any:
        began = time.thread_time()
        with torch._C.DisableTorchFunction():
            result = function(*arguments)
        spent = time.thread_time() - began
        usage.device_seconds += spent
        return result

    def both_prunes(grammar: Any, *arguments: Any) -> Any:
        usage.batches += 1
        prune(grammar, *arguments)
        return _placed(aside(lambda: _cloned(numba_backend.prune(grammar.derived(_on_host), *arguments))))

    def both_insides(forest: Any) -> _Chart:
        batch = dataclasses.replace(forest.batch)  # with cached values of its own
        real = aside(
            lambda: numba_backend.inside(forest.replace(grammar=forest.grammar.derived(_on_host), batch=batch))
        )
        return _Chart(inside(forest), real, aside)

    def launch(*_: Any, **__: Any) -> None:
        usage.launches += 1

    def run_thread(thread: threading.Thread) -> None:
        with _Device(usage):
            run(thread)

    answers = {"is_available": True, "current_accelerator": GPU, "device_count": 1, "current_device_index": 0}
    with (
        mock.patch.multiple(torch.accelerator, **{name: lambda *_, a=a, **__: a for name, a in answers.items()}),
        mock.patch.multiple(triton_backend, prune=both_prunes, inside=both_insides),
        mock.patch.object(triton.runtime.JITFunction, "run", launch),
        mock.patch.object(threading.Thread, "run", run_thread),
        _Device(usage),
    ):
        yield usage


def _cloned(pruned: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
    """The numba back end reuses its buffers."""
    rules, parsable = pruned
    return type(rules)(*(column.clone() for column in rules)), parsable
