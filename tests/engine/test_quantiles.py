import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from denoise_cli.engine.quantiles import mad_sigma, quantile


@given(
    st.lists(st.tuples(st.floats(width=32), st.booleans()), min_size=1, max_size=80),
    st.floats(0, 1),
    st.sampled_from([np.float32, np.float64]),
)
def test_a_quantile_is_the_value_that_sorting_gives(pairs, share, dtype):
    values, among = np.array([value for value, _ in pairs], dtype), np.array([flag for _, flag in pairs])
    among[0], before = True, values.copy()
    for mask in (None, among):
        ordered = np.sort(values if mask is None else values[mask])
        expected = ordered[min(int(share * len(ordered)), len(ordered) - 1)]
        np.testing.assert_array_equal(quantile(values, share, mask), expected)
    np.testing.assert_array_equal(values, before)


def test_a_view_is_read_in_the_order_of_its_mask():
    values = np.arange(12, dtype=np.float32).reshape(3, 4).T
    assert quantile(values, 0, values > 6) == 7


def test_nothing_has_no_quantile_and_no_deviation():
    with pytest.raises(ValueError, match="no values"):
        quantile(np.ones(3, np.float32), 0.5, np.zeros(3, bool))
    assert mad_sigma(np.full(3, np.nan, np.float32)) == 0
