"""Explicit vector arithmetic for numba, which on its own vectorises neither exp nor log.

A ``Lanes`` value is an LLVM vector. LLVM maps it to whatever registers the CPU has, so the
kernels are portable. ``narrow`` loads one register and ``wide`` several, which keeps enough
independent multiply-adds in flight to fill the pipeline.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchbayes.core.aliases import UserRows

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager

_AVX512 = binding.get_host_cpu_features().get("avx512f", False)
NARROW_BYTES = 64 if _AVX512 else 32
WIDE_BYTES = 256 if _AVX512 else 64
#: Something that a kernel can call. It takes and gives what LLVM sees, and not Python objects.
Function: TypeAlias = Callable[..., ir.Value]
#: Writes instructions with a builder, and gives their result.
Emitter: TypeAlias = Callable[..., ir.Value]
#: What defines an intrinsic: its signature, and what writes its instructions.
Definition: TypeAlias = tuple[Signature, Emitter]
#: The type that a function gives for vectors of some type.
ResultType: TypeAlias = Callable[["Lanes"], types.Type]

_I32 = ir.IntType(32)
_FUSED = ("contract",)


class Lanes(types.Type):
    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _constant(vector: ir.VectorType, value: float) -> ir.Value:
    return ir.Constant(vector, [value] * vector.count)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, _constant(ir.VectorType(_I32, count), 0))


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    vector = arguments[-1].type
    suffix = f"v{vector.count}f{64 if vector.element == ir.DoubleType() else 32}"
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments, fastmath=("reassoc", "nnan"))


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    values: Sequence[ir.Value],
    count: int,
) -> tuple[ir.Value, ir.VectorType]:
    kind, index = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    indices = [context.cast(builder, value, source, types.intp) for value, source in parts]
    data = context.make_array(kind)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, data, indices)
    vector = context.get_value_type(Lanes(kind.dtype, count))
    return builder.bitcast(pointer, vector.as_pointer()), vector


def _loader(size: int) -> Function:
    @intrinsic
    def load(typing: object, data: types.Array, index: types.BaseTuple) -> Definition:
        lanes = Lanes(data.dtype, size * 8 // data.dtype.bitwidth)

        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Sequence[ir.Value],
        ) -> ir.Value:
            pointer, vector = _address(context, builder, signature, values, lanes.count)
            return builder.load(pointer, align=4, typ=vector)

        return lanes(data, index), generate

    return load


narrow = _loader(NARROW_BYTES)
wide = _loader(WIDE_BYTES)


def _storer(adding: bool) -> Function:
    @intrinsic
    def write(
        typing: object, data: types.Array, index: types.BaseTuple, lanes: Lanes
    ) -> Definition:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Sequence[ir.Value],
        ) -> None:
            pointer, vector = _address(context, builder, signature, values, lanes.count)
            value = values[2] if data.dtype == lanes.dtype else builder.fpext(values[2], vector)
            if adding:
                value = builder.fadd(
                    builder.load(pointer, align=4, typ=vector), value, flags=_FUSED
                )
            builder.store(value, pointer, align=4)

        return types.void(data, index, lanes), generate

    return write


#: ``store(array, index, lanes)`` and ``accumulate(...)``; the array may be of higher precision.
store = _storer(False)
accumulate = _storer(True)


def _elementwise(
    name: Function, arity: int, build: Emitter, result: ResultType | None = None
) -> Function:
    """Define ``name`` on vectors; scalar arguments are cast and broadcast."""

    def lanes_of(*kinds: types.Type) -> types.Type | None:
        lanes = next((kind for kind in kinds if isinstance(kind, Lanes)), None)
        return None if lanes is None else result(lanes) if result else lanes

    typers: dict[int, Callable[..., types.Type | None]] = {
        1: lambda a: lanes_of(a),
        2: lambda a, b: lanes_of(a, b),
        4: lambda a, b, c, d: lanes_of(a, b, c, d),
    }
    type_callable(name)(lambda context: typers[arity])

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        lanes = next(kind for kind in signature.args if isinstance(kind, Lanes))
        vectors = [
            value
            if isinstance(kind, Lanes)
            else _broadcast(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return build(builder, *vectors)

    patterns = [(Lanes,) + (types.Any,) * (arity - 1)]
    for pattern in patterns + ([(types.Number, Lanes)] if arity == 2 else []):
        lower_builtin(name, *pattern)(generate)
    return name


def _function(arity: int, build: Emitter, result: ResultType | None = None) -> Function:
    def stub(*arguments: object) -> None:
        raise TypeError("Vector functions exist only inside compiled kernels.")

    return _elementwise(stub, arity, build, result)


def _arithmetic(instruction: str) -> Emitter:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _elementwise(getattr(operator, _name), 2, _arithmetic(_instruction))


def _if_less(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _polynomial(builder: ir.IRBuilder, x: UserRows, coefficients: list[float]) -> ir.Value:
    """Estrin's scheme, whose chain of dependent operations is short."""
    terms = [_constant(x.type, coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [
            builder.fadd(low, builder.fmul(high, x, flags=_FUSED), flags=_FUSED)
            for low, high in pairs
        ]
        terms = joined + terms[2 * len(joined) :]
        x = builder.fmul(x, x)
    return terms[0]


def _layout(vector: ir.VectorType) -> tuple[bool, ir.VectorType, int, int]:
    """Whether it is float64, the matching integer vector, the mantissa's bits and the bias."""
    double = vector.element == ir.DoubleType()
    integers = ir.VectorType(ir.IntType(64 if double else 32), vector.count)
    return (double, integers, 52, 1023) if double else (double, integers, 23, 127)


def _exp(builder: ir.IRBuilder, x: UserRows) -> ir.Value:
    """exp(x) = 2^n exp(r) with |r| <= log(2) / 2. Valid for x in [-80, 80]; garbage outside."""
    double, integers, bits, bias = _layout(x.type)
    magic = _constant(x.type, 1.5 * 2**bits + bias)
    scaled = builder.fmul(x, _constant(x.type, 1 / math.log(2)), flags=_FUSED)
    rounded = builder.fadd(scaled, magic, flags=_FUSED)
    whole = builder.fmul(builder.fsub(rounded, magic), _constant(x.type, math.log(2)), flags=_FUSED)
    series = [1 / math.factorial(power) for power in range(13 if double else 7)]
    power = builder.shl(builder.bitcast(rounded, integers), _constant(integers, bits))
    value = _polynomial(builder, builder.fsub(x, whole, flags=_FUSED), series)
    return builder.fmul(value, builder.bitcast(power, x.type))


def _log(builder: ir.IRBuilder, x: UserRows) -> ir.Value:
    """log(x) = n log(2) + 2 atanh((m - 1) / (m + 1)), for positive normal x = 2^n m."""
    double, integers, bits, _ = _layout(x.type)
    raw = builder.bitcast(x, integers)
    one = _constant(x.type, 1.0)
    low = builder.bitcast(_constant(x.type, math.sqrt(0.5)), integers)
    power = builder.ashr(builder.sub(raw, low), _constant(integers, bits))
    rest = builder.bitcast(builder.sub(raw, builder.shl(power, _constant(integers, bits))), x.type)
    ratio = builder.fdiv(builder.fsub(rest, one), builder.fadd(rest, one))
    series = [2 / (2 * term + 1) for term in range(10 if double else 5)]
    value = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), series))
    whole = builder.fmul(builder.sitofp(power, x.type), _constant(x.type, math.log(2)))
    return builder.fadd(whole, value)


def _positive_bits(builder: ir.IRBuilder, x: UserRows) -> ir.Value:
    mask = builder.fcmp_ordered(">", x, _constant(x.type, 0.0))
    return builder.zext(builder.bitcast(mask, ir.IntType(x.type.count)), ir.IntType(64))


def _total(builder: ir.IRBuilder, x: UserRows) -> ir.Value:
    return _call(builder, "vector.reduce.fadd", x.type.element, x.type.element(0.0), x)


def _largest(builder: ir.IRBuilder, x: UserRows) -> ir.Value:
    return _call(builder, "vector.reduce.fmax", x.type.element, x)


#: ``fill(like, scalar)``: the scalar in every lane.
fill = _function(2, lambda builder, like, value: value)
#: ``if_less(a, b, then, otherwise)``, lane by lane.
if_less = _function(4, _if_less)
maximum = _function(2, lambda builder, a, b: _if_less(builder, a, b, b, a))
exp = _function(1, _exp)
log = _function(1, _log)
total, largest = (_function(1, build, lambda lanes: lanes.dtype) for build in (_total, _largest))
#: An integer with a bit set for each positive lane.
positive_bits = _function(1, _positive_bits, lambda lanes: types.int64)


def _lowest_bit(typing: object, bits: types.Integer) -> Definition:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


lowest_bit: Function = intrinsic(_lowest_bit)
