"""Sixteen float32 values held as one, for kernels whose sums must stay in vector registers.

Numba vectorises a plain loop, but keeps nothing in registers from one loop to the next. `Lanes` support
`+ - * /` with each other and with numbers. LLVM lowers them to the vector width that the processor has.

`load` and `store` take a flat position in a C-contiguous float32 array and check no bounds, so callers
pad their arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from denoise_cli.engine.arrays import Array

LANES = 16
HALF = LANES // 2

Lanes = Any  # What kernels annotate such values with; they exist only in compiled code.

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_HALF = ir.VectorType(ir.FloatType(), HALF)
_INDEX = ir.IntType(32)


def whole_lanes(count: int) -> int:
    """Round up to a multiple of LANES."""
    return -(-count // LANES) * LANES


def aligned(*shape: int, fill: float | None = 0.0) -> Array:
    """An array that starts on a cache line, where loads and stores are twice as fast."""
    size = math.prod(shape)
    spare = np.empty(size + LANES, np.float32)
    start = -(spare.ctypes.data // spare.itemsize) % LANES
    if fill is not None:
        spare.fill(fill)
    return spare[start : start + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _widened(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with each number repeated in every lane."""

    def widen(value: Any, kind: Any) -> Any:
        if kind == _lanes:
            return value
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return [widen(value, kind) for value, kind in zip(values, signature.args, strict=True)]


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *_widened(context, builder, signature, values), flags=["contract"]
        )

    type_callable(symbol)(lambda context: typer)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *pair)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _is_flat_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(_element(context, builder, signature, values), _VECTOR.as_pointer())


def _load(typing: Any, array: Any, position: Any) -> Any:
    """The LANES values from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_lanes(array, types.intp), emit) if _is_flat_float32(array) else None


def _store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """Overwrite the LANES values from `position` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lanes), emit) if _is_flat_float32(array) else None


def _broadcast(typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _lanes(number), lambda *call: _widened(*call)[0]


def _select_lt(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left < right else otherwise`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second, *choices = _widened(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", first, second), *choices)

    return _lanes(left, right, then, otherwise), emit


def _folded(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, half = values[0], LANES // 2
        while half:
            partners = ir.VectorType(_INDEX, LANES)([lane ^ half for lane in range(LANES)])
            total = combine(builder, total, builder.shuffle_vector(total, total, partners))
            half //= 2
        return builder.extract_element(total, _INDEX(0))

    return types.float32(_lanes), emit


def _lane_sum(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""
    return _folded(lambda builder, one, other: builder.fadd(one, other))


def _lane_max(typing: Any, value: Any) -> Any:
    """The highest of the lanes."""
    return _folded(
        lambda builder, one, other: builder.select(builder.fcmp_ordered(">", one, other), one, other)
    )


def _mask_lt(typing: Any, value: Any, bound: Any) -> Any:
    """An integer with a bit set for each lane under `bound`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        under = builder.fcmp_ordered("<", *_widened(context, builder, signature, values))
        return builder.zext(builder.bitcast(under, ir.IntType(LANES)), context.get_value_type(types.intp))

    return types.intp(_lanes, bound), emit


def _lowest_bit(typing: Any, bits: Any) -> Any:
    """The index of the lowest bit that is set."""
    return types.intp(types.intp), lambda _, builder, __, values: builder.cttz(values[0], ir.IntType(1)(0))


def _half_address(context: Any, builder: Any, array: Any, value: Any, position: Any) -> Any:
    data = context.make_array(array)(context, builder, value).data
    return builder.bitcast(builder.gep(data, [position]), _HALF.as_pointer())


def _copy_half(typing: Any, target: Any, to: Any, source: Any, start: Any) -> Any:
    """Copy HALF values."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = builder.load(_half_address(context, builder, source, *values[2:]), align=4)
        builder.store(row, _half_address(context, builder, target, *values[:2]), align=4)
        return context.get_dummy_value()

    fits = _is_flat_float32(target) and _is_flat_float32(source)
    return (types.none(target, types.intp, source, types.intp), emit) if fits else None


def _add_half(typing: Any, target: Any, to: Any, source: Any, start: Any, factors: Any) -> Any:
    """Add HALF values, each times the factor in its lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = builder.load(_half_address(context, builder, source, *values[2:4]), align=4)
        first = builder.shuffle_vector(values[4], values[4], ir.VectorType(_INDEX, HALF)(list(range(HALF))))
        address = _half_address(context, builder, target, *values[:2])
        scaled = builder.fmul(row, first, flags=["contract"])
        builder.store(
            builder.fadd(builder.load(address, align=4), scaled, flags=["contract"]), address, align=4
        )
        return context.get_dummy_value()

    fits = _is_flat_float32(target) and _is_flat_float32(source)
    return (types.none(target, types.intp, source, types.intp, _lanes), emit) if fits else None


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


def _load_scalar(typing: Any, array: Any, position: Any) -> Any:
    """`array.flat[position]`, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_element(context, builder, signature, values))

    return (types.float32(array, types.intp), emit) if _is_flat_float32(array) else None


def _store_scalar(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """`array.flat[position] = value`, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _element(context, builder, signature, values))
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.float32), emit) if _is_flat_float32(array) else None


def _flat(typing: Any, array: Any) -> Any:
    """A view with one axis, so that a helper is compiled once for arrays of any number of axes."""
    if not _is_flat_float32(array):
        return None
    kind = array.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, view = context.make_array(array)(context, builder, values[0]), context.make_array(kind)
        flat, size = view(context, builder), whole.itemsize  # It owns nothing, so the array must outlive it.
        context.populate_array(
            flat, data=whole.data, shape=[whole.nitems], strides=[size], itemsize=size, meminfo=None
        )
        return flat._getvalue()

    return kind(array), emit


def _many_registers(typing: Any) -> Any:
    """Whether eight `Lanes` fit in the registers with room to spare, as with AVX-512. It is a constant."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, cpu, features = context.codegen().magic_tuple()
        return context.get_constant(types.boolean, cpu == "x86-64-v4" or "+avx512f" in features.split(","))

    return types.boolean(), emit


_compiled: Any = intrinsic
many_registers: Callable[[], bool] = _compiled(_many_registers)
flat: Callable[[Array], Array] = _compiled(_flat)
load: Callable[[Array, int], Lanes] = _compiled(_load)
store: Callable[[Array, int, Lanes], None] = _compiled(_store)
broadcast: Callable[[Any], Lanes] = _compiled(_broadcast)
select_lt: Callable[[Lanes, Lanes, Lanes, Lanes], Lanes] = _compiled(_select_lt)
lane_sum: Callable[[Lanes], float] = _compiled(_lane_sum)
lane_max: Callable[[Lanes], float] = _compiled(_lane_max)
load_scalar: Callable[[Array, int], float] = _compiled(_load_scalar)
store_scalar: Callable[[Array, int, Any], None] = _compiled(_store_scalar)
mask_lt: Callable[[Lanes, Lanes], int] = _compiled(_mask_lt)
lowest_bit: Callable[[int], int] = _compiled(_lowest_bit)
copy_half: Callable[[Array, int, Array, int], None] = _compiled(_copy_half)
add_half: Callable[[Array, int, Array, int, Lanes], None] = _compiled(_add_half)
