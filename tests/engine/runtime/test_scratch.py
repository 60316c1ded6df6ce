import numpy as np

from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty, zeros


@kernel
def _made(rows, columns):
    counted = empty(columns, np.int64)
    for at in range(columns):
        counted[at] = at
    return counted, zeros((2, rows, columns), np.float32)


def test_arrays_have_their_shape_and_type_and_start_on_a_cache_line():
    for _ in range(3):  # Freed memory comes back with what it held.
        counted, cleared = _made(3, 5)
        np.testing.assert_array_equal(counted, np.arange(5, dtype=np.int64), strict=True)
        np.testing.assert_array_equal(cleared, np.zeros((2, 3, 5), np.float32), strict=True)
        assert cleared.flags.c_contiguous
        assert counted.ctypes.data % 64 == cleared.ctypes.data % 64 == 0
        cleared.fill(7)
