"""Vectors of one cache line for numba: 8 float64 or uint64, or 16 float32.

The hot loops are too short for LLVM's own vectorizer, whose scalar ends would be most of the work. These intrinsics
emit its portable vector instructions, which it lowers to whatever the CPU has. Nothing here checks bounds.

Each comes with its plain meaning, on numpy arrays, which runs in its place under `NUMBA_DISABLE_JIT=1`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from dopgpu.runtime.jit import INTERPRETED

LANES = 8  # of float64
NARROW_LANES = 16  # of float32

_BYTES = 64
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


class _Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.dtype = element
        super().__init__(f"dopgpu_lanes_{element}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, 8 * _BYTES // kind.dtype.bitwidth))


def _like_first(first: Any) -> Any:
    return _Lanes(getattr(first, "dtype", first))


def _emits(result: Any, plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic from a function of an IR builder, the IR type of the result, and IR values.

    An array is passed as its data and an integer as int64. `result` may be a function of the first argument's type.
    """

    def define(emit: Callable[..., Any]) -> Any:
        if INTERPRETED:
            return plain

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = (
                context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, values, strict=True)
            )
            value = emit(builder, context.get_value_type(signature.return_type), *unpacked)
            return context.get_dummy_value() if value is None else value

        def typed(*given: Any) -> Any:
            returned = result if isinstance(result, types.Type) else result(given[0])
            return returned(*(types.int64 if isinstance(kind, types.Integer) else kind for kind in given)), generate

        # numba reads the number of arguments from the signature.
        by_arity = [
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
        ]
        return intrinsic(by_arity[emit.__code__.co_argcount - 3])

    return define


def _call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, fastmath=fastmath)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _spread(builder: Any, value: Any, count: int) -> Any:
    vector = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(vector, value, _INT32(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(_INT32, count)(None))


def _address(builder: Any, data: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _first(builder: Any, vector: Any, count: Any) -> Any:
    lanes = ir.VectorType(_INT32, vector.count)(list(range(vector.count)))
    return builder.icmp_signed("<", lanes, _spread(builder, builder.trunc(count, _INT32), vector.count))


def _whole_or_last(builder: Any, vector: Any, count: Any) -> Any:
    """Masks are slow, so only a loop's last vector gets one. The branch is the same as that which ends the loop."""
    return builder.if_else(builder.icmp_signed(">", count, _INT64(vector.count)))


def _plain_splat(value: Any) -> NDArray:
    return np.full(_BYTES // np.asarray(value).itemsize, value)


def _plain_load(array: NDArray, index: int, count: int = NARROW_LANES) -> NDArray:
    vector = np.zeros(_BYTES // array.itemsize, array.dtype)
    loaded = array.reshape(-1)[int(index) :][: max(0, min(count, len(vector)))]
    vector[: len(loaded)] = loaded
    return vector


def _plain_store(array: NDArray, index: int, vector: NDArray, count: int = NARROW_LANES) -> None:
    stored = vector[: max(0, count)]
    array.reshape(-1)[int(index) :][: len(stored)] = stored


def _plain_bits(truths: NDArray) -> int:
    return sum(1 << lane for lane, truth in enumerate(truths) if truth)


def _unsigned(bits: int) -> int:
    return int(bits) % 2**64


@_emits(_like_first, _plain_splat)
def splat(builder: Any, vector: Any, value: Any) -> Any:
    return _spread(builder, value, vector.count)


@_emits(_like_first, _plain_load)
def load(builder: Any, vector: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index, vector), align=4)


@_emits(_like_first, _plain_load)
def load_first(builder: Any, vector: Any, data: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes, and 0 in the others."""
    address = _address(builder, data, index, vector)
    result = cgutils.alloca_once(builder, vector)
    with _whole_or_last(builder, vector, count) as (whole, last):
        with whole:
            builder.store(builder.load(address, align=4), result)
        with last:
            name = f"llvm.masked.load.{_suffix(vector)}.p0"
            mask = _first(builder, vector, count)
            builder.store(_call(builder, name, vector, address, _INT32(4), mask, vector(None)), result)
    return builder.load(result)


@_emits(types.void, _plain_store)
def store(builder: Any, _: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index, value.type), align=4)


@_emits(types.void, _plain_store)
def store_first(builder: Any, _: Any, data: Any, index: Any, value: Any, count: Any) -> None:
    address = _address(builder, data, index, value.type)
    with _whole_or_last(builder, value.type, count) as (whole, last):
        with whole:
            builder.store(value, address, align=4)
        with last:
            name = f"llvm.masked.store.{_suffix(value.type)}.p0"
            mask = _first(builder, value.type, count)
            _call(builder, name, ir.VoidType(), value, address, _INT32(4), mask)


@_emits(types.void, lambda array, index: None)
def prefetch(builder: Any, _: Any, data: Any, index: Any) -> None:
    """Start to bring an element into the cache. Any index is safe."""
    address = _address(builder, data, index, ir.IntType(8))
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT32(0), _INT32(3), _INT32(1))


@_emits(_like_first, np.cumsum)
def running_sums(builder: Any, vector: Any, value: Any) -> Any:
    for step in range(vector.count.bit_length() - 1):
        earlier = [lane - 2**step if lane >= 2**step else vector.count for lane in range(vector.count)]
        shifted = builder.shuffle_vector(value, vector(None), ir.VectorType(_INT32, vector.count)(earlier))
        value = builder.fadd(value, shifted)
    return value


@_emits(_like_first, lambda a, b: np.where(a > b, a, b))
def maximum(builder: Any, _: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_emits(types.int64, lambda value: _plain_bits(value > 0))
def positive_lanes(builder: Any, _: Any, value: Any) -> Any:
    """One bit for each lane above 0."""
    above = builder.fcmp_ordered(">", value, value.type(None))
    return builder.zext(builder.bitcast(above, ir.IntType(value.type.count)), _INT64)


@_emits(types.int64, lambda a, b: _plain_bits(a < b))
def lanes_below(builder: Any, _: Any, a: Any, b: Any) -> Any:
    """One bit for each lane of unsigned integers in which `a < b`."""
    return builder.zext(builder.bitcast(builder.icmp_unsigned("<", a, b), ir.IntType(a.type.count)), _INT64)


@_emits(lambda first: first.dtype, np.sum)
def total(builder: Any, element: Any, value: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.{_suffix(value.type)}"
    return _call(builder, name, element, element(0), value, fastmath=("reassoc",))


@_emits(lambda first: first.dtype, np.max)
def largest(builder: Any, element: Any, value: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.fmax.{_suffix(value.type)}", element, value, fastmath=("nnan",))


@_emits(types.int64, lambda bits: (int(bits) & -int(bits)).bit_length() - 1 if bits else 64)
def lowest_bit(builder: Any, _: Any, bits: Any) -> Any:
    return builder.cttz(bits, ir.IntType(1)(0))


@_emits(types.int64, lambda bits: _unsigned(bits).bit_length() - 1)
def highest_bit(builder: Any, _: Any, bits: Any) -> Any:
    return builder.sub(_INT64(63), builder.ctlz(bits, ir.IntType(1)(0)))


@_emits(types.int64, lambda bits: _unsigned(bits).bit_count())
def bit_count(builder: Any, _: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@_emits(types.int64, lambda value: np.float64(value).view(np.int64))
def float_bits(builder: Any, integer: Any, value: Any) -> Any:
    return builder.bitcast(value, integer)


@_emits(types.float64, lambda bits: np.uint64(_unsigned(bits)).view(np.float64))
def bits_float(builder: Any, double: Any, value: Any) -> Any:
    return builder.bitcast(value, double)


def _define_operator(function: Callable[..., Any], on_floats: str, on_integers: str) -> None:
    @_emits(_like_first, function)
    def apply(builder: Any, vector: Any, a: Any, b: Any) -> Any:
        if isinstance(vector.element, ir.IntType):
            return getattr(builder, on_integers)(a, b if b.type == vector else _spread(builder, b, vector.count))
        return getattr(builder, on_floats)(a, b, flags=["contract"])

    @overload(function, jit_options={"forceinline": True})
    def _(a: Any, b: Any) -> Any:
        def call(a: Any, b: Any) -> Any:
            return apply(a, b)

        return call if isinstance(a, _Lanes) and (a == b or a.dtype == b == types.uint64) else None


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "")
_define_operator(operator.and_, "", "and_")
_define_operator(operator.xor, "", "xor")
_define_operator(operator.rshift, "", "lshr")
