import subprocess
import sys

import imageio.v3 as iio
import nibabel
import numpy as np
import pydicom


def pixels(path):
    if path.suffix == ".dcm":
        return pydicom.dcmread(path).pixel_array
    return np.asarray(nibabel.load(path).dataobj) if path.suffix == ".gz" else iio.imread(path)


def names(folder):
    return sorted(
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.is_file() and path.suffix not in (".bval", ".bvec")
    )


def test_the_samples_are_small_matching_pairs(samples):
    assert sum(path.stat().st_size for path in samples.rglob("*")) < 5e6
    assert names(samples / "noisy") == names(samples / "clean")
    for name in names(samples / "noisy"):
        noisy, clean = pixels(samples / "noisy" / name), pixels(samples / "clean" / name)
        assert (noisy.shape, noisy.dtype) == (clean.shape, clean.dtype)
        assert np.mean(noisy != clean) > 0.3


def test_the_script_makes_the_committed_samples(samples, tmp_path):
    subprocess.run([sys.executable, samples / "make.py", tmp_path], check=True)
    for tree in ("clean", "noisy"):
        assert names(tmp_path / tree) == names(samples / tree)
        for name in names(samples / tree):
            # Another processor may round a value the other way.
            np.testing.assert_allclose(pixels(tmp_path / tree / name), pixels(samples / tree / name), atol=1)
