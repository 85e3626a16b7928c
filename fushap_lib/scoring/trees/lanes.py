"""Sixteen 32-bit whole numbers as one value of compiled code, with `&`, `+` and `-` acting lane by lane.

numba does not vectorise loops this short, so the operations here spell the vectors out for LLVM, which
splits them to suit any processor. They can be called only from compiled code, and check no bounds. A line
is 64 bytes of a contiguous array. Comparisons are unsigned, and give a bit for each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils
from numpy.typing import NDArray

from fushap_lib.scoring.work import spans

LANES = 16
TABLE = 32  # the entries that `pick` chooses from, one for each bit of a lane

_INTEGER, _BIT = ir.IntType(32), ir.IntType(1)
_VECTOR, _HALVES = ir.VectorType(_INTEGER, LANES), ir.VectorType(ir.IntType(16), 2 * LANES)
_ZEROS = _VECTOR([0] * LANES)


def lines(*shape: int, zeros: bool = True) -> NDArray[np.int32]:
    """An array of shape (*shape, LANES), placed so that no line straddles two of the processor's cache."""
    size = int(np.prod(shape)) * LANES
    spare = (np.zeros if zeros else np.empty)(size + LANES, dtype=np.int32)
    start = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[start : start + size].reshape(*shape, LANES)


def side_by_side(words: NDArray[np.int32]) -> NDArray[np.int32]:
    """(sets, rows, words) as (sets, blocks, words, LANES), with a row in each lane."""
    sets, rows, width = words.shape
    blocks = lines(sets, -(-rows // LANES), width)
    for block, span in enumerate(spans(rows, LANES)):
        blocks[:, block, :, : span.stop - span.start] = words[:, span].swapaxes(1, 2)
    return blocks


class _Lanes(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("fushap_lanes")


_lanes = _Lanes()
extending.register_model(_Lanes)(lambda models, kind: extending.models.PrimitiveModel(models, kind, _VECTOR))


def _operation(typed: Callable[..., Any]) -> Any:
    """`typed` takes numba's typing context and the arguments' types, and gives a signature and a builder."""
    return extending.intrinsic(typed)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Where a line starts, if the first two arguments are an array and the line's number."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    line = context.cast(builder, arguments[1], signature.args[1], numba.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [line])


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_operation
def load(typing: Any, array: Any, line: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, line), build


@_operation
def store(typing: Any, array: Any, line: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return numba.void(array, line, lanes), build


@_operation
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_ZEROS, arguments[0], _INTEGER(0))
        return builder.shuffle_vector(first, first, _ZEROS)

    return _lanes(numba.int32), build


@_operation
def exceeds(typing: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.icmp_unsigned(">", *arguments), ir.IntType(LANES))

    return numba.uint16(left, right), build


@_operation
def where(typing: Any, bits: Any, chosen: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.bitcast(arguments[0], ir.VectorType(_BIT, LANES)), *arguments[1:])

    return _lanes(numba.uint16, chosen, otherwise), build


@_operation
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of a plain number's lowest bit that is set."""
    return numba.uint64(numba.uint64), lambda _, builder, __, arguments: builder.cttz(arguments[0], _BIT(0))


@_operation
def pick(typing: Any, array: Any, line: Any, sets: Any) -> Any:
    """From the table that starts at a line, the entry for each lane's highest bit, or 0 if none is set.

    The first entry is that of bit 31.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, sets = _address(context, builder, signature, arguments), arguments[2]
        places = _call(builder, "llvm.ctlz.v16i32", sets, _BIT(0))
        if "+avx512f" in context.codegen().magic_tuple()[2].split(","):
            low, high = (builder.load(builder.gep(table, [_INTEGER(half)]), align=4) for half in (0, 1))
            picked = _call(builder, "llvm.x86.avx512.vpermi2var.d.512", low, places, high)
        else:
            entries, picked = builder.bitcast(table, _INTEGER.as_pointer()), _ZEROS
            places = builder.and_(places, _VECTOR([TABLE - 1] * LANES))
            for lane in map(_INTEGER, range(LANES)):
                entry = builder.load(builder.gep(entries, [builder.extract_element(places, lane)]))
                picked = builder.insert_element(picked, entry, lane)
        return builder.select(builder.icmp_unsigned("!=", sets, _ZEROS), picked, _ZEROS)

    return _lanes(array, line, sets), build


@_operation
def split_ranges(typing: Any, starts: Any, stops: Any, cuts: Any) -> Any:
    """Divide 32 ranges, each in half a lane, at their cuts.

    Gives the earlier parts' stops, the later parts' starts, and for each of the two which are not empty.
    """
    result = numba.types.Tuple([_lanes, _lanes, numba.uint32, numba.uint32])

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, stop, cut = (builder.bitcast(lanes, _HALVES) for lanes in arguments)
        earlier = builder.select(builder.icmp_unsigned("<", cut, stop), cut, stop)
        later = builder.select(builder.icmp_unsigned(">", cut, start), cut, start)
        some = builder.icmp_unsigned("<", start, earlier), builder.icmp_unsigned("<", later, stop)
        parts = [builder.bitcast(part, _VECTOR) for part in (earlier, later)]
        return context.make_tuple(builder, result, parts + [builder.bitcast(bits, _INTEGER) for bits in some])

    return result(starts, stops, cuts), build


def _lanewise(build: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(typing: Any, left: Any, right: Any) -> Any:
        return _lanes(left, right), lambda _, builder, __, arguments: build(builder, *arguments)

    return _operation(typed)


def _overload(symbol: Callable[[Any, Any], Any], operation: Any) -> None:
    def apply(left: Any, right: Any) -> Any:
        return operation(left, right)

    def choose(left: Any, right: Any) -> Any:
        return apply if left == right == _lanes else None

    extending.overload(symbol)(choose)


_overload(operator.and_, _lanewise(ir.IRBuilder.and_))
_overload(operator.add, _lanewise(ir.IRBuilder.add))
_overload(operator.sub, _lanewise(ir.IRBuilder.sub))
