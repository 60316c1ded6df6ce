import numpy as np
import pytest

from denoise_cli import estimate_noise, formats
from tests.engine.calls import chosen
from tests.engine.scenes import body, ct_noise, landscape, noise, noisy


@pytest.mark.parametrize(
    ("pixels", "facts", "method"),
    [
        (noise((40, 40)), {"modality": "MR"}, "nlm3d"),
        (noise((20, 40, 40)), {"volume": True}, "nlm3d"),
        (np.stack([body() + ct_noise((256, 256), 20)] * 3), {"volume": True}, "ct-mixture"),
        (600 * noise((3, 64, 64)), {"volume": True}, "nlm3d"),
        (noisy(landscape(), "speckle", looks=3), {}, "pixon-diffusion"),
        (landscape() + 5 * noise((256, 256)) + 3 * noise(256, 1), {}, "ir-hybrid"),
        (noisy(landscape(), "white", sigma=9) + 15000, {}, "ir-hybrid"),
        (noisy(landscape(), "white", sigma=9), {}, "laplace-map"),
        (np.zeros((1, 1)), {}, "laplace-map"),
    ],
)
def test_the_fitting_method_is_chosen(pixels, facts, method):
    assert chosen(pixels, **facts) == method


def test_a_volumes_noise_is_measured_as_nlm3d_would(samples):
    found = estimate_noise(formats.read(samples / "noisy/mri/head.nii.gz").pixels)
    assert (found.kind, found.sigma) == ("rician", pytest.approx(50, rel=0.05))


@pytest.mark.parametrize(
    ("pattern", "method"),
    [
        ("ct-lowdose/noisy/*", "ct-mixture"),
        ("scans/ultrasound/*.png", "pixon-diffusion"),
        ("scans/sar/*", "pixon-diffusion"),
        ("scans/thermal-raw16/*.png", "ir-hybrid"),
        ("photo/*", "laplace-map"),
    ],
)
def test_real_pictures_need_no_modality(data, pattern, method):
    scans = map(formats.read, data.glob(pattern))
    assert {chosen(scan.pixels, channel_axis=scan.channel_axis) for scan in scans} == {method}


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_unit_does_not_decide(unit):
    assert chosen(unit * (noisy(landscape(), "white", sigma=9) + 15000)) == "ir-hybrid"
    assert chosen(unit * (body() + ct_noise((256, 256), 20)), modality="OPT") == "laplace-map"


def test_a_radiograph_on_a_pedestal_is_not_thermal():
    pixels = noisy(landscape(), "white", sigma=9) + 15000
    assert chosen(pixels, modality="MG") == "laplace-map"


def test_one_slice_in_a_volumes_format_goes_by_what_it_shows(samples):
    head = formats.read(samples / "noisy/mri/head.nii.gz").pixels
    assert chosen(head[len(head) // 2], volume=True) == "nlm3d"
    assert chosen(noisy(landscape(), "white", sigma=9), volume=True) == "laplace-map"
