"""Videos in batch runs."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from tests.batch.helpers import fresh_python, image, outputs, place, scene, statuses, table
from tests.formats.video.helpers import played, video

WITHOUT_PYAV = "import sys; sys.modules['av'] = None"


def test_a_folder_of_videos_is_denoised_and_a_truncated_one_fails_alone(denoise):
    noisy, clean = (scene(sigma=sigma, shape=(4, 32, 40)) for sigma in (10, 0))
    content = video(place("in/a.avi"), noisy).read_bytes()
    Path("in/cut.avi").write_bytes(content[:-2000])
    run = denoise("laplace-map in -o out --residual removed", status=1)
    assert "in/cut.avi: the video ends early; copy the file again\n" in run.stderr
    assert list(outputs()) == ["a.avi"]
    result = played("out/a.avi")[0].astype(float)
    assert np.std(result - clean) < 0.7 * np.std(noisy - clean.astype(float))
    assert np.array_equal(played("removed/a.avi")[0], noisy - result + 128)


@pytest.mark.parametrize("command", ["pixon-diffusion", "auto"])
@pytest.mark.parametrize("ink", [(0, 255, 60), (230, 230, 230)], ids=["green", "grey"])
def test_a_burned_in_trace_is_left_alone(denoise, command, ink):
    speckle = np.random.default_rng(0).rayleigh(1, (3, 128, 128))
    tissue = ndimage.gaussian_filter(np.kron([[8, 30], [20, 12]], np.ones((64, 64))), 4) * speckle
    frames = np.repeat(np.rint(tissue).astype(np.uint8)[..., None], 3, -1)
    trace = np.zeros(tissue.shape, bool)
    for at in range(3):
        trace[at, np.rint(100 + 2 * np.sin(np.arange(128) / 9 + at)).astype(int), np.arange(128)] = True
    frames[trace] = ink
    video("a.mkv", frames, stored="bgr0")
    denoise(f"{command} a.mkv -o b.mkv")
    row, result = table("b.csv")["a.mkv"], played("b.mkv", "rgb24")[0]
    assert row["method"] == "pixon-diffusion" and "annotations left alone" in row["message"]
    assert np.array_equal(result[trace], frames[trace])
    assert result[:, 8:56, 72:120].std() < 0.8 * frames[:, 8:56, 72:120].std()


def test_without_the_extra_a_video_waits_for_it(denoise):
    video(place("in/a.mp4"), scene(shape=(2, 32, 40)))
    image("in/b.png")
    advice = "video needs PyAV: pip install 'denoise-cli[video]'"
    assert f"in/a.mp4: {advice}\n" in denoise("laplace-map in/a.mp4", status=1, setup=WITHOUT_PYAV).stderr
    assert advice in denoise("laplace-map in/b.png -o b.mkv", status=1, setup=WITHOUT_PYAV).stderr
    assert advice in denoise("laplace-map in -o out -q", setup=WITHOUT_PYAV).stderr
    assert statuses()["in/a.mp4"] == "skipped"
    denoise("laplace-map in -o out")
    assert statuses()["in/a.mp4"] == "ok"


def test_an_idle_rerun_loads_no_pyav(denoise):
    video(place("in/a.mp4"), scene(shape=(2, 32, 40)))
    denoise("laplace-map in -o out --strength 0")
    run = fresh_python(
        "-X", "importtime", "-m", "denoise_cli", "laplace-map", "in", "-o", "out", "--strength", "0"
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and "click" in loaded and not loaded & {"av", "numba"}
