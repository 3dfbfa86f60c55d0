"""Short vectors that live in registers, for kernels. LLVM lowers them to whatever the processor has.

Numba vectorises long loops only, and the coder works on sixteen numbers at a time. Lanes take the
operators + − * / << >> & | ^ <, with each other or with a scalar, and give the same results everywhere.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from lowrank_cli.runtime.compiling import primitive

Lanes: TypeAlias = Any
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"lanes({dtype}, {count})")


@extending.register_model(_Lanes)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, lanes: _Lanes) -> Any:
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(lanes.count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), context.get_value_type(lanes).as_pointer())


def _convert(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    """A scalar in every lane, or lanes of another type. Unsigned ones can only become wider integers."""
    vector = context.get_value_type(lanes)
    if not isinstance(kind, _Lanes):
        scalar = context.cast(builder, value, kind, lanes.dtype)
        first = builder.insert_element(vector(None), scalar, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes.count)(None))
    if kind == lanes:
        return value
    if isinstance(kind.dtype, types.Float):
        return builder.fptosi(value, vector)
    if isinstance(lanes.dtype, types.Float):
        return builder.sitofp(value, vector)
    if kind.dtype.bitwidth > lanes.dtype.bitwidth:
        return builder.trunc(value, vector)
    return (builder.sext if kind.dtype.signed else builder.zext)(value, vector)


def _call(builder: Any, name: str, result: Any, *arguments: Any, on: Any = None) -> Any:
    """One of LLVM's functions on 64-bit integers, or on lanes."""
    first, kind = on or arguments[0].type, ir.FunctionType(result, [argument.type for argument in arguments])
    suffix = f"v{first.count}{first.element.intrinsic_name}" if isinstance(first, ir.VectorType) else "i64"
    function = cgutils.get_or_insert_function(builder.module, kind, f"{name}.{suffix}")
    return builder.call(function, arguments)


@primitive
def load(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """`count` entries, a constant number, from flat position `start` of a contiguous array."""
    lanes = _Lanes(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], lanes), align=1)

    return lanes(array, types.intp, count), emit


@primitive
def store(typing: Any, array: Any, start: Any, source: Any) -> Any:
    lanes = _Lanes(array.dtype, source.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], lanes)
        builder.store(_convert(context, builder, values[2], source, lanes), address, align=1)

    return types.void(array, types.intp, source), emit


@primitive
def widen(typing: Any, source: Any) -> Any:
    """To 64-bit integers."""
    lanes = _Lanes(types.int64, source.count)
    return lanes(source), lambda context, builder, _, values: _convert(
        context, builder, values[0], source, lanes
    )


@primitive
def convert(typing: Any, source: Any, dtype: Any) -> Any:
    """The same numbers in a NumPy type. Floats must be whole, and within its range."""
    lanes = _Lanes(dtype.instance_type, source.count)
    return lanes(source, dtype), lambda context, builder, _, values: _convert(
        context, builder, values[0], source, lanes
    )


@primitive
def patterns(typing: Any, source: Any) -> Any:
    """The bits of float32 lanes, as integers."""
    lanes = _Lanes(types.int32, source.count)
    return lanes(source), lambda context, builder, _, values: builder.bitcast(
        values[0], context.get_value_type(lanes)
    )


@primitive
def expand(typing: Any, array: Any, start: Any, mask: Any) -> Any:
    """Consecutive entries in the mask's lanes, and 0 in the others. A whole vector must fit at `start`."""
    lanes = _Lanes(array.dtype, mask.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], lanes)
        vector = context.get_value_type(lanes)
        return _call(builder, "llvm.masked.expandload", vector, address, values[2], vector(None), on=vector)

    return lanes(array, types.intp, mask), emit


@primitive
def compress(typing: Any, array: Any, start: Any, mask: Any, source: Any) -> Any:
    """The converse of `expand`."""
    lanes = _Lanes(array.dtype, mask.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], lanes)
        narrowed = _convert(context, builder, values[3], source, lanes)
        _call(builder, "llvm.masked.compressstore", ir.VoidType(), narrowed, address, values[2])

    return types.void(array, types.intp, mask, source), emit


@primitive
def gather(typing: Any, array: Any, places: Any) -> Any:
    """The entries at these flat positions, of a contiguous array of integers."""
    lanes = _Lanes(array.dtype, places.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        held, vector = context.make_array(array)(context, builder, values[0]), context.get_value_type(lanes)
        for lane in range(lanes.count * context.enable_boundscheck):
            index = context.cast(
                builder, builder.extract_element(values[1], _INDEX(lane)), places.dtype, types.intp
            )
            cgutils.do_boundscheck(context, builder, index, held.nitems)
        addresses = builder.gep(held.data, [values[1]], source_etype=vector.element)
        addresses.type = ir.VectorType(held.data.type, lanes.count)  # llvmlite knows no vector of indices
        arguments = addresses, _INDEX(1), ir.VectorType(ir.IntType(1), lanes.count)(1), vector(None)
        kind = ir.FunctionType(vector, [argument.type for argument in arguments])
        name = f"llvm.masked.gather.v{lanes.count}{vector.element.intrinsic_name}.v{lanes.count}p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return lanes(array, places), emit


@primitive
def quotient(typing: Any, dividends: Any, divisors: Any) -> Any:
    """Of positive 32-bit lanes, by way of doubles, which processors divide many at a time."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        doubles = (builder.sitofp(value, ir.VectorType(ir.DoubleType(), dividends.count)) for value in values)
        return builder.fptosi(builder.fdiv(*doubles), values[0].type)

    return dividends(dividends, divisors), emit


@primitive
def total(typing: Any, source: Any) -> Any:
    """The sum of 64-bit integers."""
    return types.int64(source), lambda _, builder, __, values: _call(
        builder, "llvm.vector.reduce.add", ir.IntType(64), *values
    )


@primitive
def one_by_one(typing: Any) -> Any:
    """Keeps its loop from being vectorised, where LLVM's gathers and scatters would be slower."""
    nothing = ir.FunctionType(ir.VoidType(), [])
    return types.void(), lambda _, builder, __, ___: builder.asm(nothing, "", "", [], True)


@primitive
def prefetch(typing: Any, array: Any, place: Any) -> Any:
    """Asks for an entry to be cached. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        arguments = builder.bitcast(address, cgutils.voidptr_t), _INDEX(0), _INDEX(3), _INDEX(1)
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments)

    return types.void(array, types.intp), emit


@primitive
def bit_count(typing: Any, source: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@primitive
def bit_length(typing: Any, source: Any) -> Any:
    """Of an integer that is not negative, or of each in lanes."""
    kind = source if isinstance(source, _Lanes) else types.int64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = _call(builder, "llvm.ctlz", values[0].type, values[0], cgutils.false_bit)
        return builder.sub(values[0].type(getattr(zeros.type, "element", zeros.type).width), zeros)

    return kind(kind), emit


@primitive
def root(typing: Any, source: Any) -> Any:
    return source(source), lambda _, builder, __, values: _call(builder, "llvm.sqrt", values[0].type, *values)


@primitive
def nearest(typing: Any, source: Any) -> Any:
    """Whole floats. Ties go to the even one."""
    return source(source), lambda _, builder, __, values: _call(builder, "llvm.rint", values[0].type, *values)


@primitive
def magnitude(typing: Any, source: Any) -> Any:
    """Of floating-point lanes."""
    return source(source), lambda _, builder, __, values: _call(builder, "llvm.fabs", values[0].type, *values)


@primitive
def as_bits(typing: Any, mask: Any) -> Any:
    """The result of a comparison as an integer, with the first lane in the lowest bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), emit


@primitive
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    kind = yes if isinstance(yes, _Lanes) else no
    lanes = kind if isinstance(kind, _Lanes) else _Lanes(types.unliteral(kind), mask.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = [_convert(context, builder, *pair, lanes) for pair in ((values[1], yes), (values[2], no))]
        return builder.select(values[0], *choices)

    return lanes(mask, yes, no), emit


def permutation(order: list[int]) -> Callable[[Lanes], Lanes]:
    """The operation `lanes[order]`."""

    def permute(typing: Any, source: Any) -> Any:
        indices = ir.VectorType(_INDEX, len(order))(order)
        lanes = _Lanes(source.dtype, len(order))
        return lanes(source), lambda _, builder, __, values: builder.shuffle_vector(*values, *values, indices)

    return primitive(permute)


def _define(operation: Callable[[Any, Any], Any], for_integers: str, for_floats: str = "") -> None:
    """An operator whose left side is lanes, of the type to which the right side is converted."""

    comparing = operation is operator.lt

    @extending.type_callable(operation)
    def result_type(context: Any) -> Any:
        def of(left: Any, right: Any) -> Any:
            if not isinstance(left, _Lanes):
                return None
            return _Lanes(types.boolean, left.count) if comparing else left

        return of

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        instruction = getattr(builder, for_floats if isinstance(left.dtype, types.Float) else for_integers)
        operands = values[0], _convert(context, builder, values[1], right, left)
        return instruction("<", *operands) if comparing else instruction(*operands)

    extending.lower_builtin(operation, _Lanes, types.Any)(emit)


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.truediv, "sdiv", "fdiv")
_define(operator.lshift, "shl")
_define(operator.rshift, "ashr")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lt, "icmp_signed", "fcmp_ordered")
