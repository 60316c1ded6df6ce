import numpy as np
import pytest

import denoise_cli
from denoise_cli.engine.filters.hybrid_median import hybrid_median, hybrid_median_at
from denoise_cli.engine.image import Block
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.artefacts import bad_pixels
from tests.engine.calls import denoise
from tests.engine.scenes import noise, scene

SHAPE = (160, 200)
DEFECTS = ([0, 20, 90, 90, 159], [5, 150, 170, 171, 199])


def street():
    clean = scene(SHAPE)
    clean[120:122, 60:62] += 90  # A far, hot target.
    clean[:, 120] += 80  # A pole from top to bottom,
    clean[50:, 140:142] += 25  # and a fainter one that ends.
    return clean


def sensor(clean):
    frame = clean + 4 * noise(SHAPE) + 4 * noise(SHAPE[1], 1) + 3 * noise((SHAPE[0], 1), 2)
    frame[DEFECTS] = [0, 255, 255, 255, 0]
    return frame


@pytest.mark.parametrize(("gain", "pedestal"), [(1, 0), (30, 8000), (100, 30000), (0.02, 293)])
@pytest.mark.parametrize("wavelet", ["dtcwt", "haar"])
def test_a_sensors_faults_go_and_the_scene_stays(gain, pedestal, wavelet):
    denoised = denoise(
        sensor(street()) * gain + pedestal, Settings("ir-hybrid", parameters={"wavelet": wavelet})
    )
    error = (denoised.pixels - pedestal) / gain - street()
    assert denoised.notes == ("5 dead or hot pixels repaired",)
    assert denoised.sigma == pytest.approx(gain * np.sqrt(4**2 + 4**2 + 3**2), rel=0.1)
    assert error.std() < 2.2
    assert abs(error[DEFECTS]).max() < 10
    assert error[120:122, 60:62].mean() > -15
    assert abs(error[:, 120].mean()) < 8
    assert abs(error[50:, 140:142].mean()) < 5
    assert abs(error[:45, 140:142].mean()) < 5
    assert abs(error[90:, :100].mean()) < 0.7


def test_repair_and_destriping_can_each_be_switched_off():
    frame = sensor(street())
    assert (denoise_cli.ir_hybrid(frame, repair=False) - street())[20, 150] > 80
    assert (denoise_cli.ir_hybrid(frame, destripe=False) - street()).mean(axis=0).std() > 1.8
    assert (denoise_cli.ir_hybrid(frame) - street()).mean(axis=0).std() < 1.5


def test_repairs_are_counted_over_a_stack():
    denoised = denoise(np.stack([sensor(street())] * 3), Settings("ir-hybrid"))
    assert denoised.notes == ("15 dead or hot pixels repaired",)


def test_a_point_that_the_optics_spread_is_no_defect():
    y, x = np.indices(SHAPE)
    frame = 200 * np.exp(-((y - 30) ** 2 + (x - 40) ** 2) / (2 * 0.6**2)) + 3 * noise(SHAPE)
    assert not bad_pixels.defective_pixels(Block(frame.astype(np.float32))).any()


@pytest.mark.parametrize("size", [3, 5])
def test_the_median_at_chosen_pixels_is_the_whole_images(size):
    image, places = noise((12, 15)), np.array([2 * 15 + 2, 80, 9 * 15 + 12])
    np.testing.assert_array_equal(
        hybrid_median_at(image, size, places), hybrid_median(image, size).flat[places]
    )


@pytest.mark.parametrize("preset", ["standard", "best"])
@pytest.mark.parametrize("deviations", [4, 6, -6])
def test_a_faint_target_of_four_pixels_keeps_its_temperature(preset, deviations):
    target = np.zeros((96, 96), bool)
    for y, x in ((20, 21), (41, 70), (70, 30), (75, 75)):
        target[y : y + 2, x : x + 2] = True
    result = denoise_cli.ir_hybrid(8 * (deviations * target + noise(target.shape)), preset=preset)
    assert result[target].mean() == pytest.approx(8 * deviations, rel=0.15)
    assert abs(result[:12]).max() < 8
