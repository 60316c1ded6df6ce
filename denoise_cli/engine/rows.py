"""The inner loop of every linear filter: a weighted sum of shifted float32 rows."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from denoise_cli.engine.frame import Image
from denoise_cli.engine.jit import helper

Indices = NDArray[np.int64]


def _block_sum(lanes: int) -> Any:
    """Make the sum for `lanes` neighbouring outputs, written as one vector.

    Left to vectorise a loop over taps by itself, LLVM stores and reloads the running sum at every tap. An
    explicit vector stays in registers, and LLVM still cuts it to whatever width the processor has.
    """

    def typer(
        context: Any, out: Any, at: Any, source: Any, shift: Any, offsets: Any, weights: Any, taps: Any
    ) -> Any:
        signature = types.void(out, types.intp, source, types.intp, offsets, weights, types.intp)
        return signature, generate

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        from numba.core import cgutils

        def element(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            return builder.gep(array.data, [index])

        vector = ir.VectorType(ir.FloatType(), lanes)
        zeros = ir.Constant(vector, None)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
        total = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, values[6]) as tap:
            start = builder.add(builder.load(element(4, tap.index)), values[3])
            row = builder.load(builder.bitcast(element(2, start), vector.as_pointer()), align=4)
            weight = builder.insert_element(zeros, builder.load(element(5, tap.index)), ir.IntType(32)(0))
            term = builder.fmul(row, builder.shuffle_vector(weight, zeros, first_lane), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(
            builder.load(total), builder.bitcast(element(0, values[1]), vector.as_pointer()), align=4
        )
        return context.get_dummy_value()

    return intrinsic(typer)


_sum_64, _sum_8, _sum_1 = _block_sum(64), _block_sum(8), _block_sum(1)


@helper
def weighted_sum(
    out: Image, at: int, source: Image, shift: int, offsets: Indices, weights: Image, taps: int, count: int
) -> None:
    """out[at + j] = sum over k < taps of weights[k] * source[offsets[k] + shift + j], for j < count.

    Indices are flat, into C-contiguous arrays, and unchecked. What is written must not overlap what is read.
    """
    done = 0
    while done + 64 <= count:
        _sum_64(out, at + done, source, shift + done, offsets, weights, taps)
        done += 64
    if count >= 64 and count - done > 16:
        _sum_64(out, at + count - 64, source, shift + count - 64, offsets, weights, taps)
    elif count >= 8:
        for start in range(done, count, 8):
            first = min(start, count - 8)
            _sum_8(out, at + first, source, shift + first, offsets, weights, taps)
    else:
        for start in range(count):
            _sum_1(out, at + start, source, shift + start, offsets, weights, taps)
