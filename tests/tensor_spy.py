"""Watch, on any device, what would cost time on a GPU: tensor operations, kernel launches and reads to the host."""

import contextlib
import sys
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dopgpu.kernels import segments

_COPIES = {"tolist", "numpy", "__array__", "cpu"}
_WAITS = {"bincount", "equal", "allclose", "is_nonzero", "masked_select", "nonzero", "_local_scalar_dense"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Seen:
    operations: int = 0
    launches: int = 0
    reads: list = field(default_factory=list)  # where each was
    made: set = field(default_factory=set)  # the device type and the dtype of every result
    in_kernel: bool = False

    def read(self, name):
        frames = [frame for frame in traceback.extract_stack() if Path(frame.filename).parent.name != "tests"]
        frame = next((frame for frame in reversed(frames) if "dopgpu" in Path(frame.filename).parts), frames[-1])
        self.reads.append(f"{Path(frame.filename).name}:{frame.name}:{name}")


def _waits(name, arguments, options):
    """Whether the host needs a value from the device, if only to size the result."""
    if name in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return name in _WAITS or "unique" in name or (name == "repeat_interleave" and options.get("output_size") is None)


class _Operations(TorchDispatchMode):
    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result, name = operation(*arguments, **options or {}), operation.overloadpacket.__name__
        if not self.seen.in_kernel and name != "lift_fresh":  # which only wraps an array that is on the host
            self.seen.operations += 1
            self.seen.made |= {(t.device.type, t.dtype) for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
            if _waits(name, arguments, options or {}):
                self.seen.read(name)
        return result


class _Copies(TorchFunctionMode):
    """On a CPU these do nothing, and so do not reach the dispatcher."""

    def __init__(self, seen):
        super().__init__()
        self.seen, self.copied = seen, None

    def __torch_function__(self, function, types, arguments=(), options=None):
        result, name = function(*arguments, **options or {}), function.__name__
        if name in _COPIES and not self.seen.in_kernel:
            if arguments[0] is not self.copied:  # `.cpu().numpy()` is one read
                self.seen.read(name)
            self.copied = result if name == "cpu" else None
        return result


def _counted_launches(seen):
    if "dopgpu.kernels.triton_backend" not in sys.modules:
        return contextlib.nullcontext()
    kind = type(sys.modules["dopgpu.kernels.triton_backend.sample"].descend)  # compiled or interpreted
    run = kind.run

    def counted(*arguments, **options):
        seen.launches += 1
        with mock.patch.object(seen, "in_kernel", True):
            return run(*arguments, **options)

    return mock.patch.object(kind, "run", counted)


@contextlib.contextmanager
def watch():
    seen = Seen()
    as_on_a_gpu = mock.patch.object(segments, "is_on_host", lambda _: False)
    with as_on_a_gpu, _counted_launches(seen), _Copies(seen), _Operations(seen):
        yield seen
