"""Eight doubles as one value inside a kernel, which LLVM maps to the processor's vector registers.

numba will not vectorise a sparse product by itself. Indices here count elements, and are not checked.
"""

import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from pvem.base.arrays import Array

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_FUSE = ["contract"]


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def aligned_zeros(count: int) -> Array:
    """Starting on a cache line, so that no vector load straddles two."""
    memory = np.full(count + WIDTH, 0.0)  # unlike with np.zeros, NumPy then asks for huge pages
    start = -(memory.ctypes.data // 8) % WIDTH
    return memory[start : start + count]


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A definition takes numba's typing context and the argument types; it returns a signature and a code builder."""
    return cast(Callable[..., Any], intrinsic(definition))


def _data(context: Any, builder: Any, signature: Any, args: Any, position: int) -> Any:
    return context.make_array(signature.args[position])(context, builder, args[position]).data


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(builder.gep(_data(context, builder, signature, args, 0), [args[1]]), _VECTOR.as_pointer())


def _collect(builder: Any, values: Any, indices: list[Any]) -> Any:
    lanes = _VECTOR(None)
    for lane, index in enumerate(indices):
        lanes = builder.insert_element(lanes, builder.load(builder.gep(values, [index])), _I32(lane))
    return lanes


def _indices(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Eight of 32 bits, read two at a time, since loads limit a sparse product."""
    first = builder.gep(_data(context, builder, signature, args, 1), [args[2]])
    words = builder.bitcast(first, _I64.as_pointer())
    indices = []
    for pair in range(WIDTH // 2):
        word = builder.load(builder.gep(words, [_I64(pair)]), align=4)
        halves = [builder.and_(word, _I64(2**32 - 1)), builder.lshr(word, _I64(32))]
        indices += halves if sys.byteorder == "little" else halves[::-1]
    return indices


@_operation
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], _I32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_I32, WIDTH)(None))

    return _LANES(types.float64), build


@_operation
def load(typing: Any, array: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, types.int64), build


@_operation
def load_strided(typing: Any, array: Any, start: Any, stride: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        indices = [builder.add(args[1], builder.mul(args[2], _I64(lane))) for lane in range(WIDTH)]
        return _collect(builder, _data(context, builder, signature, args, 0), indices)

    return _LANES(array, types.int64, types.int64), build


@_operation
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _LANES), build


@_operation
def gather(typing: Any, array: Any, indices: Any, start: Any) -> Any:
    """`array` at the eight `indices` from `start` on, which are uint32. Hardware gathers measured slower."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _data(context, builder, signature, args, 0)
        return _collect(builder, values, _indices(context, builder, signature, args))

    return _LANES(array, indices, types.int64), build


@_operation
def scatter_add(typing: Any, array: Any, indices: Any, start: Any, lanes: Any) -> Any:
    """Add to `array` at such indices. Lane follows lane, so an index may occur twice."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _data(context, builder, signature, args, 0)
        for lane, index in enumerate(_indices(context, builder, signature, args)):
            address = builder.gep(values, [index])
            builder.store(builder.fadd(builder.load(address), builder.extract_element(args[3], _I32(lane))), address)
        return context.get_dummy_value()

    return types.void(array, indices, types.int64, _LANES), build


@_operation
def subtract(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda context, builder, signature, args: builder.fsub(*args)


@_operation
def multiply_add(typing: Any, first: Any, second: Any, addend: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(args[0], args[1], flags=_FUSE), args[2], flags=_FUSE)

    return _LANES(_LANES, _LANES, _LANES), build
