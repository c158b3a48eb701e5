"""Vectors of eight float64 for numba.

The hot loops are short or gather through two tables, and LLVM will not vectorize those by itself. These intrinsics
emit its portable vector instructions, which it lowers to whatever the CPU has. Nothing here checks bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_DOUBLES, _INT32S, _MASK = (ir.VectorType(kind, LANES) for kind in (_DOUBLE, _INT32, ir.IntType(1)))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("dopgpu_lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_lanes = _Lanes()


def _emits(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic from a function of an IR builder and IR values. None stands for an array, passed as its data."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = (
                context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, values, strict=True)
            )
            return emit(builder, *unpacked) or context.get_dummy_value()

        def typed(*given: Any) -> Any:
            return result(*(wanted or kind for wanted, kind in zip(arguments, given, strict=False))), generate

        # numba reads the number of arguments from the signature.
        return intrinsic(
            {
                1: lambda _, a: typed(a),
                2: lambda _, a, b: typed(a, b),
                3: lambda _, a, b, c: typed(a, b, c),
                4: lambda _, a, b, c, d: typed(a, b, c, d),
                5: lambda _, a, b, c, d, e: typed(a, b, c, d, e),
                7: lambda _, a, b, c, d, e, f, g: typed(a, b, c, d, e, f, g),
            }[len(arguments)]
        )

    return define


def _call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, fastmath=fastmath)


def _spread(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(vector, value, _INT32(0)), vector, _INT32S(None))


def _address(builder: Any, data: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _INT32S(list(range(LANES))), _spread(builder, builder.trunc(count, _INT32)))


def _gather(builder: Any, data: Any, indices: Any, mask: Any, missing: Any) -> Any:
    element = missing.type.element
    # llvmlite cannot type an address computation with a vector of indices, so the type is set by hand.
    addresses = ir.GEPInstr(builder.block, data, [_INT32(0)], inbounds=False, name="")
    addresses.indices = [indices]
    addresses.type = ir.VectorType(data.type, LANES)
    builder._insert(addresses)
    name = f"llvm.masked.gather.v{LANES}{element.intrinsic_name}.v{LANES}p0"
    return _call(builder, name, missing.type, addresses, _INT32(4), mask, missing)


def _load_int32s(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index, _INT32S), align=4)


@_emits(_lanes, types.float64)
def splat(builder: Any, value: Any) -> Any:
    return _spread(builder, value)


@_emits(_lanes, None, types.int64)
def load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index, _DOUBLES), align=8)


@_emits(_lanes, None, types.int64, types.int64)
def load_first(builder: Any, data: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes, and 0 in the others."""
    address, mask = _address(builder, data, index, _DOUBLES), _first(builder, count)
    return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", _DOUBLES, address, _INT32(8), mask, _DOUBLES(None))


@_emits(types.void, None, types.int64, _lanes)
def store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index, _DOUBLES), align=8)


@_emits(types.void, None, types.int64, _lanes, types.int64)
def store_first(builder: Any, data: Any, index: Any, value: Any, count: Any) -> None:
    address, mask = _address(builder, data, index, _DOUBLES), _first(builder, count)
    _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), value, address, _INT32(8), mask)


@_emits(_lanes, None, types.int64, None, types.int64, types.int64)
def gather(builder: Any, data: Any, base: Any, offsets: Any, index: Any, count: Any) -> Any:
    """`data[base + offsets[index + lane]]` in the first `count` lanes, and 0 in the others."""
    indices = _load_int32s(builder, offsets, index)
    return _gather(builder, builder.gep(data, [base]), indices, _first(builder, count), _DOUBLES(None))


@_emits(_lanes, None, None, types.int64, None, None, types.int64, types.int64)
def gather_blocks(
    builder: Any, data: Any, table: Any, row: Any, ranks: Any, offsets: Any, index: Any, count: Any
) -> Any:
    """`data[table[row + ranks[j]] + offsets[j]]` for `count` lanes j from `index`; 0 where the table is negative."""
    mask = _first(builder, count)
    blocks = _gather(
        builder, builder.gep(table, [row]), _load_int32s(builder, ranks, index), mask, _INT32S([-1] * LANES)
    )
    indices = builder.add(blocks, _load_int32s(builder, offsets, index))
    return _gather(builder, data, indices, builder.icmp_signed(">=", blocks, _INT32S(None)), _DOUBLES(None))


@_emits(_lanes, _lanes, _lanes)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_emits(_lanes, _lanes)
def truth(builder: Any, value: Any) -> Any:
    """1 in the lanes above 0, and 0 in the others."""
    return builder.select(builder.fcmp_ordered(">", value, _DOUBLES(None)), _DOUBLES([1.0] * LANES), _DOUBLES(None))


@_emits(types.int64, _lanes)
def positive_lanes(builder: Any, value: Any) -> Any:
    """One bit for each lane above 0."""
    above = builder.fcmp_ordered(">", value, _DOUBLES(None))
    return builder.zext(builder.bitcast(above, ir.IntType(LANES)), _INT64)


@_emits(types.float64, _lanes)
def total(builder: Any, value: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.fadd.v{LANES}f64", _DOUBLE, _DOUBLE(0), value, fastmath=("reassoc",))


@_emits(types.float64, _lanes)
def largest(builder: Any, value: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.fmax.v{LANES}f64", _DOUBLE, value, fastmath=("nnan",))


@_emits(types.int64, types.float64)
def float_bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _INT64)


@_emits(types.float64, types.int64)
def bits_float(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _DOUBLE)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    apply = _emits(_lanes, _lanes, _lanes)(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    @overload(function, jit_options={"forceinline": True})
    def _(a: Any, b: Any) -> Any:
        def call(a: Any, b: Any) -> Any:
            return apply(a, b)

        return call if a == b == _lanes else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
