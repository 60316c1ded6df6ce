import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.formats.dicom.test_derivation import derived
from tests.formats.helpers import dicom, enhanced, item, noise, save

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
