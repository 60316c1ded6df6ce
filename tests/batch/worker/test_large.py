"""Files that are not held whole. Most tests lower the sizes from which a file is streamed and cut."""

import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

from tests.batch.helpers import contents, dicom_slice, fresh_python, image, nifti, place, stable_rows, table
from tests.engine.test_chunks import scene, white
from tests.engine.test_mr_runs import scan

SMALL_CHUNKS = """
from denoise_cli.engine import footprint, pipeline
from denoise_cli.engine.stages.findings import restore
restore._TILE = {2: 200, 3: 40}
footprint._PIECE, pipeline.RUN_SAMPLES = 4 << 20, 30_000
"""
STREAMED = (
    SMALL_CHUNKS
    + """
from denoise_cli.batch.worker import budget
from denoise_cli.engine.runtime import spill
budget.LARGE_SAMPLES = budget._LARGE_PLANE = spill._SMALLEST = 1000
"""
)
ON_DISK = STREAMED + "budget._DEFAULT_SHARE = 0"


def noisy(shape, dtype=np.uint16):
    clean = scene(shape[-3:], 4)
    return (clean + np.sqrt(clean) * white(0, shape)).astype(dtype)


def write_inputs():
    nifti("in/volume.nii.gz", noisy((50, 70, 80), np.int16))
    nifti("in/series.nii", noisy((12, 10, 24, 24), np.float32))
    nifti("in/complex.nii", scan().astype(np.complex64))
    tifffile.imwrite("in/plane.tif", noisy((500, 400)), tile=(64, 64), compression="zlib")
    tifffile.imwrite("in/colour.tif", np.moveaxis(noisy((3, 400, 300)), 0, -1), photometric="rgb")
    tifffile.imwrite("in/stack.tif", noisy((20, 48, 56)))
    film = scene((60, 90), 4)
    frames = np.stack([film[:, at : at + 64] for at in range(20)]) + 15 * white(1, (20, 60, 64))
    tifffile.imwrite("in/film.tif", frames, imagej=True, metadata={"axes": "TYX"})


def test_streaming_memory_and_cores_change_no_pixel(denoise):
    write_inputs()
    for name, setup, jobs in (("whole", SMALL_CHUNKS, 2), ("streamed", STREAMED, 2), ("disk", ON_DISK, 1)):
        denoise(
            f"auto in -o {name}/out --residual {name}/residual --noise-map {name}/map -j {jobs}", setup=setup
        )
    assert contents("whole") == contents("streamed") == contents("disk")
    whole, streamed = stable_rows("whole/out/metrics.csv"), stable_rows("streamed/out/metrics.csv")
    assert streamed == stable_rows("disk/out/metrics.csv")
    for name, row in whole.items():
        assert [row[key] for key in ("method", "message", "noise", "data_range")] == [
            streamed[name][key] for key in ("method", "message", "noise", "data_range")
        ]
        for key, tolerance in (("psnr", 1e-4), ("sigma", 1e-4), ("noise_left", 1e-4), ("ssim", 0.02)):
            assert float(streamed[name][key]) == pytest.approx(float(row[key]), rel=tolerance)
    assert "chunks" in whole["in/volume.nii.gz"]["message"] and "chunks" in whole["in/plane.tif"]["message"]


def test_a_streamed_volume_takes_its_partners_and_makes_a_report(denoise):
    nifti("volume.nii", noisy((50, 70, 80), np.float32))
    nifti("clean.nii", scene((50, 70, 80), 4))
    nifti("mask.nii", (np.indices((50, 70, 80)).sum(axis=0) < 90).astype(np.uint8))
    nifti("sigma.nii", np.sqrt(scene((50, 70, 80), 4)))
    words = "nlm3d volume.nii --reference clean.nii --mask mask.nii --sigma-map sigma.nii"
    denoise(f"{words} -o whole", setup=SMALL_CHUNKS)
    denoise(f"{words} -o out --report page.html", setup=ON_DISK)
    assert contents() == contents("whole")
    row = table()["volume.nii"]
    assert float(row["psnr"]) == pytest.approx(
        float(table("whole/metrics.csv")["volume.nii"]["psnr"]), abs=1e-3
    )
    assert float(row["rmse"]) < 6 and Path("page.html").stat().st_size > 100_000
    assert '"method": "nlm3d"' in denoise("inspect volume.nii --json", setup=STREAMED).stdout


@pytest.mark.parametrize("words", ["nlm3d in -o {}", "nlm3d in -o {}/all.nii", "ct-mixture in -o {}/all.nii"])
def test_a_large_dicom_series_is_not_held_whole(denoise, words):
    for index in range(12):
        dicom_slice(f"in/{index}.dcm", index)
    denoise(words.format("whole"))
    denoise(words.format("out"), setup=ON_DISK)
    assert contents() == contents("whole") != {}


def test_what_cannot_be_held_is_refused_with_the_flag_to_raise(denoise):
    image("wide.png", shape=(3000, 3000))
    nifti("small.nii", noisy((30, 30, 30)))
    stop = "from denoise_cli.batch.worker import load; load.load_samples = None"
    line = denoise("laplace-map wide.png -o out --memory 300M -q", status=1, setup=stop).stderr
    assert "it needs about" in line and "raise --memory" in line
    assert (
        "with --max-pixels"
        in denoise("nlm3d small.nii -o out --max-pixels 99", status=1, setup=STREAMED).stderr
    )
    assert "like 400M" in denoise("nlm3d small.nii --memory much", status=2).stderr
    assert contents() == {}


def test_a_full_disk_is_found_before_the_work(denoise):
    header = nibabel.Nifti1Header()
    header.set_data_shape((9000, 9000, 9000))
    with nibabel.openers.Opener("huge.nii.gz", "wb") as file:
        header.write_to(file)
    full = (
        "import shutil as s; usage = s.disk_usage('.')._replace(free=10**9); s.disk_usage = lambda _: usage"
    )
    assert "MB of disk" in denoise("nlm3d huge.nii.gz -o out", status=1, setup=full).stderr


def test_a_truncated_large_file_leaves_nothing(denoise):
    nifti("cut.nii", noisy((50, 70, 80)))
    Path("cut.nii").write_bytes(Path("cut.nii").read_bytes()[:400_000])
    assert "ends early" in denoise("nlm3d cut.nii -o out", status=1, setup=STREAMED).stderr
    assert contents() == {}


# A child's peak starts at its parent's, so a small process stands between.
PEAK = (
    "import resource, subprocess, sys; subprocess.run([sys.executable, '-m', 'denoise_cli', *sys.argv[1:]], "
    "check=True); print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10)"
)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of resident memory")
@pytest.mark.parametrize(("method", "shape"), [("nlm3d", (260, 260, 260)), ("mp-pca", (80, 50, 80, 80))])
def test_the_process_stays_within_the_memory(tmp_path, method, shape):
    for name, own in (("small", [min(side, 32) for side in shape]), ("large", shape)):  # The first compiles.
        nifti(path := place(tmp_path / f"{name}.nii"), (300 + 20 * white(0, own)).astype(np.int16))
        peak = fresh_python("-c", PEAK, method, path, "-o", tmp_path / "out", "--memory", "400M", check=True)
    assert int(peak.stdout) < 440
    assert np.asarray(nibabel.load(tmp_path / "out/large.nii").dataobj).std() < 6
