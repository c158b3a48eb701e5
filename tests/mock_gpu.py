"""A pretended GPU, on which dopgpu takes the path of a real one, and the host's share of the work can be timed.

Tensors on it live in the CPU's memory, say that they are on cuda:0, and refuse to meet numpy or a tensor of the host.
The Triton back end runs all its Python, but its kernels do nothing: their values come from the numba back end.

The host waits for a GPU when it reads from it, and when it copies to it other than from pinned memory with
`non_blocking`. CUDA is free to block on a copy from pageable memory whatever is asked, so that counts as a wait too.
"""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from dopgpu.inference import gradients
from dopgpu.kernels import numba_backend, triton_backend

GPU = torch.device("cuda", 0)
MEMORY = 16 * 2**30  # a T4's, all free

_TO_PYTHON = {"tolist", "item", "__int__", "__float__", "__bool__", "__index__"}
_SIZED_BY_VALUES = {"nonzero", "unique", "unique_consecutive", "bincount", "masked_select", "equal", "isin"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}  # which accept an index that is on the host


@dataclasses.dataclass
class Usage:
    device_seconds: float = 0.0  # CPU time that a GPU would have taken off the host
    operations: int = 0  # torch's, on the device; a view is none
    launches: int = 0  # Triton's
    reads: int = 0
    read_bytes: int = 0
    blocking_copies: int = 0  # to the device
    batches: int = 0  # forest passes

    @property
    def waits(self) -> int:
        return self.reads + self.blocking_copies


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


def _blocking_copies(name: str, arguments: Any, options: dict[str, Any], there: bool) -> int:
    """Of a call whose result is on the device. `there` is whether its input is."""
    if name in _INDEXING:
        index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
        arrays = [part for part in index if isinstance(part, list | np.ndarray) or getattr(part, "ndim", 0)]
        # A number is filled into a slice or under a mask, but is copied to the device to be scattered.
        scatters = any(getattr(part, "dtype", None) != torch.bool for part in arrays)
        values = [value for value in arguments[2:3] if scatters or getattr(value, "ndim", 0)]
        return sum(not (isinstance(part, Tensor) and _is_there(part)) for part in (*arrays, *values))
    if name in ("to", "copy_"):
        source = arguments[name == "copy_"]
        is_pinned = hasattr(source.untyped_storage(), "pinned")
        return not _is_there(source) and not (is_pinned and options.get("non_blocking"))
    return name == "new_tensor" or (name.endswith("tensor") and not there)


class _Backward(TorchDispatchMode):
    """Counts the operations of autograd's own backward pass, which no `TorchFunctionMode` sees."""

    def __init__(self, usage: Usage) -> None:
        super().__init__()
        self.usage = usage

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = operation(*arguments, **(options or {}))
        name = operation.overloadpacket.__name__
        indexes = name in ("index", "_index_put_impl_", *_INDEXING)
        self.usage.operations += not operation.is_view
        self.usage.reads += _waits("index_put_" if indexes else name, arguments, {}) or name == "_local_scalar_dense"
        return _placed(result)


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
        if name == "pin_memory":
            pinned = arguments[0].clone()
            pinned.untyped_storage().pinned = True
            return pinned
        began = time.thread_time()
        usage = self.usage
        if name in ("backward", "grad") and any(map(_is_there, _tensors(arguments[0]))):
            with _Backward(usage):
                return function(*arguments, **options)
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

        if arrives and (name not in (*_INDEXING, "copy_") or _is_there(arguments[0])):
            usage.blocking_copies += _blocking_copies(name, arguments, options, there)
        crosses = there != arrives and (name in ("to", "cpu") or name.endswith("tensor"))
        if crosses or name in _TO_PYTHON or name == "new_tensor" or not (there or arrives):  # the host's own work
            usage.device_seconds += time.thread_time() - began
            result = function(*arguments, **options)
            result = result.clone() if crosses else result
            usage.reads += there and name != "new_tensor"
            usage.read_bytes += given[0].nbytes if there and name != "new_tensor" else 0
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
    return dataclasses.replace(grammar)


class _Chart:
    """A Triton chart, which does the host's work, with the values of a numba chart."""

    def __init__(self, shown: Any, real: Any, aside: Callable[..., Any]) -> None:
        self._shown = shown
        self._real = real
        self._aside = aside

    def __getattr__(self, name: str) -> Any:
        if name not in ("log_roots", "log_values", "edge_posteriors", "expected_counts", "draw", "trace"):
            return getattr(self._shown, name)

        def both(*arguments: Any, **options: Any) -> Any:
            getattr(self._shown, name)(*arguments, **options)
            return _placed(self._aside(lambda: getattr(self._real, name)(*arguments, **options)))

        return both


@contextlib.contextmanager
def mock_gpu() -> Iterator[Usage]:
    """Within this, `model.to("cuda", backend="triton")` works, on this thread and on any that starts."""
    usage = Usage()
    prune = triton_backend.prune
    inside = triton_backend.inside
    backward = gradients._LogRoots.backward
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

    def watched_backward(context: Any, root_weight: Tensor) -> Any:
        with _disable_current_modes(), _Device(usage):
            return backward(context, root_weight)

    def launch(*_: Any, **__: Any) -> None:
        usage.launches += 1

    def run_thread(thread: threading.Thread) -> None:
        with _Device(usage):
            run(thread)

    answers = {"is_available": True, "current_accelerator": GPU, "device_count": 1, "current_device_index": 0}
    memory = {"mem_get_info": (MEMORY, MEMORY), "memory_reserved": 0, "memory_allocated": 0}
    with (
        mock.patch.multiple(torch.accelerator, **{name: lambda *_, a=a, **__: a for name, a in answers.items()}),
        mock.patch.multiple(torch.cuda, **{name: lambda *_, a=a: a for name, a in memory.items()}),
        mock.patch.multiple(triton_backend, prune=both_prunes, inside=both_insides),
        mock.patch.object(triton.runtime.JITFunction, "run", launch),
        mock.patch.object(gradients._LogRoots, "backward", watched_backward),
        mock.patch.object(threading.Thread, "run", run_thread),
        _Device(usage),
    ):
        yield usage


def _cloned(pruned: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
    """The numba back end reuses its buffers."""
    rules, parsable = pruned
    return type(rules)(*(column.clone() for column in rules)), parsable
