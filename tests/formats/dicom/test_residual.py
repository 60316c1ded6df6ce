import numpy as np
import pydicom
import pytest
from pydicom import uid

from denoise_cli import formats
from tests.formats.dicom.test_derivation import derived
from tests.formats.helpers import dicom, enhanced, item, noise, save, write

REMOVED = np.array([[-4, 0, 2]], np.float32)


def residual(path):
    return derived(path, lambda pixels: np.broadcast_to(REMOVED, pixels.shape), residual=True)


@pytest.mark.parametrize(("modality", "intercept"), [("CT", -1024), ("PT", 0)])
def test_a_residual_has_its_own_real_values(tmp_path, modality, intercept):
    scaled = {"Modality": modality, "RescaleSlope": 0.5, "RescaleIntercept": intercept}
    after = residual(dicom(tmp_path / "in", noise((1, 3)), **scaled))
    np.testing.assert_array_equal(pydicom.pixels.apply_rescale(after.pixel_array, after), REMOVED)
    assert after.WindowCenter == 0 and (modality != "PT" or after.RescaleIntercept == 0)


def test_a_radiograph_has_no_intercept_so_its_window_marks_the_zero(tmp_path):
    identity = {"RescaleSlope": 1, "RescaleIntercept": 0}
    after = residual(dicom(tmp_path / "in", noise((1, 3)), Modality="DX", BitsStored=12, **identity))
    assert (after.RescaleIntercept, after.PixelRepresentation, after.WindowCenter) == (0, 0, 2048)
    np.testing.assert_array_equal(after.pixel_array, REMOVED + 2048)


@pytest.mark.parametrize("sop_class", [uid.EnhancedMRImageStorage, uid.ParametricMapStorage])
def test_a_value_mapping_goes_or_if_it_is_required_keeps_zero(tmp_path, sop_class):
    mappings = [item(RealWorldValueSlope=3.0, RealWorldValueIntercept=50.0)] * 2
    path = enhanced(tmp_path / "in", noise((2, 1, 3)), [0, 1], RealWorldValueMappingSequence=mappings)
    data = pydicom.dcmread(path)
    data.SOPClassUID = sop_class
    after = residual(save(data, path))
    kept = after.PerFrameFunctionalGroupsSequence[1].get("RealWorldValueMappingSequence", [])
    values = [after.pixel_array[1] * each.RealWorldValueSlope + each.RealWorldValueIntercept for each in kept]
    np.testing.assert_array_equal(values, [3 * REMOVED] if sop_class == uid.ParametricMapStorage else [])


SIGMA = np.array([[0.3, 2.4, 17.77]], np.float32)


def noise_map(path):
    encoding = formats.Encoding(residual=True, noise_map=True)
    target = formats.plan_output(formats.probe(path), path.with_name("map.dcm"), encoding)
    scans = enumerate(formats.read_parts(path), 1)
    notes = write(target, [(s, np.broadcast_to(SIGMA * at, s.pixels.shape)) for at, s in scans])[1]
    return pydicom.dcmread(target.path), notes


@pytest.mark.parametrize(
    "attributes",
    [
        {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024, "BitsStored": 12},
        {"Modality": "PT", "RescaleSlope": 7.5, "RescaleIntercept": 0},
        {"Modality": "MR"},
    ],
)
def test_a_noise_map_has_finer_steps_than_its_image(tmp_path, attributes):
    after, notes = noise_map(dicom(tmp_path / "in", noise((1, 3)), **attributes))
    np.testing.assert_allclose(pydicom.pixels.apply_rescale(after.pixel_array, after), SIGMA, atol=1e-3)
    assert after.WindowWidth == pytest.approx(SIGMA.max(), abs=1e-3) and not notes


@pytest.mark.parametrize("slopes", [None, [2, 3, 4, 5]])
def test_the_volumes_of_an_enhanced_noise_map_share_one_slope(tmp_path, slopes):
    groups = [item(RescaleSlope=slope, RescaleIntercept=1) for slope in slopes or ()]
    by_frame = {"PixelValueTransformationSequence": groups} if slopes else {}
    assert not noise_map(enhanced(tmp_path / "in", noise((4, 1, 3)), [0, 1, 0, 1], **by_frame))[1]
    np.testing.assert_allclose(formats.read(tmp_path / "map.dcm").pixels[:, 1], [SIGMA, 2 * SIGMA], atol=0.01)


def test_philips_own_scale_follows_the_slope_of_a_noise_map(tmp_path):
    data = pydicom.dcmread(dicom(tmp_path / "in", noise((1, 3)), RescaleSlope=4, RescaleIntercept=0))
    data.private_block(0x2005, "Philips MR Imaging DD 001", create=True).add_new(0x0E, "FL", 0.5)
    after, _ = noise_map(save(data, tmp_path / "in"))
    assert after.RescaleSlope * after[0x2005_100E].value == pytest.approx(4 * 0.5)


@pytest.mark.parametrize("attributes", [{"Modality": "US"}, {"Modality": "MG", "RescaleIntercept": 0}])
def test_a_noise_map_that_can_have_no_slope_says_that_it_is_rounded(tmp_path, attributes):
    after, (note,) = noise_map(dicom(tmp_path / "in", noise((1, 3)), **attributes))
    assert after.pixel_array.tolist() == [[0, 2, 18]] and "rounded" in note
