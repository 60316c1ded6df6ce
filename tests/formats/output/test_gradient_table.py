"""Diffusion series joined into NIfTI: the order of their volumes, and their `.bval` and `.bvec`."""

import gzip
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

from denoise_cli import formats
from tests.formats.dicom.test_downstream import converted, needs
from tests.formats.helpers import dataset, enhanced, item, joined, noise, notes_of_joining, rewrite, save

B_VALUES = [0, 1000, 1000, 0, 2000, 1000]
DIRECTIONS = np.array([[0, 0, 0], [2, 3, 6], [6, -2, 3], [0, 0, 0], [-3, 6, 2], [0, 0, 7]]) / 7
PLANES = {
    "axial": [1, 0, 0, 0, 1, 0],
    "oblique": [0.96, 0.28, 0, -0.2688, 0.9216, 0.28],
    "coronal": [1, 0, 0, 0, 0, -1],
    "sagittal": [0, 1, 0, 0, 0, -1],
}


def standard(data, b_value, direction):
    data.Manufacturer, data.DiffusionBValue, data.DiffusionGradientOrientation = "Philips", b_value, direction


def siemens(data, b_value, direction):
    data.Manufacturer = "SIEMENS"
    block = data.private_block(0x19, "SIEMENS MR HEADER", create=True)
    block.add_new(0x0C, "IS", b_value)
    block.add_new(0x0E, "FD", direction)


def philips(data, b_value, direction):
    data.Manufacturer = "Philips"
    data.private_block(0x2001, "Philips Imaging DD 001", create=True).add_new(0x03, "FL", b_value)
    for element, value in enumerate(direction, 0xB0):
        data.private_block(0x2005, "Philips MR Imaging DD 001", create=True).add_new(element, "FL", value)


def ge(data, b_value, direction):
    data.Manufacturer = "GE MEDICAL SYSTEMS"
    data.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x39, "IS", [b_value and 2000, 8, 0, 0])
    for element, value in enumerate(np.multiply(direction, (b_value / 2000) ** 0.5), 0xBB):
        data.private_block(0x19, "GEMS_ACQU_01", create=True).add_new(element, "DS", f"{value:.6f}")


def series(folder, vendor, plane="axial", step=2, reserved=(), **attributes):
    """Each volume's pixels are its number."""
    cosines = PLANES[plane]
    for volume, depth in np.ndindex(len(B_VALUES), 3):
        number = 3 * volume + depth + 1
        usual = {
            "SOPInstanceUID": f"1.2.3.4.{number}",
            "InstanceNumber": number,
            "ImagePositionPatient": np.round(np.cross(cosines[:3], cosines[3:]) * depth * step, 5).tolist(),
            "ImageOrientationPatient": cosines,
            "PatientPosition": "HFS",
            "InPlanePhaseEncodingDirection": "COL",
            "SliceThickness": 2,
            "BitsStored": 16,
        }
        data = dataset(np.full((8, 8), volume, np.uint16), **usual | attributes)
        for group in reserved:
            data.private_block(group, "ANOTHER", create=True).add_new(0x0C, "IS", 77)
        vendor(data, B_VALUES[volume], DIRECTIONS[volume].tolist())
        save(data, folder / f"{99 - number}.dcm")
    return [formats.probe(path) for path in sorted(folder.iterdir())]


def weightings(image):
    """The b-values, and the directions in DICOM's patient space."""
    path, axes = Path(image.get_filename()), image.affine[:3, :3]
    vectors = np.loadtxt(path.with_suffix(".bvec")).T * [-np.sign(np.linalg.det(axes)), 1, 1]
    return np.loadtxt(path.with_suffix(".bval")), vectors @ (axes / np.linalg.norm(axes, axis=0)).T * [
        -1,
        -1,
        1,
    ]


def assert_same_weightings(ours, theirs):
    (our_values, our_vectors), (their_values, their_vectors) = weightings(ours), weightings(theirs)
    np.testing.assert_array_equal(our_values, their_values)
    # A gradient and its reverse weight an image alike.
    np.testing.assert_allclose(abs((our_vectors * their_vectors).sum(axis=1)), our_values > 0, atol=1e-4)


@pytest.mark.parametrize("reserved", [(), (0x19, 0x2001, 0x2005)])
@pytest.mark.parametrize("vendor", [standard, siemens, philips])
def test_volumes_keep_their_order_and_the_table_fits(tmp_path, vendor, reserved):
    image = joined(series(tmp_path / "in", vendor, "oblique", reserved=reserved), tmp_path / "out.nii")
    assert (image.get_fdata() == np.arange(6)).all()
    b_values, directions = weightings(image)
    assert b_values.tolist() == B_VALUES
    np.testing.assert_allclose(directions, DIRECTIONS, atol=1e-5)


@needs("dcm2niix")
@pytest.mark.parametrize("step", [2, -2])
@pytest.mark.parametrize("plane", PLANES)
@pytest.mark.parametrize("vendor", [standard, ge])
def test_the_table_is_that_of_dcm2niix(tmp_path, vendor, plane, step):
    ours = joined(series(tmp_path / "in", vendor, plane, step), tmp_path / "out.nii")
    (theirs,) = converted(tmp_path / "in", tmp_path / "theirs")
    assert_same_weightings(ours, theirs)


@needs("dcm2niix")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_real_mosaics_have_the_table_of_dcm2niix(tmp_path):
    (tmp_path / "in").mkdir()
    for source in (Path(nibabel.__file__).parent / "nicom/tests/data").glob("siemens_dwi_*.dcm.gz"):
        with gzip.open(source) as stream:
            data = pydicom.dcmread(stream)
        for _ in range(2):  # dcm2niix writes no table for only two volumes.
            data.InstanceNumber = data.AcquisitionNumber = data.InstanceNumber + 2
            data.AcquisitionTime = f"12000{data.InstanceNumber}"
            data.save_as(tmp_path / "in" / f"{data.InstanceNumber}.dcm")
    ours = joined([formats.probe(path) for path in (tmp_path / "in").iterdir()], tmp_path / "out.nii")
    assert weightings(ours)[0].tolist() == [0, 1000, 0, 1000]
    assert_same_weightings(ours, *converted(tmp_path / "in", tmp_path / "theirs"))


def test_directions_in_an_unknown_frame_are_left_out(tmp_path):
    joined(series(tmp_path / "in", ge, PatientPosition="FFP"), tmp_path / "out.nii")
    assert np.loadtxt(tmp_path / "out.bval").tolist() == B_VALUES and not (tmp_path / "out.bvec").exists()


@pytest.mark.parametrize("as_matrix", [False, True])
def test_an_enhanced_image_follows_time_and_not_its_dimension_indices(tmp_path, as_matrix):
    volumes, contents, groups = np.repeat([4, 0, 3, 1, 5, 2], 2), [], []
    for frame, volume in enumerate(volumes):
        indices = [frame % 2 + 1, B_VALUES[volume], int(volume)]
        contents.append(item(DimensionIndexValues=indices, FrameAcquisitionDateTime=f"2020010112000{volume}"))
        groups.append(item(DiffusionBValue=B_VALUES[volume]))
        along = dict(zip("XYZ", DIRECTIONS[volume].tolist(), strict=True))
        if as_matrix:
            entries = {f"DiffusionBValue{a}{b}": along[a] * along[b] for a in along for b in along if a <= b}
            groups[-1].DiffusionBMatrixSequence = [item(**entries)]
        else:
            groups[-1].DiffusionGradientDirectionSequence = [
                item(DiffusionGradientOrientation=[*along.values()])
            ]
    pixels = noise((12, 4, 4), high=1) + np.uint16(volumes)[:, None, None]
    path = enhanced(
        tmp_path / "in", pixels, [0, 2] * 6, FrameContentSequence=contents, MRDiffusionSequence=groups
    )
    rewrite(path, tmp_path / "out.nii")
    image = nibabel.load(tmp_path / "out.nii")
    b_values, directions = weightings(image)
    assert (image.get_fdata() == np.arange(6)).all() and b_values.tolist() == B_VALUES
    np.testing.assert_allclose(abs((directions * DIRECTIONS).sum(axis=1)), b_values > 0, atol=1e-5)


def test_the_command_does_not_replace_a_table_that_is_not_ours(tmp_path):
    series(tmp_path / "in", standard)
    (tmp_path / "out.bvec").write_text("theirs")
    command = [sys.executable, "-m", "denoise_cli", "laplace-map", "in", "-o", "out.nii", "--strength", "0"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode and "out.bvec exists" in done.stderr
    assert (tmp_path / "out.bvec").read_text() == "theirs"


@pytest.mark.parametrize(("count", "kind", "b_value"), [(5, 16, 0), (0, 16, 2000), (5, 15, 2000)])
def test_ges_zero_vector_is_unweighted_in_a_tensor_scan_and_else_a_trace(tmp_path, count, kind, b_value):
    def old_ge(data, *weighting):
        ge(data, *weighting)
        data.private_block(0x19, "GEMS_ACQU_01").add_new(0xE0, "DS", count)
        data.private_block(0x43, "GEMS_PARM_01").add_new(0x30, "SS", kind)
        data[0x0043_1039].value = [2000 * (data.InstanceNumber > 3), 8, 0, 0]

    notes = notes_of_joining(series(tmp_path / "in", old_ge), tmp_path / "out.nii")
    assert np.loadtxt(tmp_path / "out.bval").tolist() == [*B_VALUES[:3], b_value, *B_VALUES[4:]]
    assert ("volume 4 has a b-value but no direction" in notes) == bool(b_value)


@pytest.mark.parametrize("vendor", [standard, philips])
def test_philips_trace_is_left_out_of_a_join(tmp_path, vendor):
    def with_trace(data, b_value, direction):
        vendor(data, b_value or 1000 * (data.InstanceNumber > 3), direction)

    assert "(trace) image" in notes_of_joining(series(tmp_path / "in", with_trace), tmp_path / "out.nii")
    image, kept = nibabel.load(tmp_path / "out.nii"), [0, 1, 2, 4, 5]
    assert (image.get_fdata() == kept).all()
    np.testing.assert_allclose(weightings(image)[1], DIRECTIONS[kept], atol=1e-5)


def test_a_series_of_nothing_but_traces_keeps_them(tmp_path):
    headers = series(tmp_path / "in", lambda data, b_value, _: philips(data, b_value, [0, 0, 0]))
    assert "no .bvec" in notes_of_joining(headers, tmp_path / "out.nii")
    assert np.loadtxt(tmp_path / "out.bval").tolist() == B_VALUES


def uih_series(folder, plane, step):
    """Five slices of 4x6 in two rows of three. Each voxel is 100 times its slice, plus its place there."""
    cosines = PLANES[plane]
    slices = np.arange(6, dtype=np.uint16)[:, None, None] * 100 + np.arange(24, dtype=np.uint16).reshape(4, 6)
    places = [np.round(np.cross(cosines[:3], cosines[3:]) * step * at + 7, 5).tolist() for at in range(5)]
    for volume, b_value in enumerate(B_VALUES):
        data = dataset(
            slices.reshape(2, 3, 4, 6).swapaxes(1, 2).reshape(8, 18),
            Manufacturer="UIH",
            ImageType=["ORIGINAL", "PRIMARY", "M", "VFRAME"],
            SOPInstanceUID=f"1.2.3.4.{volume + 1}",
            InstanceNumber=volume + 1,
            ImagePositionPatient=None,
            ImageOrientationPatient=cosines,
            SliceThickness=2,
            BitsStored=16,
        )
        block = data.private_block(0x65, "Image Private Header", create=True)
        block.add_new(0x09, "FD", b_value)
        block.add_new(0x37, "FD", DIRECTIONS[volume].tolist())
        block.add_new(0x50, "DS", 5)
        block.add_new(0x51, "SQ", [item(ImagePositionPatient=place) for place in places])
        save(data, folder / f"{volume}.dcm", pydicom.uid.ImplicitVRLittleEndian if volume == 2 else None)
    return slices[:5], [formats.probe(path) for path in sorted(folder.iterdir())]


def test_united_imagings_tiles_are_a_volume_and_go_back_in_place(tmp_path):
    slices, headers = uih_series(tmp_path / "in", "axial", -2)
    assert headers[2].geometry.origin == (7, 7, 7) and headers[2].geometry.along_z == (0, 0, -2)
    np.testing.assert_array_equal(formats.read(headers[0].path).pixels, slices)
    rewrite(headers[0].path, tmp_path / "out.dcm", lambda pixels: pixels + 1)
    before, after = (pydicom.dcmread(path).pixel_array for path in (headers[0].path, tmp_path / "out.dcm"))
    np.testing.assert_array_equal(after, before + (before < 500))


@needs("dcm2niix")
@pytest.mark.parametrize("step", [2, -2])
@pytest.mark.parametrize("plane", PLANES)
def test_united_imagings_voxels_and_table_are_those_of_dcm2niix(tmp_path, plane, step):
    headers = uih_series(tmp_path / "in", plane, step)[1]
    save(pydicom.dcmread(headers[2].path), headers[2].path, pydicom.uid.ExplicitVRLittleEndian)
    ours, (theirs,) = joined(headers, tmp_path / "out.nii"), converted(tmp_path / "in", tmp_path / "theirs")
    assert_same_weightings(ours, theirs)
    ours, theirs = map(nibabel.as_closest_canonical, (ours, theirs))
    np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
