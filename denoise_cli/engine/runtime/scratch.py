"""`empty` and `zeros` for kernels. They take a shape and a NumPy type, as NumPy's do.

The arrays start on a cache line. Numba would compile its own `np.empty` anew for each type and number of
axes, and a kernel that has it makes every run import the part of the compiler that it came from.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_CACHE_LINE = 64


def _allocation(shape: Any, dtype: Any, *, cleared: bool) -> Any:
    sides = [shape] if isinstance(shape, types.Integer) else list(shape)
    kind = types.Array(dtype.instance_type, len(sides), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [values[0]] if isinstance(shape, types.Integer) else cgutils.unpack_tuple(builder, values[0])
        lengths = [context.cast(builder, *pair, types.intp) for pair in zip(given, sides, strict=True)]
        element = context.get_data_type(kind.dtype)
        steps = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
        for length in reversed(lengths):
            steps.insert(0, builder.mul(steps[0], length))
        owner = context.nrt.meminfo_alloc_aligned(builder, steps[0], _CACHE_LINE)
        data = context.nrt.meminfo_data(builder, owner)
        if cleared:
            cgutils.memset(builder, data, steps[0], 0)
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=builder.bitcast(data, element.as_pointer()), shape=lengths, strides=steps[1:],
            itemsize=steps[-1], meminfo=owner,
        )  # fmt: skip
        return array._getvalue()

    return kind(shape, dtype), emit


def _empty(typing: Any, shape: Any, dtype: Any) -> Any:
    return _allocation(shape, dtype, cleared=False)


def _zeros(typing: Any, shape: Any, dtype: Any) -> Any:
    return _allocation(shape, dtype, cleared=True)


_compiled: Any = intrinsic
empty: Callable[[int | tuple[int, ...], type], Any] = _compiled(_empty)
zeros: Callable[[int | tuple[int, ...], type], Any] = _compiled(_zeros)
