"""*Lanes*: a cache line of numbers as one value in a kernel, which LLVM keeps in vector registers.

numba has no such type, and keeps the sums of a loop over columns in memory. Lanes add, multiply and divide,
with each other or with a number. An array counts as flat here, and no place in it is checked.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .._types import Array

_BYTES = 64
#: A product and a sum may become one instruction.
FLAGS = ("contract",)
_INT, _INT32 = types.int64, ir.IntType(32)


def lane_count(dtype: np.dtype) -> int:
    return _BYTES // dtype.itemsize


def aligned(shape: tuple[int, ...], dtype: np.dtype, make: Callable[..., Array] = np.zeros) -> Array:
    """Starts at a pair of cache lines, which processors fetch together."""
    room = make((size := math.prod(shape)) + 2 * lane_count(dtype), dtype)
    start = -room.ctypes.data % (2 * _BYTES) // dtype.itemsize
    return room[start : start + size].reshape(shape)


def is_aligned(values: Array) -> bool:
    """Whether kernels can take these as if ``aligned`` had made them."""
    return values.flags.c_contiguous and values.flags.writeable and not values.ctypes.data % (2 * _BYTES)


def whole_lanes(count: int, dtype: np.dtype) -> int:
    """``count``, rounded up."""
    return count + -count % lane_count(dtype)


def padded(values: Array, dtype: np.dtype) -> Array:
    """A copy, with zeros that fill its rows up to whole lanes."""
    out = aligned((*values.shape[:-1], whole_lanes(values.shape[-1], dtype)), dtype)
    out[..., : values.shape[-1]] = values
    return out


class _Lanes(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(f"scfdrpca.lanes({number})")
        self.number = number


def _vector(number: Any) -> Any:
    return ir.VectorType(ir.FloatType() if number.bitwidth == 32 else ir.DoubleType(), _count(number))


def _count(number: Any) -> int:
    return 8 * _BYTES // number.bitwidth


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind.number)))


def emit_address(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    if kind.layout != "C":
        raise TypeError("An array that counts as flat must be contiguous by rows.")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [place])


def emit_load(builder: Any, address: Any, number: Any) -> Any:
    return builder.load(builder.bitcast(address, _vector(number).as_pointer()), align=4)


def emit_store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


def _emit_spread(builder: Any, value: Any, number: Any) -> Any:
    first = builder.insert_element(_vector(number)(None), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, _count(number))(None))


def emit_add_product(builder: Any, total: Any, factor: Any, lanes: Any, number: Any) -> Any:
    product = builder.fmul(_emit_spread(builder, factor, number), lanes, flags=FLAGS)
    return builder.fadd(total, product, flags=FLAGS)


def _result_type(left: Any, right: Any) -> Any:
    lanes = {each for each in (left, right) if not isinstance(each, types.Number)}
    return lanes.pop() if len(lanes) == 1 and all(isinstance(each, _Lanes) for each in lanes) else None


def _emit_operator(instruction: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number = signature.return_type.number
    operands = (
        each
        if isinstance(kind, _Lanes)
        else _emit_spread(builder, context.cast(builder, each, kind, number), number)
        for kind, each in zip(signature.args, arguments, strict=True)
    )
    return getattr(builder, instruction)(*operands, flags=FLAGS)


for _operator, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    type_callable(_operator)(lambda _: _result_type)
    for _kinds in ((_Lanes, _Lanes), (types.Number, _Lanes), (_Lanes, types.Number)):
        lower_builtin(_operator, *_kinds)(partial(_emit_operator, _instruction))


@intrinsic
def width(_: Any, array: Any) -> Any:
    """``lane_count``, as a constant."""
    return _INT(array), lambda context, *_: context.get_constant(_INT, _count(array.dtype))


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    return _Lanes(like.dtype)(like), lambda *_: _vector(like.dtype)(None)


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_load(builder, emit_address(context, builder, array, *arguments), array.dtype)

    return _Lanes(array.dtype)(array, _INT), emit


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Ask for the lanes at this place to be brought into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(emit_address(context, builder, array, *arguments), cgutils.voidptr_t)
        for_reading, keep_close, is_data = _INT32(0), _INT32(3), _INT32(1)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INT32] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_reading, keep_close, is_data])

    return types.void(array, _INT), emit


@intrinsic
def entry(_: Any, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(emit_address(context, builder, array, *arguments))

    return array.dtype(array, _INT), emit


@intrinsic
def store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """Also takes a single number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_store(builder, emit_address(context, builder, array, *arguments[:2]), arguments[2])

    return types.void(array, _INT, _Lanes(array.dtype) if isinstance(lanes, _Lanes) else array.dtype), emit


@intrinsic
def add(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """To what the array holds there, which may be in a higher precision."""
    vector = ir.VectorType(_vector(array.dtype).element, _count(lanes.number))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(emit_address(context, builder, array, *arguments[:2]), vector.as_pointer())
        total = builder.fadd(builder.load(address, align=4), builder.fpext(arguments[2], vector), flags=FLAGS)
        emit_store(builder, address, total)

    return types.void(array, _INT, lanes), emit


@intrinsic
def sum_of(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, count = arguments[0], _count(lanes.number)
        while count := count // 2:
            halves = (ir.VectorType(_INT32, count)(list(range(i, i + count))) for i in (0, count))
            terms = builder.fadd(
                *(builder.shuffle_vector(terms, terms, half) for half in halves), flags=FLAGS
            )
        return builder.extract_element(terms, _INT32(0))

    return lanes.number(lanes), emit


@intrinsic
def any_below(_: Any, lanes: Any, limits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(_count(lanes.number)))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes, lanes), emit
