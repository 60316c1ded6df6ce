"""Every real file through read and write, held to what the formats' own libraries read."""

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom.pixels import apply_color_lut

from denoise_cli import formats
from tests.formats.helpers import rewrite, shifted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NOT_IMAGES = {"liver.dcm": "segmentation", "row_major.dconn.nii": "CIFTI"}


def real_files(data, format):
    series = [min(folder.iterdir()) for folder in data.glob("scans/*-series")]
    others = [path for path in data.glob("[sz]*/*/*") if not path.parent.name.endswith("-series")]
    paths = [
        path for path in sorted(series + others) if path.name not in NOT_IMAGES and path.suffix != ".img"
    ]
    found = [path for path in paths if path.suffix != ".png" and formats.probe(path).format == format]
    assert found
    return found


def test_dicom_comes_back_with_the_same_values(data, tmp_path):
    for path in real_files(data, "dicom"):
        rewrite(path, tmp_path / "same.dcm")
        before, after = pydicom.dcmread(path, force=True), pydicom.dcmread(tmp_path / "same.dcm")
        before.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
        np.testing.assert_array_equal(after.pixel_array, before.pixel_array, path.name)
        assert after.pixel_array.dtype.name == before.pixel_array.dtype.name
        assert (
            after.SOPInstanceUID == after.file_meta.MediaStorageSOPInstanceUID != before.get("SOPInstanceUID")
        )
        before.pop("ContentQualification", None)
        for element in before:
            if element.tag.is_private or element.tag.group in (0x10, 0x18, 0x6000):
                assert element.tag.element == 0 or after[element.tag].value == element.value, path.name


def test_palette_colours_are_those_of_pydicom(data):
    path = data / "zoo/dicom/OBXXXX1A_rle_2frame.dcm"
    source, scan = pydicom.dcmread(path), formats.read(path)
    np.testing.assert_array_equal(scan.storage.real(scan.stored), apply_color_lut(source.pixel_array, source))


def test_nifti_comes_back_with_the_same_values_and_geometry(data, tmp_path):
    for path in real_files(data, "nifti"):
        rewrite(path, tmp_path / path.name, named=False)
        before, after = nibabel.load(path), nibabel.load(tmp_path / path.name)
        assert type(after) is type(before)
        np.testing.assert_array_equal(after.get_fdata(), before.get_fdata(), path.name)
        for name in set(before.header) - {"descrip", "vox_offset"}:
            np.testing.assert_array_equal(after.header[name], before.header[name], f"{path.name} {name}")
        assert getattr(after.header, "extensions", None) == getattr(before.header, "extensions", None)
        np.testing.assert_allclose(formats.read(path).pixels, before.get_fdata().T.squeeze(), rtol=1e-6)


def test_tiff_comes_back_with_the_same_values(data, tmp_path):
    for path in real_files(data, "tiff"):
        rewrite(path, tmp_path / path.name)
        before, after = tifffile.imread(path), tifffile.imread(tmp_path / path.name)
        assert after.dtype == before.dtype
        np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize("format", ["dicom", "nifti", "tiff"])
def test_a_file_holds_what_the_writer_reported(data, tmp_path, format):
    for path in real_files(data, format):
        written = rewrite(path, tmp_path / path.name, shifted, named=False)
        again = formats.read(tmp_path / path.name)
        np.testing.assert_array_equal(again.pixels, written.reshape(again.pixels.shape), path.name)
        assert again.header.stamp.endswith(" laplace-map")
        assert formats.read_stamp(path) is None


@pytest.mark.parametrize("name", NOT_IMAGES)
def test_other_objects_are_skipped_with_the_reason(data, name):
    with pytest.raises(formats.NotAnImage, match=NOT_IMAGES[name]):
        formats.probe(next(data.glob(f"zoo/*/{name}")))
