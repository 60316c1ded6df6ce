import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from denoise_cli import formats
from denoise_cli.formats import boxes, spool


@st.composite
def shape_and_boxes(draw):
    shape = tuple(draw(st.lists(st.integers(1, 7), min_size=1, max_size=4)))
    ends = st.none() | st.integers(-8, 8)
    box = st.tuples(*[st.builds(slice, ends, ends)] * len(shape))
    return shape, draw(st.lists(box, min_size=1, max_size=4))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    shape_and_boxes(),
    st.sampled_from(["u1", ">i2", "f8", "?"]),
    st.sampled_from([0, 16, 1 << 13]),
    st.booleans(),
)
def test_a_spool_behaves_as_an_array(tmp_path_factory, drawn, dtype, call_bytes, on_disk):
    (shape, places), random = drawn, np.random.default_rng(0)
    expected, folder = np.zeros(shape, dtype), tmp_path_factory.getbasetemp() if on_disk else None
    with pytest.MonkeyPatch.context() as patch, formats.Spool(shape, dtype, folder) as array:
        patch.setattr(spool, "_CALL_BYTES", call_bytes)
        for at in places:
            array[at] = expected[at] = random.integers(0, 100, expected[at].shape)
            array[at][...] = 1  # It is a copy.
        for at in (*places, ()):
            np.testing.assert_array_equal(array[at], expected[at])


def test_a_spool_leaves_no_file(tmp_path):
    with formats.Spool((2048, 2048, 64), "u2", tmp_path / "new") as array:
        array[2000:, 5:7, 60:] = 7
        assert array[1999:2001, 5:6, 59:61].tolist() == [[[0, 0]], [[0, 7]]]
        with pytest.raises(ValueError, match="not a box"):
            array[::2, :]
    assert not list((tmp_path / "new").iterdir())


@pytest.mark.parametrize("unit", [None, (2, 3, 4)])
@pytest.mark.parametrize("size", [1, 10, 70, 1000])
def test_slabs_cover_an_array_once(monkeypatch, unit, size):
    monkeypatch.setattr(boxes, "SLAB_SAMPLES", size)
    array = np.arange(5 * 7 * 9).reshape(5, 7, 9)
    parts = [array[at].ravel() for at in boxes.slabs(array.shape, unit=unit)]
    assert max(map(len, parts)) <= max(size, 24 if unit else 1)
    values = np.concatenate(parts)
    np.testing.assert_array_equal(np.sort(values) if unit else values, array.ravel())


def test_needs_on_one_disk_are_added(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=5 * 10**6))
    formats.check_free_space((tmp_path, 4 * 10**6), (None, 10**12))
    with pytest.raises(formats.FormatError, match=r"needs 8 MB of disk in .* where 5 MB are free"):
        formats.check_free_space((tmp_path / "a/b", 4 * 10**6), (tmp_path, 4 * 10**6))
