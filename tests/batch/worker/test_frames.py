"""Sequences in one file, and folders of numbered frames."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

import denoise_cli
from tests.batch.helpers import rewritten, table, versions
from tests.engine.stages.test_sequences import errors, panned, with_noise

COMMAND = "laplace-map in -o out --frames"


def stored(values):
    return np.rint(values).clip(0, 255).astype(np.uint8)


def write_frames(frames, numbers):
    Path("in").mkdir(exist_ok=True)
    for number in numbers:
        iio.imwrite(f"in/f{number}.png", frames[number])


def read_frames(count):
    return np.stack([iio.imread(f"out/f{number}.png") for number in range(count)])


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_a_folder_gives_what_one_file_would_in_natural_order(denoise, axes):
    noisy = stored(with_noise(panned(13)))
    write_frames(noisy, range(13))
    iio.imwrite("in/f5-thumbnail.png", noisy[0, :40, :40])
    denoise(f"{COMMAND} --axes {axes}")
    np.testing.assert_array_equal(read_frames(13), stored(denoise_cli.laplace_map(noisy, axes="TYX")))
    assert len(table()) == 14


def test_late_frames_use_the_finished_ones_and_leave_them_alone(denoise):
    clean = panned(10)
    noisy = stored(with_noise(clean))
    write_frames(noisy, range(9))
    denoise(COMMAND)
    before = versions()
    write_frames(noisy, [9])
    denoise(COMMAND)
    assert {Path(name).name for name in rewritten(before)} <= {"f9.png", "metrics.csv"}
    assert errors(read_frames(10), clean)[9] < errors(denoise_cli.laplace_map(noisy), clean)[9] - 1.5


def test_a_damaged_frame_fails_alone(denoise):
    write_frames(stored(with_noise(panned(5))), range(5))
    Path("in/f2.png").write_bytes(Path("in/f2.png").read_bytes()[:900])
    denoise(COMMAND, status=1)
    rows = {Path(row["input"]).name: row for row in table().values()}
    assert [row["status"] for row in rows.values()].count("ok") == 4
    assert "an adjacent frame could not be read" in rows["f1.png"]["message"]


def test_the_flag_redoes_the_work(denoise):
    write_frames(stored(with_noise(panned(3))), range(3))
    denoise("laplace-map in -o out")
    alone = read_frames(3)
    denoise(COMMAND)
    assert not np.array_equal(read_frames(3), alone)


def test_a_folder_of_thermal_frames_loses_its_pattern(denoise):
    clean = panned(16)
    noisy = stored(with_noise(clean + np.random.default_rng(0).normal(0, 8, clean.shape[1:]), 3))
    write_frames(noisy, range(16))
    denoise("ir-hybrid in -o out --frames")
    assert np.mean(errors(denoise_cli.ir_hybrid(noisy), clean) - errors(read_frames(16), clean)) > 4


@pytest.mark.parametrize(
    ("words", "cause"), [("-o all.nii", "name a folder"), ("-o out --axes TZYX", "TYX or ZYX")]
)
def test_what_frames_cannot_do_is_refused(denoise, words, cause):
    write_frames(stored(with_noise(panned(2))), range(2))
    assert cause in denoise(f"auto in --frames {words}", status=2).stderr


def test_a_plain_stack_is_told_of_axes(denoise):
    noisy = with_noise(panned(4))
    tifffile.imwrite("stack.tif", noisy, photometric="minisblack", metadata=None)
    denoise("auto stack.tif -o out")
    (row,) = table().values()
    assert "--axes" in row["message"]
    np.testing.assert_array_equal(tifffile.imread("out/stack.tif"), denoise_cli.laplace_map(noisy))


@pytest.mark.parametrize("method", ["laplace-map", "nlm3d"])
def test_the_volumes_of_a_file_find_their_own_channel_in_time(denoise, method):
    channels = [[panned(3, seed=seed)[:, :48, :48]] * 13 for seed in (0, 1)]
    noisy = with_noise(np.stack(channels, axis=2))
    tifffile.imwrite("cells.tif", noisy, imagej=True, metadata={"axes": "TZCYX"})
    denoise(f"{method} cells.tif -o out")
    expected = getattr(denoise_cli, method.replace("-", "_"))(noisy, axes="TZCYX")
    assert np.std(tifffile.imread("out/cells.tif") - expected) < 0.2


@pytest.mark.parametrize(
    ("speed", "count", "method"), [(0, 40, "mp-pca"), (0, 12, "laplace-map"), (0.05, 40, "laplace-map")]
)
def test_auto_takes_mp_pca_for_a_long_still_scene(denoise, speed, count, method):
    noisy = with_noise(panned(count, (0, speed)))
    tifffile.imwrite("lapse.tif", noisy, imagej=True, metadata={"axes": "TYX"})
    denoise("auto lapse.tif -o out")
    assert [row["method"] for row in table().values()] == [method]
