"""Vectors of eight float32 values for numba kernels.

LLVM does not vectorise loops that shuffle complex numbers. These operations are portable: it lowers them to whatever
the processor has. Offsets count items of the array from its first one, and are not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Its own annotation keeps the typing context as a first parameter, which callers do not pass.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

_LANES = ir.VectorType(ir.FloatType(), 8)


class _VectorType(types.Type):
    """numba's name for `_LANES`."""


_vector = _VectorType("whe_vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LANES))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _LANES.as_pointer())


def _picked(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), 8), list(lanes)))


@intrinsic
def load(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=1)

    return _vector(array, types.intp), generate


@intrinsic
def load_numbers(context: Any, array: Any, offset: Any) -> Any:
    """Eight items of float32, or of integers that fit a signed type of their size. `load` takes bytes as they are."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        items = ir.VectorType(context.get_value_type(array.dtype), 8)
        pointer = builder.bitcast(_pointer(context, builder, signature, arguments), items.as_pointer())
        loaded = builder.load(pointer, align=1)
        return loaded if items == _LANES else builder.sitofp(loaded, _LANES)

    return _vector(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=1)

    return types.void(array, types.intp, _vector), generate


@intrinsic
def load_pairs(context: Any, array: Any, offsets: Any, first: Any, shift: Any) -> Any:
    """Two neighbours from each of four places: those that `offsets` has from `first` on, plus `shift`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, places = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1))
        data, places = builder.gep(data, [arguments[3]]), builder.gep(places, [arguments[2]])
        pairs = ir.Constant(ir.VectorType(ir.DoubleType(), 4), None)
        for lane in map(ir.IntType(32), range(4)):
            place = builder.zext(builder.load(builder.gep(places, [lane])), ir.IntType(64))
            pair = builder.bitcast(builder.gep(data, [place]), ir.DoubleType().as_pointer())
            pairs = builder.insert_element(pairs, builder.load(pair, align=4), lane)
        return builder.bitcast(pairs, _LANES)

    return _vector(array, offsets, types.intp, types.intp), generate


@intrinsic
def prefetch(context: Any, array: Any, offset: Any) -> Any:
    """Start fetching an item into the cache. Harmless beyond the array's ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_pointer(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])  # For reading, into L2, as data.

    return types.void(array, types.intp), generate


@intrinsic
def repeat(context: Any, even: Any, odd: Any) -> Any:
    """Two numbers, four times over."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (builder.insert_element(ir.Constant(_LANES, None), x, ir.IntType(32)(0)) for x in arguments)
        return _picked(builder, a, b, [0, 8] * 4)

    return _vector(types.float32, types.float32), generate


def picker(*lanes: int) -> Callable[..., Any]:
    """An operation that picks `lanes` from two vectors; the second one's are numbered 8 to 15."""

    @intrinsic
    def pick(context: Any, a: Any, b: Any) -> Any:
        return _vector(_vector, _vector), lambda _, builder, __, arguments: _picked(
            builder, arguments[0], arguments[1], lanes
        )

    return pick


def _chooser(comparison: str) -> Callable[..., Any]:
    @intrinsic
    def choose(context: Any, a: Any, b: Any) -> Any:
        return _vector(_vector, _vector), lambda _, builder, __, both: builder.select(
            builder.fcmp_ordered(comparison, *both), *both
        )

    return choose


smaller, larger = _chooser("<"), _chooser(">")


def pair_picker(*pairs: int) -> Callable[..., Any]:
    """Like `picker`, for complex numbers; the second vector's are numbered 4 to 7."""
    return picker(*(2 * pair + part for pair in pairs for part in (0, 1)))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _vector if a == b == _vector else None)
    lower_builtin(operation, _VectorType, _VectorType)(
        lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments, flags=("contract",))
    )


def _define_bitwise(operation: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = (builder.bitcast(each, ir.VectorType(ir.IntType(32), 8)) for each in arguments)
        return builder.bitcast(getattr(builder, instruction)(*bits), _LANES)

    type_callable(operation)(lambda _: lambda a, b: _vector if a == b == _vector else None)
    lower_builtin(operation, _VectorType, _VectorType)(generate)


_define_bitwise(operator.and_, "and_")
_define_bitwise(operator.or_, "or_")
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
