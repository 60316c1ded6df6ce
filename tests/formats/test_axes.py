import nibabel
import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from tests.formats.helpers import dicom, enhanced, item, noise

PLANE, VOLUME = ("space",) * 2, ("space",) * 3


@pytest.mark.parametrize(
    ("unit", "bval", "role"), [("sec", True, "diffusion"), ("msec", False, "time"), (None, False, "stack")]
)
def test_the_fourth_axis_of_nifti(tmp_path, unit, bval, role):
    image = nibabel.Nifti1Image(noise((5, 4, 3, 2)), np.eye(4))
    image.header.set_xyzt_units("mm", unit)
    image.to_filename(tmp_path / "a.nii")
    if bval:
        (tmp_path / "a.bval").write_text("0 1000")
    assert formats.read(tmp_path / "a.nii").axes == (role, *VOLUME)
    assert [scan.axes for scan in formats.read_parts(tmp_path / "a.nii")] == [VOLUME] * 2


def test_the_components_of_a_nifti_vector_are_channels(tmp_path):
    image = nibabel.Nifti1Image(noise((5, 4, 3, 1, 3)), np.eye(4))
    image.header.set_intent("vector")
    image.to_filename(tmp_path / "a.nii")
    assert formats.probe(tmp_path / "a.nii").axes == ("channel", *VOLUME)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
@pytest.mark.parametrize(
    ("codes", "axes"), [("TZCYX", ("time", "channel", *VOLUME)), ("TYX", ("time", *PLANE)), ("ZYX", VOLUME)]
)
def test_the_named_axes_of_tiff(tmp_path, flavour, codes, axes):
    pixels = noise((2, 5, 2, 6, 7)[-len(codes) :])
    tifffile.imwrite(tmp_path / "a.tif", pixels, metadata={"axes": codes}, **{flavour: True})
    assert formats.read(tmp_path / "a.tif").axes == axes


@pytest.mark.parametrize(("attributes", "role"), [({"FrameTime": 33}, "time"), ({}, "stack")])
def test_the_frames_of_a_colour_dicom(tmp_path, attributes, role):
    path = dicom(tmp_path / "a", noise((2, 4, 5, 3), np.uint8), SamplesPerPixel=3, **attributes)
    assert formats.read(path).axes == (role, *PLANE, "channel")


@pytest.mark.parametrize(
    ("group", "keyword", "role"),
    [
        ("FrameContentSequence", "TemporalPositionIndex", "time"),
        ("MRDiffusionSequence", "DiffusionBValue", "diffusion"),
        ("MREchoSequence", "EffectiveEchoTime", "echo"),
        ("FrameContentSequence", "FrameAcquisitionNumber", "stack"),
    ],
)
@pytest.mark.parametrize(("depths", "space"), [([0, 1, 0, 1], VOLUME), ([0, 0], PLANE)])
def test_the_repeats_in_an_enhanced_dicom(tmp_path, group, keyword, role, depths, space):
    items = [item(**{keyword: 1 + 2 * frame // len(depths)}) for frame in range(len(depths))]
    path = enhanced(tmp_path / "a", noise((len(depths), 4, 5)), depths, **{group: items})
    assert formats.probe(path).axes == (role, *space)


@pytest.mark.parametrize("mosaic", [False, True])
@pytest.mark.parametrize(
    ("varying", "role"),
    [
        ({"AcquisitionTime": ["1200", "1201"]}, "time"),
        ({"AcquisitionTime": ["1200", "1201"], "DiffusionBValue": [0, 1000]}, "diffusion"),
        ({"EchoTime": [10, 20]}, "echo"),
        ({"AcquisitionTime": ["1200", "1201"], "InversionTime": [100, 900]}, "stack"),
    ],
)
def test_the_volumes_of_a_joined_series(tmp_path, mosaic, varying, role):
    headers = []
    for repeat in range(2):
        attributes = {keyword: values[repeat] for keyword, values in varying.items()}
        if mosaic:
            attributes |= {
                "ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"],
                "AcquisitionMatrix": [4, 0, 0, 4],
            }
        for depth in range(1 if mosaic else 2):
            path = tmp_path / f"{repeat}{depth}"
            dicom(path, noise((8, 8), seed=repeat), ImagePositionPatient=[0, 0, depth], **attributes)
            headers.append(formats.probe(path))
    assert formats.join_series(headers)[0].axes == (role, *VOLUME)
